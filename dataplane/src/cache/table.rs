//! A worker's half of the cache: lookup and decision.
//!
//! All its memory is taken when it is made. Applying a change neither allocates nor frees, because
//! the compiler holds on to whatever a table lets go of.

use std::net::Ipv4Addr;
use std::slice;
use std::sync::Arc;

use pith_ipc::counters::Counter;
use pith_ipc::{Entry, Key, LinkId, PortId, Senders};

use super::Ingress;
use super::flows::{FlowKey, Flows, RuleId, Shape, addresses};
use super::links::Links;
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

/// The links that get a copy of one datagram.
#[derive(Clone, Debug)]
pub struct Outputs<'a> {
    links: slice::Iter<'a, LinkId>,
    arrival: Option<LinkId>,
}

impl Iterator for Outputs<'_> {
    type Item = LinkId;

    #[inline]
    fn next(&mut self) -> Option<LinkId> {
        self.links.by_ref().copied().find(|link| Some(*link) != self.arrival)
    }
}

impl<'a> Outputs<'a> {
    fn new(links: &'a [LinkId], arrival: Option<LinkId>) -> Result<Self, Counter> {
        let outputs = Self { links: links.iter(), arrival };
        outputs.clone().next().map(|_| outputs).ok_or(Counter::NoOutputs)
    }
}

/// A shape that some flows have.
#[derive(Clone, Copy, Debug)]
struct UsedShape {
    shape: Shape,
    mask: u64,
    flows: u32,
}

/// What one worker knows.
#[derive(Debug)]
pub struct Table {
    flows: Flows,
    /// In order of precedence. A lookup probes once for each until it hits.
    shapes: Vec<UsedShape>,
    rules: Vec<Option<Arc<Entry>>>,
    links: Arc<Links>,
}

impl Table {
    /// An empty table for a compiler of `max_entries`. Hosts choose the keys, so `seed` is secret.
    pub fn new(max_entries: usize, seed: u64) -> Self {
        Self {
            flows: Flows::new(max_entries, seed),
            shapes: Vec::with_capacity(Shape::COUNT.min(max_entries)),
            // An entry's new rule is defined before its old one is forgotten.
            rules: Vec::with_capacity(max_entries + 1),
            links: Arc::default(),
        }
    }

    /// Takes the compiler's next change.
    pub fn apply(&mut self, change: Change) {
        match change {
            Change::Links(links) => self.links = links,
            Change::Rule(id, rule) => match self.rules.get_mut(id as usize) {
                Some(slot) => *slot = rule,
                None => self.rules.push(rule),
            },
            Change::Flow(key, Some(rule)) if self.flows.insert(key, rule) => {
                self.count_shape(key.shape, 1);
            }
            Change::Flow(key, None) if self.flows.remove(key) => self.count_shape(key.shape, -1),
            Change::Flow(..) => {}
        }
    }

    fn count_shape(&mut self, shape: Shape, change: i32) {
        let Some(mask) = shape.mask() else { return };
        let place = self.shapes.binary_search_by(|used| shape.cmp(&used.shape));
        let place = place.unwrap_or_else(|place| {
            self.shapes.insert(place, UsedShape { shape, mask, flows: 0 });
            place
        });
        self.shapes[place].flows = self.shapes[place].flows.wrapping_add_signed(change);
        if self.shapes[place].flows == 0 {
            self.shapes.remove(place);
        }
    }

    /// The ports, adjacencies and ranges.
    pub fn links(&self) -> &Links {
        &self.links
    }

    fn entry(&self, rule: Option<RuleId>) -> Option<&Entry> {
        self.rules.get(rule? as usize)?.as_deref()
    }

