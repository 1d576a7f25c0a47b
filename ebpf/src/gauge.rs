//! How far behind a queue's worker is, in memory that the XDP program and the worker share.
//!
//! The program counts the frames that it admits to the socket, and the worker those that it has
//! forwarded. The difference is the backlog. Data is refused a little before the ring is full, so
//! that control frames still find room when the worker is overloaded or is not running at all.
//! A packet counts once for each of the socket's frames that it would fill.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Relaxed, Release};

use crate::mapped::Mapped;

/// The part of a ring, as a divisor, that data may not take.
const CONTROL_SHARE: u32 = 8;

/// The words of `struct gauge`.
#[derive(Clone, Copy)]
enum Field {
    Admitted,
    Forwarded,
    DataLimit,
    ControlLimit,
    Longest,
    Chunk,
}

/// Its size, which is a cache line.
const WORDS: usize = 16;

/// The worker's end of one queue's gauge. The queue has no socket once this is dropped.
#[derive(Debug)]
pub struct Gauge {
    memory: Mapped,
    slot: usize,
    forwarded: u32,
    /// `admitted` at the last [`tick`](Self::tick).
    earlier: u32,
    /// The limit that [`start`](Self::start) has yet to set.
    capacity: Option<u32>,
}

impl Gauge {
    /// Prepares to admit frames of up to `longest` bytes, of which `capacity` may wait.
    pub(crate) fn open(memory: Mapped, slot: usize, capacity: u32, longest: u32) -> Self {
        let mut gauge = Self { memory, slot, forwarded: 0, earlier: 0, capacity: Some(capacity) };
        gauge.earlier = gauge.field(Field::Admitted).load(Relaxed);
        gauge.forwarded(gauge.earlier);
        gauge.field(Field::Chunk).store(longest, Relaxed);
        gauge.allow_chains(longest);
        gauge.field(Field::DataLimit).store(capacity - capacity / CONTROL_SHARE, Relaxed);
        gauge
    }

    /// Has the program admit packets of up to `longest` bytes, in as many frames as they need.
    pub fn allow_chains(&mut self, longest: u32) {
        self.field(Field::Longest).store(longest, Relaxed);
    }

    /// What the program has counted for a packet of `length` bytes.
    pub fn weight(&self, length: u32) -> u32 {
        length.div_ceil(self.field(Field::Chunk).load(Relaxed).max(1))
    }

    /// Has the program admit frames, now that the socket has some to receive into.
    #[inline]
    pub fn start(&mut self) {
        if let Some(capacity) = self.capacity.take() {
            self.field(Field::ControlLimit).store(capacity, Release);
        }
    }

    #[inline]
    fn field(&self, field: Field) -> &AtomicU32 {
        &self.memory.words()[self.slot * WORDS + field as usize]
    }

    /// Records that `count` more frames have left the ring, and that their copies have been sent.
    #[inline]
    pub fn forwarded(&mut self, count: u32) {
        self.forwarded = self.forwarded.wrapping_add(count);
        self.field(Field::Forwarded).store(self.forwarded, Release);
    }

    /// Writes off frames that the kernel dropped after they were admitted, which would otherwise
    /// count as backlog for ever. Call it at intervals far longer than the kernel takes to deliver.
    pub fn tick(&mut self, ring_is_empty: bool) {
        let missing = self.earlier.wrapping_sub(self.forwarded);
        if ring_is_empty && missing.cast_signed() > 0 {
            self.forwarded(missing);
        }
        self.earlier = self.field(Field::Admitted).load(Relaxed);
    }
}

impl Drop for Gauge {
    fn drop(&mut self) {
        self.field(Field::ControlLimit).store(0, Release);
    }
}
