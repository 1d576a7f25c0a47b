//! A worker's half of the cache, and the lookup in it.
//!
//! All its memory is taken when it is made. Applying a change neither allocates nor frees, because
//! the compiler holds on to whatever a table lets go of.

use std::net::Ipv4Addr;
use std::sync::Arc;

use pith_ipc::Entry;

use super::flows::{FlowKey, Flows, NO_RULE, RuleId, Shape, addresses};
use super::links::Links;
use super::{Ingress, Side, Verdict};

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

/// What one worker knows.
#[derive(Debug)]
pub struct Table {
    flows: Flows,
    /// For each side, in order of precedence. A lookup probes once for each until it hits.
    shapes: [Vec<UsedShape>; 2],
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
            Change::Flow(key, Some(rule)) if self.flows.insert(key, rule) => {
                self.count_shape(key.shape, 1);
            }
            Change::Flow(key, None) if self.flows.remove(key) => self.count_shape(key.shape, -1),
            Change::Flow(..) => {}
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

    /// Begins the lookup of some [`addresses`] by asking for their buckets, whose places go in
    /// `homes`. The cache misses then overlap each other and whatever the caller does next.
    pub(crate) fn prefetch(&self, side: Side, batch: &[u64], homes: &mut [u32]) {
        if let Some(first) = self.shapes[side as usize].first() {
            self.flows.prefetch(first.shape, batch, homes);
        }
    }

    /// Finishes it, with the rule of the best flow for each, or [`NO_RULE`].
    pub(crate) fn look_up(
        &self,
        side: Side,
        batch: &[u64],
        homes: &mut [u32],
        rules: &mut [RuleId],
    ) {
        rules.fill(NO_RULE);
        for (place, used) in self.shapes[side as usize].iter().enumerate() {
            if place > 0 {
                self.flows.prefetch(used.shape, batch, homes);
            }
            self.flows.get_missing(used.shape, batch, homes, rules);
            if !rules.contains(&NO_RULE) {
                return;
            }
        }
    }

    /// The verdict on one datagram.
    pub fn verdict(&self, ingress: Ingress, source: Ipv4Addr, group: Ipv4Addr) -> Verdict<'_> {
        let (side, batch) = (self.links.side(ingress), [addresses(source, group)]);
        let (mut home, mut rule) = ([0], [NO_RULE]);
        self.prefetch(side, &batch, &mut home);
        self.look_up(side, &batch, &mut home, &mut rule);
        self.judge(rule[0], ingress, source, group)
    }
}