    /// Finds the rule of the best flow for each of a batch of [`addresses`].
    ///
    /// All the slots are asked for before any is read, so their cache misses overlap.
    pub(crate) fn look_up(&self, batch: &[u64], rules: &mut [Option<RuleId>]) {
        let mut homes = [0_u32; MAX_BATCH];
        rules.fill(None);
        for used in &self.shapes {
            let key = |addresses| FlowKey { addresses: addresses & used.mask, shape: used.shape };
            for (home, addresses) in homes.iter_mut().zip(batch) {
                *home = self.flows.prefetch(key(addresses)) as u32;
            }
            let mut missing = false;
            for ((rule, home), addresses) in rules.iter_mut().zip(&homes).zip(batch) {
                *rule = rule.or_else(|| self.flows.get_from(key(addresses), *home as usize));
                missing |= rule.is_none();
            }
            if !missing {
                return;
            }
        }
    }

    /// Whether all datagrams with this rule that arrive on `port` have the same fate.
    pub(crate) fn is_uniform(&self, rule: Option<RuleId>, port: PortId) -> bool {
        self.entry(rule).is_some_and(|entry| entry.accept.binary_search(&port.into()).is_ok())
            && !self.links.has_peers(port)
    }

    /// The links that get a copy of a datagram, at least one, or why it is dropped.
    pub fn decide(
        &self,
        ingress: Ingress,
        source: Ipv4Addr,
        group: Ipv4Addr,
    ) -> Result<Outputs<'_>, Counter> {
        let mut rule = [None];
        self.look_up(&[addresses(source, group)], &mut rule);
        self.judge(rule[0], ingress, source, group)
    }

    /// Like [`decide`](Self::decide), for a datagram that has been looked up.
    pub(crate) fn judge(
        &self,
        rule: Option<RuleId>,
        ingress: Ingress,
        source: Ipv4Addr,
        group: Ipv4Addr,
    ) -> Result<Outputs<'_>, Counter> {
        let (entry, unaccepted) = match self.entry(rule) {
            Some(entry) => (entry, Counter::WrongInterface),
            None => (self.core_entry(ingress, source, group)?, Counter::NoEntry),
        };
        let Ingress::Port { port, from } = ingress else {
            let taken = entry.decapsulate.then_some(&entry.outputs).ok_or(Counter::NotCore)?;
            return Outputs::new(taken, None);
        };
        let arrival = self.links.arrival(port, from);
        if entry.accept.binary_search(&arrival).is_ok() {
            return Outputs::new(&entry.outputs, Some(arrival));
        }
        let tunnel = match &entry.senders {
            Senders::Drop => return Err(unaccepted),
            Senders::Forward | Senders::Register => None,
            Senders::Tunnel(link) => Some(link),
        };
        self.acts_for(port, source, unaccepted)?;
        if entry.carried.binary_search(&port).is_ok() {
            return Err(Counter::CarriedElsewhere);
        }
        match tunnel {
            None => Outputs::new(&entry.outputs, Some(arrival)),
            Some(link) if self.links.adjacency(*link).is_none() => Err(Counter::UnknownNextHop),
            Some(link) => Outputs::new(slice::from_ref(link), None),
        }
    }

    /// The entry for a datagram that matches no flow.
    fn core_entry(
        &self,
        ingress: Ingress,
        source: Ipv4Addr,
        group: Ipv4Addr,
    ) -> Result<&Entry, Counter> {
        match (self.links.core(group), ingress) {
            (Some(core), _) => {
                self.entry(self.flows.get(Key::Core(core).into())).ok_or(Counter::NoEntry)
            }
            (None, Ingress::Port { port, .. }) => {
                self.acts_for(port, source, Counter::NoEntry).and(Err(Counter::NoCore))
            }
            (None, Ingress::Decapsulated) => Err(Counter::NoEntry),
        }
    }

    /// Checks that `source` is a local sender on a designated port. If not local it is `remote`.
    fn acts_for(&self, port: PortId, source: Ipv4Addr, remote: Counter) -> Result<(), Counter> {
        let port = self.links.port(port).ok_or(remote)?;
        if !port.subnets.iter().any(|subnet| subnet.contains(&source)) {
            return Err(remote);
        }
        port.designated.then_some(()).ok_or(Counter::NotDesignated)
    }
}
