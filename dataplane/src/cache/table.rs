//! A worker's half of the cache, and the lookup in it.
//!
//! All its memory is taken when it is made. Applying a change neither allocates nor frees, because
//! the compiler holds on to whatever a table lets go of.

use std::net::Ipv4Addr;
use std::sync::Arc;

use pith_ipc::Entry;

use super::flows::{FlowKey, Flows, NO_RULE, RuleId, Shape, addresses};
use super::links::Links;
use super::memo::Memo;
use super::{Ingress, Side};
use crate::settings::MAX_BATCH;

/// One step from a [`Compiler`](super::Compiler) to its tables, which take them all in order.
#[derive(Clone, Debug)]
pub enum Change {
    /// The ports, adjacencies and ranges are now these.
    Links(Arc<Links>),
    /// A rule is defined before its first flow, and forgotten after its last.
    Rule(RuleId, Option<Arc<Entry>>),
    /// A key now has this rule, or none.
    Flow(FlowKey, Option<RuleId>),
}

/// A shape that some flows have.
#[derive(Clone, Copy, Debug)]
struct UsedShape {
    shape: Shape,
    flows: u32,
}

/// The lookups of a batch that the memo could not answer, and the search has yet to.
#[derive(Debug)]
struct Pending {
    /// Their places in the batch.
    places: [u32; MAX_BATCH],
    addresses: [u64; MAX_BATCH],
    homes: [u32; MAX_BATCH],
    rules: [RuleId; MAX_BATCH],
}

/// What one worker knows.
#[derive(Debug)]
pub struct Table {
    flows: Flows,
    /// For each side, in order of precedence. A search probes once for each until it hits.
    shapes: [Vec<UsedShape>; 2],
    /// Used for a side that has more than one shape.
    memo: Memo,
    pending: Box<Pending>,
    /// Each with the value of `version` when it was defined, since numbers are used again.
    rules: Vec<Option<(Arc<Entry>, u32)>>,
    version: u32,
    links: Arc<Links>,
}

impl Table {
    /// An empty table for a compiler of `max_entries`. Hosts choose the keys, so `seed` is secret.
    pub fn new(max_entries: usize, seed: u64) -> Self {
        Self {
            flows: Flows::new(max_entries, seed),
            shapes: std::array::from_fn(|_| Vec::with_capacity(Shape::COUNT.min(max_entries))),
            memo: Memo::new(max_entries, seed),
            pending: Box::new(Pending {
                places: [0; MAX_BATCH],
                addresses: [0; MAX_BATCH],
                homes: [0; MAX_BATCH],
                rules: [0; MAX_BATCH],
            }),
            // An entry's new rule is defined before its old one is forgotten.
            rules: Vec::with_capacity(max_entries + 1),
            version: 0,
            links: Arc::default(),
        }
    }

    /// Takes the compiler's next change.
    pub fn apply(&mut self, change: Change) {
        match change {
            Change::Links(links) => self.links = links,
            Change::Rule(id, entry) => {
                self.version = self.version.wrapping_add(1);
                let rule = entry.map(|entry| (entry, self.version));
                match self.rules.get_mut(id as usize) {
                    Some(slot) => *slot = rule,
                    None => self.rules.push(rule),
                }
            }
            Change::Flow(key, rule) => {
                self.memo.forget(key);
                match rule {
                    Some(rule) if self.flows.insert(key, rule) => self.count_shape(key.shape, 1),
                    None if self.flows.remove(key) => self.count_shape(key.shape, -1),
                    _ => {}
                }
            }
        }
    }

    fn count_shape(&mut self, shape: Shape, change: i32) {
        if shape.mask().is_none() {
            return;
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

    /// The ports, adjacencies and ranges.
    #[inline]
    pub fn links(&self) -> &Links {
        &self.links
    }

    /// A rule's entry and version.
    #[inline]
    pub(super) fn rule(&self, id: RuleId) -> Option<(&Entry, u32)> {
        self.rules.get(id as usize)?.as_ref().map(|(entry, version)| (&**entry, *version))
    }

    /// The entry and version of a core or an RP.
    pub(super) fn root(&self, side: Side, router: Ipv4Addr) -> Option<(&Entry, u32)> {
        self.rule(self.flows.root(side, router))
    }

    /// The key and the rule of the best flow for one datagram.
    pub(super) fn best(
        &self,
        side: Side,
        source: Ipv4Addr,
        group: Ipv4Addr,
    ) -> Option<(FlowKey, RuleId)> {
        let shapes = self.shapes[side as usize].iter();
        let keys = shapes.map(|used| FlowKey::covering(used.shape, addresses(source, group)));
        keys.map(|key| (key, self.flows.get(key))).find(|(_, rule)| *rule != NO_RULE)
    }

    /// Begins the lookup of some [`addresses`] by asking for the memory that it will read, whose
    /// places go in `homes`. The cache misses then overlap each other and whatever the caller does
    /// next.
    pub(crate) fn prefetch(&self, side: Side, batch: &[u64], homes: &mut [u32]) {
        match self.shapes[side as usize][..] {
            [] => {}
            [only] => self.flows.prefetch(only.shape, batch, homes),
            _ => self.memo.prefetch(batch, homes),
        }
    }

    /// Finishes it, with the rule of the best flow for each, or [`NO_RULE`].
    pub(crate) fn look_up(
        &mut self,
        side: Side,
        batch: &[u64],
        homes: &[u32],
        rules: &mut [RuleId],
    ) {
        match self.shapes[side as usize][..] {
            [] => return rules.fill(NO_RULE),
            [only] => return self.flows.get_all(only.shape, batch, homes, rules),
            _ => {}
        }
        let mut missed = 0;
        for (place, ((rule, addresses), home)) in (0..).zip(rules.iter_mut().zip(batch).zip(homes))
        {
            match self.memo.recall(side, *addresses, *home) {
                Some(known) => *rule = known,
                None => {
                    (self.pending.places[missed], self.pending.addresses[missed]) =
                        (place, *addresses);
                    missed += 1;
                }
            }
        }
        if missed > 0 {
            self.search(side, missed, homes, rules);
        }
    }

    /// Finds and remembers the rules of the first `count` pending lookups, a shape at a time.
    #[inline(never)]
    fn search(&mut self, side: Side, mut count: usize, memo_homes: &[u32], found: &mut [RuleId]) {
        let Pending { places, addresses, homes, rules } = &mut *self.pending;
        for used in &self.shapes[side as usize] {
            self.flows.prefetch(used.shape, &addresses[..count], homes);
            self.flows.get_all(used.shape, &addresses[..count], homes, rules);
            // Each is settled as if this were the last shape, which takes no branch.
            for at in 0..std::mem::take(&mut count) {
                let place = places[at] as usize;
                found[place] = rules[at];
                self.memo.remember(side, addresses[at], memo_homes[place], rules[at]);
                (places[count], addresses[count]) = (places[at], addresses[at]);
                count += usize::from(rules[at] == NO_RULE);
            }
            if count == 0 {
                return;
            }
        }
    }

    /// The whole lookup for one datagram.
    pub(crate) fn look_up_one(&mut self, ingress: Ingress, addresses: u64) -> RuleId {
        let (side, mut home, mut rule) = (self.links.side(ingress), [0], [NO_RULE]);
        self.prefetch(side, &[addresses], &mut home);
        self.look_up(side, &[addresses], &home, &mut rule);
        rule[0]
    }
}
