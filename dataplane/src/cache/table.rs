//! A worker's half of the cache, and the lookup in it.
//!
//! All its memory is taken when it is made. Applying a change neither allocates nor frees, because
//! the compiler holds on to whatever a table lets go of.

use std::net::Ipv4Addr;
use std::sync::Arc;

use pith_ipc::Entry;

use super::flows::{FlowKey, NO_RULE, RuleId, addresses};
use super::index::Index;
use super::links::Links;
use super::{Ingress, Side};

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

/// What one worker knows.
#[derive(Debug)]
pub struct Table {
    index: Index,
    /// Each with the value of `version` when it was defined, since numbers are used again.
    rules: Vec<Option<(Arc<Entry>, u32)>>,
    version: u32,
    links: Arc<Links>,
}

impl Table {
    /// An empty table for a compiler of `max_entries`. Hosts choose the keys, so `seed` is secret.
    pub fn new(max_entries: usize, seed: u64) -> Self {
        Self {
            index: Index::new(max_entries, seed),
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
            Change::Flow(key, rule) => self.index.set(key, rule),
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
        self.rule(self.index.flows.root(side, router))
    }

    /// The key and the rule of the best flow for one datagram.
    pub(super) fn best(
        &self,
        side: Side,
        source: Ipv4Addr,
        group: Ipv4Addr,
    ) -> Option<(FlowKey, RuleId)> {
        self.index.best(side, addresses(source, group))
    }

    /// Begins the lookup of a batch, as [`Index::prefetch`] does.
    #[inline]
    pub(crate) fn prefetch(&self, side: Side, batch: &[u64], homes: &mut [u32]) {
        self.index.prefetch(side, batch, homes);
    }

    /// Finishes it, with the rule of the best flow for each, or [`NO_RULE`].
    #[inline]
    pub(crate) fn look_up(
        &mut self,
        side: Side,
        batch: &[u64],
        homes: &[u32],
        rules: &mut [RuleId],
    ) {
        self.index.look_up(side, batch, homes, rules);
    }

    /// The whole lookup for one datagram.
    pub(crate) fn look_up_one(&mut self, ingress: Ingress, addresses: u64) -> RuleId {
        let (side, mut home, mut rule) = (self.links.side(ingress), [0], [NO_RULE]);
        self.prefetch(side, &[addresses], &mut home);
        self.look_up(side, &[addresses], &home, &mut rule);
        rule[0]
    }
}
