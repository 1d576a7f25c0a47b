//! Picks a few of the datagrams that pass, whatever their rate.
//!
//! Each sample stands for the datagrams since the one before, so the weights add up to their number.
//! The gaps are random, lest they keep step with senders that take turns. At a low rate every gap is
//! one, and the counts are exact.

/// The samples that are wanted between two ticks.
const SAMPLES_PER_TICK: usize = 512;
/// At this mean gap a sample costs each datagram a hundredth of a cycle.
const LONGEST_STRIDE: usize = 8192;

#[derive(Debug)]
pub struct Sampler {
    /// The length of the present gap, and how much of it is left, the sample included.
    gap: usize,
    left: usize,
    /// The mean gap.
    stride: usize,
    /// The samples since the last tick, and their weight.
    samples: usize,
    weight: usize,
    random: u64,
}

impl Sampler {
    pub fn new() -> Self {
        Self { gap: 1, left: 1, stride: 1, samples: 0, weight: 0, random: 1 }
    }

    /// Lets `count` datagrams by, and calls `sample` with the place and weight of each one picked.
    #[inline]
    pub fn pass(&mut self, count: usize, sample: impl FnMut(usize, usize)) {
        match self.left > count {
            true => self.left -= count,
            false => self.pick(count, sample),
        }
    }

    #[cold]
    fn pick(&mut self, count: usize, mut sample: impl FnMut(usize, usize)) {
        let mut passed = 0;
        while self.left <= count - passed {
            passed += self.left;
            sample(passed - 1, self.gap);
            (self.samples, self.weight) = (self.samples + 1, self.weight + self.gap);
            // A burst does not wait for the next tick.
            if self.samples.is_multiple_of(2 * SAMPLES_PER_TICK) {
                self.stride = LONGEST_STRIDE.min(4 * self.stride);
            }
            self.draw();
        }
        self.left -= count - passed;
    }

    fn draw(&mut self) {
        // Knuth's linear congruential generator, whose high bits are good.
        self.random = self.random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        self.gap = 1 + (((self.random >> 32) * (2 * self.stride as u64 - 1)) >> 32) as usize;
        self.left = self.gap;
    }

    /// Suits the gaps to the rate since the last call.
    pub fn tick(&mut self) {
        self.stride = (self.weight / SAMPLES_PER_TICK).clamp(1, LONGEST_STRIDE);
        (self.samples, self.weight) = (0, 0);
        // The end of a burst must not be laid to whichever group sends next.
        if self.gap >= 4 * self.stride {
            self.draw();
        }
    }
}
