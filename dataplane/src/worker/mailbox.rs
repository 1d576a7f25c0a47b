//! How other threads reach a worker: changes from the manager, and frames from other workers
//! and from the kernel.
//!
//! Both queues are bounded and lock-free. A sender wakes the worker only if it sleeps: the worker
//! says so before it looks at the queues a last time, and a sender looks after it has pushed.

use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize, fence};

use crossbeam::queue::ArrayQueue;
use pith_ipc::PortId;
use pith_ipc::channel::Bell;

use crate::cache::Change;
use crate::frames::{Frame, Frames};

const CHANGES: usize = 8192;
/// The frames that other workers may have on their way to this one.
const PARCELS: usize = 2048;
const PARCELS_PER_STEP: usize = 256;
/// The longest frame that a worker takes or sends, from its Ethernet header on.
pub const LONGEST_FRAME: usize = 16_384;

/// What a worker is to do with a frame from another thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Errand {
    /// Send it as it is.
    Send,
    /// Take it as having arrived.
    Receive,
    /// Take it as sent by a program on this machine.
    Originate,
}

/// One worker's queues.
#[derive(Debug)]
pub struct Mailbox {
    changes: ArrayQueue<Change>,
    /// Frames, by copy, since each worker's rings take only its own memory.
    parcels: ArrayQueue<(Errand, PortId, Vec<u8>)>,
    /// The buffers that are not in `parcels`.
    wrappers: ArrayQueue<Vec<u8>>,
    asleep: AtomicBool,
    pub(super) bell: Bell,
    /// The worker's idle frames, as it last reported.
    pub(crate) idle_frames: AtomicUsize,
}

impl Mailbox {
    /// An empty mailbox. One that is `shared` has room for the frames of other workers.
    pub fn new(shared: bool) -> io::Result<Self> {
        let parcels = if shared { PARCELS } else { PARCELS_PER_STEP };
        let wrappers = ArrayQueue::new(parcels);
        while wrappers.push(Vec::with_capacity(LONGEST_FRAME)).is_ok() {}
        Ok(Self {
            changes: ArrayQueue::new(CHANGES),
            parcels: ArrayQueue::new(parcels),
            wrappers,
            asleep: AtomicBool::new(false),
            bell: Bell::new()?,
            idle_frames: AtomicUsize::new(0),
        })
    }

    /// How many more changes fit. With one sender, that many are sure to.
    pub fn room(&self) -> usize {
        self.changes.capacity() - self.changes.len()
    }

    /// Queues a change, or gives it back. Call [`wake`](Self::wake) after the last.
    pub fn send_change(&self, change: Change) -> Result<(), Change> {
        self.changes.push(change)
    }

    /// Wakes the worker if it sleeps.
    pub fn wake(&self) {
        fence(SeqCst);
        if self.asleep.load(Relaxed) && self.asleep.swap(false, Relaxed) {
            self.bell.ring();
        }
    }

    /// Queues copies of as many of the packets in `frames` as fit, and returns the frames in those.
    pub(super) fn send_parcels(
        &self,
        port: PortId,
        frames: &[Frame],
        memory: &mut Frames,
    ) -> usize {
        let mut sent = 0;
        for chain in Frame::chains(frames) {
            let Some(mut wrapper) = self.wrappers.pop() else { break };
            wrapper.clear();
            chain.iter().for_each(|frame| wrapper.extend_from_slice(memory.packet(*frame)));
            // There is a place for every wrapper.
            let _ = self.parcels.push((Errand::Send, port, wrapper));
            sent += chain.len();
        }
        self.wake();
        sent
    }

    /// Queues a copy of one frame, and says whether there was room.
    pub(crate) fn send_parcel(&self, errand: Errand, port: PortId, frame: &[u8]) -> bool {
        let Some(mut wrapper) = self.wrappers.pop() else { return false };
        wrapper.clear();
        wrapper.extend_from_slice(frame);
        let sent = self.parcels.push((errand, port, wrapper)).is_ok();
        self.wake();
        sent
    }

    #[inline]
    pub(super) fn has_parcels(&self) -> bool {
        !self.parcels.is_empty()
    }

    #[inline]
    pub(super) fn take_change(&self) -> Option<Change> {
        // A pop from an empty queue costs a full fence, and this test does not.
        if self.changes.is_empty() { None } else { self.changes.pop() }
    }

    /// Gives some waiting frames to `send`, and returns how many.
    #[inline]
    pub(super) fn take_parcels(&self, mut send: impl FnMut(Errand, PortId, &mut [u8])) -> usize {
        let mut taken = 0;
        while taken < PARCELS_PER_STEP
            && !self.parcels.is_empty()
            && let Some((errand, port, mut wrapper)) = self.parcels.pop()
        {
            send(errand, port, &mut wrapper);
            // There is a place for every wrapper.
            let _ = self.wrappers.push(wrapper);
            taken += 1;
        }
        taken
    }

    /// Calls `sleep` unless something waits. Whatever comes meanwhile rings the bell.
    pub(super) fn doze(&self, sleep: impl FnOnce()) {
        self.asleep.store(true, Relaxed);
        fence(SeqCst);
        if self.changes.is_empty() && self.parcels.is_empty() {
            sleep();
        }
        self.asleep.store(false, Relaxed);
    }

    /// Wakes the worker, or keeps it from its next sleep.
    pub(crate) fn ring(&self) {
        self.bell.ring();
    }
}
