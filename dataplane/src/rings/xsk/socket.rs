//! One queue's rings, and the translation between frames and the kernel's descriptors.

use std::io::{Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, recv, send};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, TxQueue};

use super::handle::Handle;
use crate::frames::{Frame, HEADROOM};
use crate::rings::Rings;

/// The frames that one system call sends in copy mode, where the kernel lets nobody raise that.
const LEAST_TX_BUDGET: usize = 32;
/// The option of a descriptor whose packet goes on in the next.
const XDP_PKT_CONTD: u32 = 1;

/// The kernel's rings for one queue.
#[derive(Debug)]
pub struct Socket {
    pub(super) fill: FillQueue,
    pub(super) rx: RxQueue,
    pub(super) tx: TxQueue,
    pub(super) completion: CompQueue,
    pub(super) umem: xsk_rs::Umem,
    pub(super) descriptors: Arc<[FrameDesc]>,
    pub(super) scratch: Vec<FrameDesc>,
    pub(super) frame_shift: u32,
    pub(super) tx_ring: u32,
    pub(super) zero_copy: bool,
    pub(super) busy_poll: Arc<AtomicBool>,
    pub(super) handle: Handle,
}

impl Socket {
    /// The socket's descriptor and statistics.
    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    /// Whether the NIC reads and writes the frames itself.
    pub fn is_zero_copy(&self) -> bool {
        self.zero_copy
    }

    /// The frames that wait to be received.
    pub fn waiting(&mut self) -> u32 {
        self.rx.nb_avail_exact()
    }

    /// The frames that the device has yet to take from the transmit ring.
    pub fn unsent(&mut self) -> u32 {
        self.tx_ring - self.tx.nb_free_exact()
    }

    /// Puts `frames` in `scratch`, and returns how many there are, or none if any cannot be.
    fn describe(&mut self, frames: &[Frame]) -> usize {
        let Some(scratch) = self.scratch.get_mut(..frames.len()) else { return 0 };
        for (descriptor, frame) in scratch.iter_mut().zip(frames) {
            let Some(template) = self.descriptors.get(frame.index as usize) else { return 0 };
            *descriptor = *template;
            // SAFETY: the frame is this UMEM's and the caller's to give; only its length is set.
            unsafe { self.umem.data_mut(descriptor) }.cursor().set_pos(frame.length() as usize);
            descriptor.set_options(if frame.is_continued() { XDP_PKT_CONTD } else { 0 });
        }
        frames.len()
    }

    /// Translates the first `count` descriptors in `scratch`.
    fn identify(&self, count: usize, frames: &mut [Frame]) -> usize {
        for (frame, descriptor) in frames.iter_mut().zip(&self.scratch[..count]) {
            let index = descriptor.addr() >> self.frame_shift;
            if descriptor.addr() != (index << self.frame_shift) + HEADROOM {
                self.realign(index, descriptor);
            }
            let part = Frame { index: index as u32, len: descriptor.lengths().data() as u32 };
            *frame = if descriptor.has_more_frames() { part.continued() } else { part };
        }
        count
    }

    /// Moves a packet to where a frame's packet belongs. A zero-copy driver may have put something
    /// before it, as igc does with a timestamp.
    #[cold]
    fn realign(&self, index: usize, found: &FrameDesc) {
        let Some(mut home) = self.descriptors.get(index).copied() else { return };
        let mut packet = [0; 4096];
        // SAFETY: the kernel has just given us this frame, and describes a packet inside it.
        let length = unsafe { self.umem.data(found) }.contents().read(&mut packet).unwrap_or(0);
        // SAFETY: the same frame, which is no longer borrowed. The cursor stays inside it.
        let _ = unsafe { self.umem.data_mut(&mut home) }.cursor().write(&packet[..length]);
    }

    /// Has the driver look at its receive queue. There is nothing to do about a failure.
    fn wake_receiver(&self) {
        let _ = recv(self.handle.0.as_raw_fd(), &mut [], MsgFlags::MSG_DONTWAIT);
    }
}

impl Rings for Socket {
    fn fill(&mut self, frames: &[Frame]) -> usize {
        let count = self.describe(frames);
        // SAFETY: `describe` gives only frames of this UMEM.
        let count = unsafe { self.fill.produce(&self.scratch[..count]) };
        if self.fill.needs_wakeup() {
            self.wake_receiver();
        }
        count
    }

    fn receive(&mut self, frames: &mut [Frame]) -> usize {
        if self.rx.nb_avail(1) == 0 {
            if !self.busy_poll.load(Relaxed) && !self.fill.needs_wakeup() {
                return 0;
            }
            self.wake_receiver();
        }
        let room = frames.len().min(self.scratch.len());
        // SAFETY: the descriptors are only overwritten.
        let count = unsafe { self.rx.consume(&mut self.scratch[..room]) };
        self.identify(count, frames)
    }

    fn transmit(&mut self, frames: &[Frame]) -> usize {
        let count = self.describe(frames);
        // SAFETY: `describe` gives only frames of this UMEM.
        unsafe { self.tx.produce(&self.scratch[..count]) }
    }

    fn kick(&mut self) -> usize {
        let wake = |handle: &Handle| send(handle.0.as_raw_fd(), &[], MsgFlags::MSG_DONTWAIT);
        if self.zero_copy {
            if self.busy_poll.load(Relaxed) || self.tx.needs_wakeup() {
                // A device that is down keeps its frames, and the worker sees its ring fill.
                let _ = wake(&self.handle);
            }
            return 0;
        }
        // In copy mode the call itself sends. It stops early at a refused frame, and at its budget
        // or for want of buffers, and does not always publish how far it got.
        let unsent = self.unsent() as usize;
        let (mut refused, mut rounds) = (0, unsent.div_ceil(LEAST_TX_BUDGET));
        while rounds > 0 && refused <= unsent {
            match wake(&self.handle) {
                Err(Errno::EBUSY) => refused += 1,
                Err(Errno::EAGAIN) => rounds -= 1,
                _ => break,
            }
        }
        refused
    }

    fn complete(&mut self, frames: &mut [Frame]) -> usize {
        let room = frames.len().min(self.scratch.len());
        // SAFETY: the descriptors are only overwritten.
        let count = unsafe { self.completion.consume(&mut self.scratch[..room]) };
        self.identify(count, frames)
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.handle.as_fd())
    }
}
