//! One receive queue, and the frames that a worker keeps on offer to it.

use super::pool::Pool;
use crate::frames::Frame;
use crate::rings::Rings;

#[derive(Debug)]
pub struct Queue<R> {
    pub rings: R,
    /// The frames on the fill and receive rings, or with the driver between the two.
    offered: usize,
    share: usize,
}

impl<R: Rings> Queue<R> {
    /// A queue that has been offered its `share` of frames, if there are that many.
    pub fn new(rings: R, share: usize, pool: &mut Pool) -> Self {
        let mut queue = Self { rings, offered: 0, share };
        queue.refill(pool);
        queue
    }

    pub fn offered(&self) -> usize {
        self.offered
    }

    #[inline]
    pub fn receive(&mut self, frames: &mut [Frame]) -> usize {
        let count = self.rings.receive(frames);
        self.offered = self.offered.saturating_sub(count);
        count
    }

    #[inline]
    pub fn refill(&mut self, pool: &mut Pool) {
        if self.offered < self.share {
            self.offered += pool.lend(&mut self.rings, self.share - self.offered);
        }
    }
}
