//! The most that a contender can forward.
//!
//! On veth, a load that is merely too high would measure something else. With AF_XDP the kernel
//! receives and then drops the excess, on the CPU that should be forwarding; and a generator that
//! pounds a full link slows its reader. So there the generator keeps a window of frames between
//! itself and the sinks: the contender always has work, and wastes none. A NIC drops the excess by
//! itself, and needs no window.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::benchmarks::group;
use crate::traffic::{Generator, Load};
use crate::xdp::CountingSink;

/// With the batch that follows, this is as much as a veth's ring holds.
pub(super) const VETH_WINDOW: u64 = 192;
/// Frames that have not come out after this long are taken as lost, and leave the window.
const WRITE_OFF: Duration = Duration::from_millis(20);
/// The pause between looks at a full window. Each look takes a cache line from the contender.
const LOOK_AGAIN: Duration = Duration::from_micros(10);
/// How long a contender runs under load before it is measured.
const WARM_UP: Duration = Duration::from_millis(50);

/// What a contender did.
#[derive(Clone, Copy, Debug)]
pub struct Throughput {
    /// The frames a second that reached the sinks, all together.
    pub copies: f64,
    /// The share of the generator's effort that was not needed: its time held back by the window,
    /// and its frames that did not arrive. Near zero, the generator was the limit.
    pub headroom: f64,
}

/// Each sink gets `copies` of every frame.
pub(super) fn measure(
    generator: &mut Generator,
    (sinks, copies): (&[CountingSink], u64),
    size: usize,
    duration: Duration,
    window: Option<u64>,
) -> Result<Throughput> {
    let sink = sinks.last().context("there is no sink")?;
    let (first, limit) = (sink.frames()? / copies, window.unwrap_or(u64::MAX));
    let mut window = Window { sink, copies, limit, gone: 0, seen: first, held: Duration::ZERO };
    // The sinks' total at the end of the warm-up, and at the end of the run.
    let (start, mut readings) = (Instant::now(), Vec::new());
    let sent = generator.run_while(&Load { size, ..Load::new(group()?) }, |accepted| {
        if start.elapsed() >= WARM_UP + duration * readings.len() as u32 {
            let total: Result<u64> = sinks.iter().map(CountingSink::frames).sum();
            readings.push(total.map(|total| (total, Instant::now())));
        }
        readings.len() < 2 && window.wait_for_room(accepted).is_ok()
    })?;
    let [(before, from), (after, to)] = readings.into_iter().collect::<Result<Vec<_>>>()?[..]
    else {
        anyhow::bail!("a sink could not be read");
    };
    let undelivered = 1.0 - (sink.frames()? / copies - first) as f64 / sent.sent as f64;
    Ok(Throughput {
        copies: (after - before) as f64 / (to - from).as_secs_f64(),
        headroom: window.held.as_secs_f64() / sent.seconds + undelivered,
    })
}

struct Window<'a> {
    sink: &'a CountingSink,
    copies: u64,
    limit: u64,
    /// The frames that had left the window at the last look, and the sink's count then.
    gone: u64,
    seen: u64,
    held: Duration,
}

impl Window<'_> {
    fn is_full(&self, accepted: u64) -> bool {
        accepted.saturating_sub(self.gone) > self.limit
    }

    fn wait_for_room(&mut self, accepted: u64) -> Result<()> {
        let start = Instant::now();
        while self.is_full(accepted) {
            let seen = self.sink.frames()? / self.copies;
            self.gone += seen - std::mem::replace(&mut self.seen, seen);
            if start.elapsed() >= WRITE_OFF {
                self.gone = accepted;
            } else if self.is_full(accepted) {
                let pause = Instant::now();
                while pause.elapsed() < LOOK_AGAIN {
                    std::hint::spin_loop();
                }
                self.held += pause.elapsed();
            }
        }
        Ok(())
    }
}
