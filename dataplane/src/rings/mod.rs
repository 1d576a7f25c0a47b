//! The four rings between a worker and one queue of a device.
//!
//! Frames go out by [`fill`](Rings::fill) and come back by [`receive`](Rings::receive), or go out
//! by [`transmit`](Rings::transmit) and come back by [`complete`](Rings::complete). [`xsk`] has the
//! kernel's rings, [`memory`] has rings with no device behind them, and `driver` puts a make-believe
//! one there.

pub(crate) mod driver;
pub mod memory;
pub mod xsk;

use std::os::fd::BorrowedFd;

use crate::frames::Frame;

/// One queue's rings. No method blocks, and each returns the number of frames that it moved.
pub trait Rings {
    /// Offers empty frames to receive into: all of them, or none if the ring has no room.
    fn fill(&mut self, frames: &[Frame]) -> usize;

    /// Takes frames that have been received, oldest first. They may end inside a chain, whose rest
    /// then waits already.
    fn receive(&mut self, frames: &mut [Frame]) -> usize;

    /// Queues frames to be sent: all of them, or none if the ring has no room.
    fn transmit(&mut self, frames: &[Frame]) -> usize;

    /// Has the device send what is queued, and returns the number of packets that it refused.
    fn kick(&mut self) -> usize;

    /// Takes back frames that have been sent or refused, in any order and with any length.
    fn complete(&mut self, frames: &mut [Frame]) -> usize;

    /// What is readable when frames have been received.
    fn fd(&self) -> Option<BorrowedFd<'_>> {
        None
    }

    /// Says that all copies of the last `count` frames received have been transmitted.
    fn forwarded(&mut self, _count: usize) {}

    /// Called several times a second, between batches.
    fn tick(&mut self) {}
}
