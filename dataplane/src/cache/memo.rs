//! The rules that recent datagrams were found to have, so that keys of many shapes cost one probe.
//!
//! Each source and group has one place, which holds whichever of them came last. An answer is good
//! while it bears the stamp of its group's class. A change to a key restamps the classes that the
//! key covers, so churn among some groups leaves the answers for most others in use.

use super::Side;
use super::flows::{FlowKey, MIXERS, RuleId};
use crate::frames::prefetch;

/// 256 KiB, which leaves most of a second-level cache to the frames.
const MOST_PLACES: usize = 16_384;
/// Groups are classed by their last byte.
const CLASSES: usize = 256;

#[derive(Clone, Copy, Debug, Default)]
#[repr(C, align(16))]
struct Answer {
    addresses: u64,
    rule: RuleId,
    stamp: u32,
}

#[derive(Debug)]
pub struct Memo {
    /// A power of two of them.
    answers: Box<[Answer]>,
    /// No stamp is zero, and the sides have none in common.
    stamps: [[u32; CLASSES]; 2],
    latest: u32,
    seed: u64,
}

fn class(addresses: u64) -> usize {
    (addresses >> 56) as usize
}

impl Memo {
    pub fn new(max_entries: usize, seed: u64) -> Self {
        let answers = vec![Answer::default(); max_entries.next_power_of_two().min(MOST_PLACES)];
        Self { answers: answers.into(), stamps: [[1; CLASSES], [2; CLASSES]], latest: 2, seed }
    }

    /// Forgets every answer that a change to `key` could alter.
    pub fn forget(&mut self, key: FlowKey) {
        let Some(mask) = key.shape.mask() else { return };
        if self.latest == u32::MAX {
            self.answers.fill(Answer::default());
            (self.stamps, self.latest) = ([[1; CLASSES], [2; CLASSES]], 2);
        }
        self.latest += 1;
        let (first, open) = (class(key.addresses & mask), class(!mask));
        self.stamps[key.shape.side() as usize][first..=first | open].fill(self.latest);
    }

    /// Asks for the answers to a batch of addresses, and notes their places in `homes`.
    #[inline]
    pub fn prefetch(&self, batch: &[u64], homes: &mut [u32]) {
        for (home, addresses) in homes.iter_mut().zip(batch) {
            *home = self.home(*addresses) as u32;
            prefetch(self.answers.as_ptr().wrapping_add(*home as usize));
        }
    }

    #[inline]
    fn home(&self, addresses: u64) -> usize {
        let product = u128::from(addresses ^ self.seed) * u128::from(MIXERS[0]);
        (product as u64 ^ (product >> 64) as u64) as usize & (self.answers.len() - 1)
    }

    /// The rule of a source and group whose place is `home`, if it is known.
    #[inline]
    pub fn recall(&self, side: Side, addresses: u64, home: u32) -> Option<RuleId> {
        let answer = self.answers.get(home as usize)?;
        let stamp = self.stamps[side as usize][class(addresses)];
        ((answer.addresses == addresses) & (answer.stamp == stamp)).then_some(answer.rule)
    }

    #[inline]
    pub fn remember(&mut self, side: Side, addresses: u64, home: u32, rule: RuleId) {
        if let Some(answer) = self.answers.get_mut(home as usize) {
            *answer =
                Answer { addresses, rule, stamp: self.stamps[side as usize][class(addresses)] };
        }
    }
}
