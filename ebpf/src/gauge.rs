//! How far behind a queue's worker is, in memory that the XDP program and the worker share.
//!
//! The program counts the frames that it admits to the socket, and the worker those that it has
//! forwarded. The difference is the backlog. Data is refused a little before the ring is full, so
//! that control frames still find room when the worker is overloaded or is not running at all.
#![allow(unsafe_code)]

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Relaxed, Release};

use memmap2::MmapRaw;

/// The part of a ring, as a divisor, that data may not take.
const CONTROL_SHARE: u32 = 8;

#[repr(C, align(64))]
pub(crate) struct Shared {
    admitted: AtomicU32,
    forwarded: AtomicU32,
    data_limit: AtomicU32,
    control_limit: AtomicU32,
    longest: AtomicU32,
}

/// The worker's end of one queue's gauge. The queue has no socket once this is dropped.
#[derive(Debug)]
pub struct Gauge {
    memory: Arc<MmapRaw>,
    slot: usize,
    forwarded: u32,
    /// `admitted` at the last [`tick`](Self::tick).
    earlier: u32,
}

impl Gauge {
    /// Starts admitting frames of up to `longest` bytes, of which `capacity` may wait.
    pub(crate) fn open(
        memory: &Arc<MmapRaw>,
        slot: usize,
        capacity: u32,
        longest: u32,
    ) -> Option<Self> {
        if slot >= memory.len() / size_of::<Shared>() {
            return None;
        }
        let mut gauge = Self { memory: Arc::clone(memory), slot, forwarded: 0, earlier: 0 };
        gauge.earlier = gauge.shared().admitted.load(Relaxed);
        gauge.forwarded(gauge.earlier);
        let shared = gauge.shared();
        shared.longest.store(longest, Relaxed);
        shared.data_limit.store(capacity - capacity / CONTROL_SHARE, Relaxed);
        shared.control_limit.store(capacity, Release);
        Some(gauge)
    }

    #[inline]
    fn shared(&self) -> &Shared {
        // SAFETY: `open` checked that the slot is inside the mapping, which is page-aligned and
        // lives as long as `self`. Every field is atomic.
        unsafe { &*self.memory.as_ptr().cast::<Shared>().add(self.slot) }
    }

    /// Records that `count` more frames have left the ring, and that their copies have been sent.
    #[inline]
    pub fn forwarded(&mut self, count: u32) {
        self.forwarded = self.forwarded.wrapping_add(count);
        self.shared().forwarded.store(self.forwarded, Release);
    }

    /// Writes off frames that the kernel dropped after they were admitted, which would otherwise
    /// count as backlog for ever. Call it at intervals far longer than the kernel takes to deliver.
    pub fn tick(&mut self, ring_is_empty: bool) {
        let missing = self.earlier.wrapping_sub(self.forwarded);
        if ring_is_empty && missing.cast_signed() > 0 {
            self.forwarded(missing);
        }
        self.earlier = self.shared().admitted.load(Relaxed);
    }
}

impl Drop for Gauge {
    fn drop(&mut self) {
        self.shared().control_limit.store(0, Release);
    }
}
