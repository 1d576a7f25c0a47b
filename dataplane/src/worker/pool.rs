//! A worker's free frames. The last one freed is the first one taken, being likeliest in cache.

use crate::frames::{Frame, Frames};
use crate::rings::Rings;

#[derive(Debug)]
pub struct Pool {
    pub frames: Frames,
    /// A slot for every frame, of which the first `available` are free frames.
    stack: Box<[Frame]>,
    available: usize,
}

impl Pool {
    pub fn new(frames: Frames) -> Self {
        let stack: Box<[_]> = frames.all().rev().collect();
        Self { frames, available: stack.len(), stack }
    }

    pub fn available(&self) -> usize {
        self.available
    }

    /// Takes `count` frames, or all that there are. The memory comes with them, for the borrow.
    #[inline]
    pub fn take(&mut self, count: usize) -> (&[Frame], &mut Frames) {
        let top = self.available;
        self.available = top.saturating_sub(count);
        (&self.stack[self.available..top], &mut self.frames)
    }

    /// Takes a frame and fills it with `bytes`, if there is one and they fit.
    pub fn hold(&mut self, bytes: &[u8]) -> Option<Frame> {
        let fits = bytes.len() <= self.frames.capacity();
        let (&[blank], memory) = self.take(fits.into()) else { return None };
        let frame = Frame { len: bytes.len() as u32, ..blank };
        memory.packet(frame).copy_from_slice(bytes);
        Some(frame)
    }

    #[inline]
    pub fn release(&mut self, frames: &[Frame]) {
        if let Some(slots) = self.stack.get_mut(self.available..self.available + frames.len()) {
            slots.copy_from_slice(frames);
            self.available += frames.len();
        }
    }

    /// Offers up to `count` frames for receiving, and returns how many the ring took.
    #[inline]
    pub fn lend(&mut self, rings: &mut impl Rings, count: usize) -> usize {
        let lent = rings.fill(&self.stack[self.available.saturating_sub(count)..self.available]);
        self.available -= lent;
        lent
    }

    /// Takes back the frames that have been sent, and returns how many.
    #[inline]
    pub fn collect(&mut self, rings: &mut impl Rings) -> usize {
        let collected = rings.complete(&mut self.stack[self.available..]);
        self.available += collected;
        collected
    }
}
