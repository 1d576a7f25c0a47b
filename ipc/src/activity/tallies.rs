//! Counts by flow, in a table of fixed size that one worker writes and anyone reads.
//!
//! A key may lie in any slot of one small set. A new key takes the slot that has been idle longest
//! or, if all are in use, the one with the lowest count. So a flood of keys that come once each
//! displaces only its own kind.
//!
//! A slot is four words: a stamp (the key's label and the time of its last use), the key's
//! addresses, and the two counts. The stamp is zero while the slot is empty or changes hands, and a
//! reader takes only what it finds unchanged on looking again.

use std::net::Ipv4Addr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, fence};

use crate::PortId;
use crate::memory::Words;

const SETS: usize = 1024;
const WAYS: usize = 4;
/// The words in a table.
pub const WORDS: usize = SETS * WAYS * 4;
/// The low bits of a stamp, which hold the label. The rest are milliseconds, enough for 17 years.
const LABEL_BITS: u32 = 25;
const LABEL: u64 = (1 << LABEL_BITS) - 1;
/// A slot that has been idle for this many milliseconds gives way, whatever its count.
const IDLE: u64 = 10_000;

/// What is counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Subject {
    pub group: Ipv4Addr,
    pub source: Ipv4Addr,
    pub port: PortId,
    pub reason: u8,
}

impl Subject {
    /// Its label, which is never zero, and its addresses.
    fn pack(self) -> (u64, u64) {
        let label = 1 << 24 | u64::from(self.reason) << 16 | u64::from(self.port.0);
        (label, u64::from(self.group.to_bits()) << 32 | u64::from(self.source.to_bits()))
    }

    fn unpack(label: u64, addresses: u64) -> Self {
        let (group, source) = (((addresses >> 32) as u32).into(), (addresses as u32).into());
        Self { group, source, port: PortId(label as u16), reason: (label >> 16) as u8 }
    }
}

/// The counts since a subject took its slot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub packets: u64,
    pub bytes: u64,
    /// When they last rose, in milliseconds.
    pub last: u64,
}

#[derive(Clone, Debug)]
pub struct Tallies(pub Words);

impl Tallies {
    /// Adds to a subject's counts. Only the table's one writer may.
    pub fn add(&self, subject: Subject, more: Tally) {
        let (label, key) = subject.pack();
        let hash = (key ^ key >> 29 ^ label << 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let sets = self.slots().as_chunks::<WAYS>().0;
        let Some(set) = sets.get((hash >> (64 - SETS.ilog2())) as usize) else { return };
        let is_own = |[stamp, addresses, ..]: &&[AtomicU64; 4]| {
            addresses.load(Relaxed) == key && stamp.load(Relaxed) & LABEL == label
        };
        let [stamp, _, packets, bytes] = set.iter().find(is_own).unwrap_or_else(|| {
            let slot = weakest(set, more.last);
            slot[0].store(0, Relaxed);
            fence(Release);
            slot[1..].iter().zip([key, 0, 0]).for_each(|(word, value)| word.store(value, Relaxed));
            slot
        });
        packets.store(packets.load(Relaxed).wrapping_add(more.packets), Relaxed);
        bytes.store(bytes.load(Relaxed).wrapping_add(more.bytes), Relaxed);
        stamp.store(more.last << LABEL_BITS | label, Release);
    }

    /// Empties the slots of a port's subjects. Only the table's one writer may.
    pub fn forget(&self, port: PortId) {
        let own = self.slots().iter().filter(|[stamp, ..]| stamp.load(Relaxed) as u16 == port.0);
        own.flatten().for_each(|word| word.store(0, Release));
    }

    /// Every subject that is not changing hands just now.
    pub fn all(&self) -> impl Iterator<Item = (Subject, Tally)> {
        self.slots().iter().filter_map(|[stamp, addresses, packets, bytes]| {
            let (first, key) = (stamp.load(Acquire), addresses.load(Acquire));
            let (packets, bytes) = (packets.load(Relaxed), bytes.load(Relaxed));
            fence(Acquire);
            let same = (stamp.load(Relaxed) ^ first) & LABEL == 0 && addresses.load(Relaxed) == key;
            let tally = Tally { packets, bytes, last: first >> LABEL_BITS };
            (first != 0 && same).then_some((Subject::unpack(first & LABEL, key), tally))
        })
    }

    fn slots(&self) -> &[[AtomicU64; 4]] {
        self.0.as_chunks().0
    }
}

/// The slot that a new subject takes.
fn weakest(set: &[[AtomicU64; 4]; WAYS], now: u64) -> &[AtomicU64; 4] {
    let strength = |[stamp, _, packets, _]: &&[AtomicU64; 4]| {
        let last = stamp.load(Relaxed) >> LABEL_BITS;
        (if last + IDLE < now { 0 } else { packets.load(Relaxed) }, last)
    };
    set.iter().min_by_key(strength).unwrap_or(&set[0])
}
