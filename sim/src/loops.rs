//! The invariant that holds at every step: no datagram can come round to where it has been.
//!
//! A new loop must pass through the router whose cache has just changed, so the search starts
//! there. A loop is excused only by what has happened on one of its own segments, and even then it
//! must end within [`Sim::loop_bound`].

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;
use pith_controlplane::Time;

use crate::forwarding::{Arrival, Flow};
use crate::sim::Sim;
use crate::topology::{End, Kind, RouterId, SegmentId};

/// Why a loop may exist for a while.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Excuse {
    /// One of its LANs has or lately had two designated routers, or was silently split in two.
    TwoDrs,
    /// A flush on one of its segments was lost or overtaken, or its sender died first.
    LostFlush,
    /// A bootstrap message has reached only some of its routers, so that they put the group in
    /// different cores' (*,Core) trees.
    CoresDisputed,
}

/// An excused loop that has ended.
#[derive(Clone, Copy, Debug)]
pub struct LoopRecord {
    /// Its cause.
    pub excuse: Excuse,
    /// How long it lasted.
    pub lasted: Duration,
}

#[derive(Debug, Default)]
pub(crate) struct Watch {
    flows: BTreeSet<Flow>,
    /// When each excuse last applied to each segment.
    excuses: BTreeMap<(SegmentId, Excuse), Time>,
    split: BTreeSet<SegmentId>,
    pub flushes_in_flight: Vec<SegmentId>,
    /// The sequence number of the latest flush that each interface has had from each sender.
    pub flushes_heard: BTreeMap<(End, Ipv4Addr), u64>,
    open: BTreeMap<Flow, (Time, Excuse, Vec<Arrival>)>,
    closed: Vec<LoopRecord>,
}

impl Watch {
    pub fn merge_lan(&mut self, now: Time, segment: SegmentId) {
        self.excuses.insert((segment, Excuse::TwoDrs), now);
    }

    pub fn lose_flush(&mut self, now: Time, segment: SegmentId) {
        self.excuses.insert((segment, Excuse::LostFlush), now);
    }
}

impl Sim {
    /// Checks from now on, at every step, that this traffic cannot loop.
    pub fn watch(&mut self, source: Ipv4Addr, group: Ipv4Addr) {
        self.watch.flows.insert((source, group));
    }

    /// The excused loops that have come and gone.
    pub fn past_loops(&self) -> &[LoopRecord] {
        &self.watch.closed
    }

    /// The longest that an excused loop may last. Two DRs find each other within HELLO_INTERVAL,
    /// and two parents or a ring within ECHO_INTERVAL; lost messages may cost a second round of each.
    pub fn loop_bound(&self) -> Duration {
        let timers = self.topology.settings.first().map(|settings| settings.cbt.timers);
        timers.map_or(Duration::ZERO, |timers| (timers.hello_interval + timers.echo_interval) * 2)
    }

    pub(crate) fn look_for_loops_at(&mut self, router: RouterId) {
        self.look_for_loops(router, &[Ipv4Net::default()].into());
    }

    /// Looks at the watched flows inside `groups`, after a change at `router`.
    pub(crate) fn look_for_loops(&mut self, router: RouterId, groups: &BTreeSet<Ipv4Net>) {
        self.note_split_lans(router);
        let affected = |(_, group): &Flow| groups.iter().any(|prefix| prefix.contains(group));
        for flow in self.watch.flows.iter().copied().filter(affected).collect::<Vec<_>>() {
            let known = self.watch.open.remove(&flow);
            // While one loop is open another may have formed behind it, anywhere.
            let starts = if known.is_some() { 0..self.nodes.len() } else { router..router + 1 };
            match (self.find_loop(starts, flow), known) {
                (Some(ring), Some((since, excuse, _))) => {
                    _ = self.watch.open.insert(flow, (since, excuse, ring))
                }
                (Some(ring), None) => match self
                    .excuse(&ring)
                    .or_else(|| self.dispute(&ring, flow.1))
                {
                    Some(excuse) => _ = self.watch.open.insert(flow, (self.now, excuse, ring)),
                    None => self.fail(format!("{flow:?} loops through {}", self.describe(&ring))),
                },
                (None, Some((since, excuse, _))) => {
                    self.watch.closed.push(LoopRecord { excuse, lasted: self.now - since });
                    self.check_loop_age(flow, since, &[]);
                }
                (None, None) => {}
            }
        }
    }

    pub(crate) fn check_loop_ages(&mut self) {
        for (flow, (since, _, ring)) in self.watch.open.clone() {
            self.check_loop_age(flow, since, &ring);
        }
    }

    fn check_loop_age(&mut self, flow: Flow, since: Time, ring: &[Arrival]) {
        if self.now - since > self.loop_bound() {
            self.fail(format!(
                "{flow:?} has looped since {:?}: {}",
                since - Time::ZERO,
                self.describe(ring)
            ));
        }
    }

