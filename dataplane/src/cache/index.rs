//! Finds the best flow for a source and a group, among keys of any shapes.
//!
//! With one shape that is one probe. With more, the [`Memo`] answers for the flows that it has seen,
//! again in one. The rest are probed for shape by shape, in order of precedence, and only a group
//! that may have keys with sources is probed for those.

use super::Side;
use super::flows::{FlowKey, Flows, MIXERS, NO_RULE, RuleId, Shape};
use super::memo::Memo;
use crate::settings::MAX_BATCH;

/// 64 KiB of them.
const MOST_MARKS: usize = 16_384;

/// A shape that some flows have.
#[derive(Clone, Copy, Debug)]
struct UsedShape {
    shape: Shape,
    flows: u32,
}

/// The lookups of a batch that have no answer yet.
#[derive(Debug)]
struct Pending {
    count: usize,
    /// Their places in the batch.
    places: [u32; MAX_BATCH + 1],
    addresses: [u64; MAX_BATCH + 1],
}

impl Pending {
    const NONE: Self = Self { count: 0, places: [0; _], addresses: [0; _] };

    /// Adds a lookup if `wanted`, which takes no branch. There is a spare place for that.
    #[inline]
    fn add(&mut self, place: u32, addresses: u64, wanted: bool) {
        (self.places[self.count], self.addresses[self.count]) = (place, addresses);
        self.count += usize::from(wanted);
    }
}

/// Working space for one batch.
#[derive(Debug)]
struct Space {
    missed: Pending,
    sought: Pending,
    homes: [u32; MAX_BATCH],
    rules: [RuleId; MAX_BATCH],
}

/// Every key's rule.
#[derive(Debug)]
pub struct Index {
    pub flows: Flows,
    /// For each side, in order of precedence.
    shapes: [Vec<UsedShape>; 2],
    memo: Memo,
    /// By a hash of the group, the number of keys that have one group and some sources.
    marks: Box<[u32]>,
    space: Box<Space>,
}

/// The place of a group's mark among a power of two of them. A collision only costs probes.
#[inline]
fn mark(addresses: u64, marks: usize) -> usize {
    ((addresses >> 32).wrapping_mul(MIXERS[0]) >> 40) as usize & (marks - 1)
}

impl Index {
    pub fn new(max_entries: usize, seed: u64) -> Self {
        let (missed, sought) = (Pending::NONE, Pending::NONE);
        Self {
            flows: Flows::new(max_entries, seed),
            shapes: std::array::from_fn(|_| Vec::with_capacity(Shape::COUNT.min(max_entries))),
            memo: Memo::new(max_entries, seed),
            marks: vec![0; max_entries.next_power_of_two().min(MOST_MARKS)].into(),
            space: Box::new(Space { missed, sought, homes: [0; MAX_BATCH], rules: [0; MAX_BATCH] }),
        }
    }

    /// Gives a key a rule, or removes it.
    pub fn set(&mut self, key: FlowKey, rule: Option<RuleId>) {
        self.memo.forget(key);
        match rule {
            Some(rule) if self.flows.insert(key, rule) => self.count(key, 1),
            None if self.flows.remove(key) => self.count(key, -1),
            _ => {}
        }
    }

    fn count(&mut self, FlowKey { addresses, shape }: FlowKey, change: i32) {
        if shape.mask().is_none() {
            return;
        }
        if shape.has_sources_of_one_group() {
            let mark = &mut self.marks[mark(addresses, self.marks.len())];
            *mark = mark.wrapping_add_signed(change);
        }
        let shapes = &mut self.shapes[shape.side() as usize];
        let place =
            shapes.binary_search_by(|used| shape.cmp(&used.shape)).unwrap_or_else(|place| {
                shapes.insert(place, UsedShape { shape, flows: 0 });
                place
            });
        shapes[place].flows = shapes[place].flows.wrapping_add_signed(change);
        if shapes[place].flows == 0 {
            shapes.remove(place);
        }
    }

    /// The key and the rule of the best flow for one datagram, by the plainest search.
    pub fn best(&self, side: Side, addresses: u64) -> Option<(FlowKey, RuleId)> {
        let keys =
            self.shapes[side as usize].iter().map(|used| FlowKey::covering(used.shape, addresses));
        keys.map(|key| (key, self.flows.get(key))).find(|(_, rule)| *rule != NO_RULE)
    }

    /// Begins the lookup of some [`addresses`](super::flows::addresses) by asking for the memory that
    /// it will read, whose places go in `homes`. The cache misses then overlap each other and
    /// whatever the caller does next.
    #[inline]
    pub fn prefetch(&self, side: Side, batch: &[u64], homes: &mut [u32]) {
        match self.shapes[side as usize][..] {
            [] => {}
            [only] => self.flows.prefetch(only.shape, batch, homes),
            _ => self.memo.prefetch(batch, homes),
        }
    }

    /// Finishes it, with the rule of the best flow for each, or [`NO_RULE`].
    #[inline]
    pub fn look_up(&mut self, side: Side, batch: &[u64], homes: &[u32], rules: &mut [RuleId]) {
        match self.shapes[side as usize][..] {
            [] => rules.fill(NO_RULE),
            [only] => self.flows.get_all(only.shape, batch, homes, rules),
            _ => self.recall(side, batch, homes, rules),
        }
    }

    #[inline(never)]
    fn recall(&mut self, side: Side, batch: &[u64], homes: &[u32], rules: &mut [RuleId]) {
        self.space.missed.count = 0;
        for (place, ((rule, addresses), home)) in (0..).zip(rules.iter_mut().zip(batch).zip(homes))
        {
            match self.memo.recall(side, *addresses, *home) {
                Some(known) => *rule = known,
                None => self.space.missed.add(place, *addresses, true),
            }
        }
        if self.space.missed.count > 0 {
            self.search(side, homes, rules);
        }
    }

    /// Finds and remembers the rules that the memo missed.
    #[inline(never)]
    fn search(&mut self, side: Side, memo_homes: &[u32], found: &mut [RuleId]) {
        let Space { missed, sought, homes, rules } = &mut *self.space;
        let missed = || missed.places.iter().zip(&missed.addresses[..missed.count]);
        let shapes = &self.shapes[side as usize];
        let specific = shapes.partition_point(|used| used.shape.has_sources_of_one_group());
        sought.count = 0;
        // The marked begin at the first shape, and the others join them after the specific ones.
        for (marked, shapes) in [(true, &shapes[..specific]), (false, &shapes[specific..])] {
            for (place, addresses) in missed() {
                let is_marked = self.marks[mark(*addresses, self.marks.len())] != 0;
                sought.add(*place, *addresses, is_marked == marked);
                if marked {
                    found[*place as usize] = NO_RULE;
                }
            }
            for used in shapes {
                let count = std::mem::take(&mut sought.count);
                if count == 0 {
                    break;
                }
                self.flows.prefetch(used.shape, &sought.addresses[..count], homes);
                self.flows.get_all(used.shape, &sought.addresses[..count], homes, rules);
                for (at, rule) in rules[..count].iter().enumerate() {
                    found[sought.places[at] as usize] = *rule;
                    sought.add(sought.places[at], sought.addresses[at], *rule == NO_RULE);
                }
            }
        }
        for (&place, addresses) in missed() {
            self.memo.remember(side, *addresses, memo_homes[place as usize], found[place as usize]);
        }
    }
}
