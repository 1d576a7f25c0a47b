//! Rings in ordinary memory, on which tests and benchmarks run the production worker.
//!
//! The caller plays the device, between the worker's steps, through the same four rings.

use super::Rings;
use crate::frames::Frame;

/// A bounded queue of frames, laid out as the kernel's are: a power of two of slots, two counts.
#[derive(Debug)]
pub struct Ring {
    slots: Box<[Frame]>,
    produced: usize,
    consumed: usize,
}

impl Ring {
    fn new(size: usize) -> Self {
        let slots = vec![Frame::default(); size.next_power_of_two()].into();
        Self { slots, produced: 0, consumed: 0 }
    }

    /// The frames on the ring.
    pub fn waiting(&self) -> usize {
        self.produced - self.consumed
    }

    /// Adds all of `frames`, or none if there is no room.
    #[inline]
    pub fn produce(&mut self, frames: &[Frame]) -> usize {
        if self.waiting() + frames.len() > self.slots.len() {
            return 0;
        }
        let start = self.produced & (self.slots.len() - 1);
        let (front, wrapped) = frames.split_at(frames.len().min(self.slots.len() - start));
        self.slots[start..][..front.len()].copy_from_slice(front);
        if !wrapped.is_empty() {
            self.slots[..wrapped.len()].copy_from_slice(wrapped);
        }
        self.produced += frames.len();
        frames.len()
    }

    /// Takes as many of the oldest frames as fit.
    #[inline]
    pub fn consume(&mut self, frames: &mut [Frame]) -> usize {
        let count = self.waiting().min(frames.len());
        if count == 0 {
            return 0;
        }
        let start = self.consumed & (self.slots.len() - 1);
        let (front, wrapped) = frames[..count].split_at_mut(count.min(self.slots.len() - start));
        front.copy_from_slice(&self.slots[start..][..front.len()]);
        if !wrapped.is_empty() {
            wrapped.copy_from_slice(&self.slots[..wrapped.len()]);
        }
        self.consumed += count;
        count
    }
}

/// One queue of a device that is not there.
#[derive(Debug)]
pub struct MemoryRings {
    /// Empty frames, for the device to take.
    pub fill: Ring,
    /// Where the device puts what it has received.
    pub rx: Ring,
    /// Frames for the device to send.
    pub tx: Ring,
    /// Where the device puts what it has sent.
    pub completion: Ring,
}

impl MemoryRings {
    /// Four rings of at least `size` slots.
    pub fn new(size: usize) -> Self {
        let [fill, rx, tx, completion] = [size; 4].map(Ring::new);
        Self { fill, rx, tx, completion }
    }
}

impl Rings for MemoryRings {
    #[inline]
    fn fill(&mut self, frames: &[Frame]) -> usize {
        self.fill.produce(frames)
    }

    #[inline]
    fn receive(&mut self, frames: &mut [Frame]) -> usize {
        self.rx.consume(frames)
    }

    #[inline]
    fn transmit(&mut self, frames: &[Frame]) -> usize {
        self.tx.produce(frames)
    }

    #[inline]
    fn kick(&mut self) -> usize {
        0
    }

    #[inline]
    fn complete(&mut self, frames: &mut [Frame]) -> usize {
        self.completion.consume(frames)
    }
}