    fn note_split_lans(&mut self, router: RouterId) {
        for end in self.topology.ends_of(router) {
            let segment = self.topology.segment(end);
            let is_dr = |end: &&End| {
                self.nodes[end.router]
                    .as_ref()
                    .and_then(|node| node.cache.port(end.port))
                    .is_some_and(|port| port.designated)
            };
            let was_split = self.watch.split.remove(&segment);
            if self.topology.ends(segment).iter().filter(is_dr).count() > 1 {
                self.watch.split.insert(segment);
            } else if was_split {
                self.watch.merge_lan(self.now, segment);
            }
        }
    }

    fn excuse(&self, ring: &[Arrival]) -> Option<Excuse> {
        let applies = |segment: SegmentId, excuse: Excuse| {
            let current = (excuse == Excuse::TwoDrs && self.watch.split.contains(&segment))
                || (excuse == Excuse::LostFlush && self.watch.flushes_in_flight.contains(&segment));
            // What a router missed can lie unnoticed until the state that it concerns expires.
            let timers = self.topology.settings[0].cbt.timers;
            let memory = timers.downstream_expire_time + timers.holdtime;
            current
                || self
                    .watch
                    .excuses
                    .get(&(segment, excuse))
                    .is_some_and(|at| self.now - *at <= memory)
        };
        let segments = || ring.iter().filter_map(|arrival| self.segment_of(*arrival));
        [Excuse::TwoDrs, Excuse::LostFlush]
            .into_iter()
            .find(|excuse| segments().any(|segment| applies(segment, *excuse)))
    }

    /// The routers must disagree on the group's core at this moment. Those of the ring need not,
    /// since they follow the others' joins.
    fn dispute(&self, ring: &[Arrival], group: Ipv4Addr) -> Option<Excuse> {
        let core_at = |id| self.router(id).map(|router| router.core_of(group));
        let routers = || ring.iter().map(|arrival| arrival.router());
        // One that has no mapping sends no join, so it misleads nobody else.
        let others = (0..self.nodes.len()).filter_map(core_at).filter(Option::is_some);
        let cores: BTreeSet<Option<Ipv4Addr>> =
            routers().filter_map(core_at).chain(others).collect();
        let mut states = routers().filter_map(|id| self.router(id)).flat_map(|it| it.groups());
        (cores.len() > 1 && states.any(|it| it.kind == "(*,Core)" && cores.contains(&it.core)))
            .then_some(Excuse::CoresDisputed)
    }

    fn segment_of(&self, arrival: Arrival) -> Option<SegmentId> {
        if let Arrival::Frame(end, _) = arrival { Some(self.topology.segment(end)) } else { None }
    }

    fn describe(&self, ring: &[Arrival]) -> String {
        let hop = |arrival: &Arrival| match self.segment_of(*arrival) {
            Some(segment) => format!("s{segment} > r{}", arrival.router()),
            None => format!("tunnel > r{}", arrival.router()),
        };
        ring.iter().map(hop).collect::<Vec<_>>().join(" > ")
    }

    /// A cycle that a datagram entering any of `routers` could reach.
    fn find_loop(
        &self,
        routers: impl Iterator<Item = RouterId>,
        flow: Flow,
    ) -> Option<Vec<Arrival>> {
        let (mut path, mut clear) = (Vec::new(), BTreeSet::new());
        let mut entrances = Vec::new();
        for end in routers
            .flat_map(|router| self.topology.ends_of(router))
            .filter(|end| self.is_connected(*end))
        {
            let segment = &self.topology.segments[self.topology.segment(end)];
            // Only a link without multicast tells its senders apart.
            let senders = if segment.kind == Kind::NoMulticast { segment.ends.len() } else { 1 };
            let others = segment.ends.iter().filter(|other| **other != end).take(senders);
            entrances
                .extend(others.map(|other| Arrival::Frame(end, self.topology.address(*other))));
            entrances.push(Arrival::Tunnel(end.router));
        }
        entrances.into_iter().find_map(|arrival| self.search(arrival, flow, &mut path, &mut clear))
    }

    fn search(
        &self,
        at: Arrival,
        flow: Flow,
        path: &mut Vec<Arrival>,
        clear: &mut BTreeSet<Arrival>,
    ) -> Option<Vec<Arrival>> {
        if clear.contains(&at) {
            return None;
        }
        if let Some(start) = path.iter().position(|earlier| *earlier == at) {
            return Some(path[start..].to_vec());
        }
        path.push(at);
        let ring = self
            .step(at, flow)
            .arrivals
            .into_iter()
            .find_map(|next| self.search(next, flow, path, clear));
        path.pop();
        clear.insert(at);
        ring
    }
}
