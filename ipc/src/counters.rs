//! The data plane's counters, published in shared memory.
//!
//! Each block has one writer, so counting is a plain load and store. Readers add the blocks up.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use strum::{EnumCount, EnumIter, IntoStaticStr};

use crate::PortId;
use crate::memory::Words;

/// What is counted for each port. The names, in snake case, are part of `pith show counters`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, EnumCount, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Counter {
    /// Frames received.
    RxPackets,
    /// Bytes received.
    RxBytes,
    /// Frames sent.
    TxPackets,
    /// Bytes sent.
    TxBytes,
    /// Control frames handed to the control plane.
    ControlFrames,
    /// Dropped: the ring to the control plane was full.
    ControlRingFull,
}

impl Counter {
    /// The counter's published name.
    pub fn name(self) -> &'static str {
        self.into()
    }

    /// Whether it counts packets that were lost.
    pub fn is_drop(self) -> bool {
        self as usize >= Self::ControlRingFull as usize
    }
}

/// The words that one port takes in a block: whole cache lines.
pub(crate) const PORT_WORDS: usize = Counter::COUNT.next_multiple_of(8);

/// One writer's counters for every port.
#[derive(Clone, Debug)]
pub struct Counters(pub(crate) Words);

impl Counters {
    /// Adds to a counter. Only the block's one writer may.
    #[inline]
    pub fn add(&self, port: PortId, counter: Counter, amount: u64) {
        if let Some(word) = self.word(port, counter) {
            word.store(word.load(Relaxed).wrapping_add(amount), Relaxed);
        }
    }

    /// Reads a counter.
    pub fn get(&self, port: PortId, counter: Counter) -> u64 {
        self.word(port, counter).map_or(0, |word| word.load(Relaxed))
    }

    #[inline]
    fn word(&self, port: PortId, counter: Counter) -> Option<&AtomicU64> {
        self.0.get(port.index() * PORT_WORDS + counter as usize)
    }
}
