//! The invariants of a settled network: exactly one copy, and nothing left behind.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::Ipv4Addr;
use std::time::Duration;

use pith_controlplane::settings::{Origination, OriginationKind, Routing};

use crate::sim::Sim;
use crate::topology::{HostId, Kind, RouterId, SegmentId, Topology};

/// No tree has this many hops, so a datagram that makes them is going round.
const MAX_HOPS: usize = 100_000;

/// A broken invariant.
#[derive(Clone, Debug, thiserror::Error)]
#[error("at {at:.3?}: {what}")]
pub struct Failure {
    /// The virtual time.
    pub at: Duration,
    /// What is wrong.
    pub what: String,
}

impl Sim {
    /// How many copies routers put on each segment when `source` sends one datagram on `origin`.
    pub fn copies(
        &self,
        origin: SegmentId,
        source: Ipv4Addr,
        group: Ipv4Addr,
    ) -> BTreeMap<SegmentId, u32> {
        let (mut copies, mut arrivals) =
            (BTreeMap::new(), VecDeque::from_iter(self.heard_on(origin, source)));
        for _ in 0..MAX_HOPS {
            let Some(arrival) = arrivals.pop_front() else { break };
            let step = self.step(arrival, (source, group));
            step.segments.into_iter().for_each(|segment| *copies.entry(segment).or_default() += 1);
            arrivals.extend(step.arrivals);
        }
        copies
    }

    /// How many copies of `sender`'s datagram the routers put on `receiver`'s segment.
    pub fn received(&self, sender: HostId, receiver: HostId, group: Ipv4Addr) -> u32 {
        let (origin, source) = self.topology.hosts[sender];
        self.copies(origin, source, group)
            .get(&self.topology.host_segment(receiver))
            .copied()
            .unwrap_or(0)
    }

    /// Checks one datagram from each sender. Every segment that wants it and can reach the core gets
    /// one copy; no segment gets two, the sender's gets none, and nor does any other hosts-only one.
    pub fn check_delivery(&self, senders: &[HostId], group: Ipv4Addr) -> Result<(), Failure> {
        self.check_copies(senders, group, true)
    }

    /// The same for senders of which PIM has yet to hear. It may duplicate their first datagrams,
    /// but must not lose them, nor send them back into a CBT domain.
    pub fn check_first_datagrams(
        &self,
        senders: &[HostId],
        group: Ipv4Addr,
    ) -> Result<(), Failure> {
        self.check_copies(senders, group, false)
    }

    fn check_copies(
        &self,
        senders: &[HostId],
        group: Ipv4Addr,
        settled: bool,
    ) -> Result<(), Failure> {
        let mut domains: BTreeMap<RouterId, BTreeSet<RouterId>> = BTreeMap::new();
        for &sender in senders {
            let (origin, source) = self.topology.hosts[sender];
            let copies = self.copies(origin, source, group);
            let core = self.routers_on(origin).find_map(|router| self.core_at(router, group));
            let core = core.and_then(|address| {
                self.topology.owners(address).find(|core| self.nodes[*core].is_some())
            });
            let domain = core.map(|core| {
                &*domains.entry(core).or_insert_with(|| {
                    self.shortest_paths(core).into_keys().chain([core]).collect()
                })
            });
            // Of two routers on a hosts-only LAN the lower address serves it, whether or not it can.
            let is_reachable = |segment| {
                let mut routers = self.routers_on(segment).peekable();
                routers.peek().is_some()
                    && routers.all(|router| domain.is_some_and(|domain| domain.contains(&router)))
            };
            for segment in 0..self.topology.segments.len() {
                let got = copies.get(&segment).copied().unwrap_or(0);
                let wanted = self.wants(segment, source, group, core);
                let allowed = match (wanted, self.topology.segments[segment].kind) {
                    _ if segment == origin => 0..=0,
                    (true, _) if is_reachable(origin) && is_reachable(segment) => 1..=1,
                    (false, Kind::HostsOnly)
                        if core.is_some() && !self.may_inherit(segment, group) =>
                    {
                        0..=0
                    }
                    _ => 0..=1,
                };
                let is_strict = settled || (self.is_inside(origin) && self.is_inside(segment));
                let is_excused = !is_strict && got > *allowed.end();
                if !allowed.contains(&got) && !is_excused {
                    let what = format!(
                        "s{segment} gets {got} copies of ({source}, {group}) from s{origin}, not {allowed:?}"
                    );
                    return Err(Failure { at: self.elapsed(), what });
                }
            }
        }
        Ok(())
    }

    /// Checks that no router holds anything but its rules for senders.
    pub fn check_empty(&self) -> Result<(), Failure> {
        for (id, node) in
            self.nodes.iter().enumerate().filter_map(|(id, node)| Some((id, node.as_ref()?)))
        {
            let cores: BTreeSet<Ipv4Addr> =
                node.router.cores(self.now).iter().map(|core| core.address).collect();
            let rps = BTreeSet::from_iter(node.router.rps(self.now).iter().map(|rp| rp.address));
            let (trees, entries) = (self.counter(id, "trees"), node.cache.entries());
            let states = self.counter(id, "pim_states").unwrap_or(0);
            if trees != Some(0) || states > 0 || entries > cores.len() + rps.len() {
                let what = format!(
                    "r{id} still has {trees:?} trees and {entries} entries: {:?}",
                    node.router.groups()
                );
                return Err(Failure { at: self.elapsed(), what });
            }
        }
        Ok(())
    }

    /// Whether a segment belongs to a CBT domain.
    fn is_inside(&self, segment: SegmentId) -> bool {
        self.topology.ends(segment).iter().all(|end| {
            let settings = &self.topology.settings[end.router];
            let protocol = settings.interfaces[end.port.index()].protocol;
            protocol != Routing::Pim && settings.speaks(Routing::Cbt)
        })
    }

    /// Whether a router on the segment has forgotten a group's core. It keeps the tree that it had,
    /// which may lie within one of its own (*,Core) joins.
    fn may_inherit(&self, segment: SegmentId, group: Ipv4Addr) -> bool {
        self.routers_on(segment).any(|id| {
            self.topology.settings[id].cbt.originations.iter().any(|own| own.groups.is_none())
                && self.router(id).is_some_and(|router| router.core_of(group).is_none())
        })
    }

    fn routers_on(&self, segment: SegmentId) -> impl Iterator<Item = RouterId> {
        self.topology
            .ends(segment)
            .iter()
            .filter(|end| self.is_connected(**end))
            .map(|end| end.router)
    }

    /// The core or RP to which a router maps a group; for a source-specific one, the router itself.
    /// If it should have learned one and has not, any candidate stands in, so that delivery is
    /// still expected of it.
    fn core_at(&self, router: RouterId, group: Ipv4Addr) -> Option<Ipv4Addr> {
        let (settings, running) = (&self.topology.settings[router], self.router(router)?);
        let is_pim = settings.speaks(Routing::Pim);
        if is_pim && settings.igmp.ssm_range.contains(&group) {
            return Some(Topology::loopback(router));
        }
        if is_pim { running.rp_of(group) } else { running.core_of(group) }.or_else(|| {
            let domain = self.shortest_paths(router).into_keys().chain([router]);
            let all: Vec<_> = domain
                .map(|other| &self.topology.settings[other])
                .filter_map(|it| it.cbt.bootstrap.as_ref().or(it.pim.bootstrap.as_ref()))
                .collect();
            all.iter()
                .find_map(|own| own.candidate_bsr)
                .and(all.iter().find_map(|own| own.candidate_core))
        })
    }

    /// Whether a segment's hosts, or its routers' configuration, ask for the traffic.
    fn wants(
        &self,
        segment: SegmentId,
        source: Ipv4Addr,
        group: Ipv4Addr,
        core: Option<RouterId>,
    ) -> bool {
        let filters = self.topology.segments[segment]
            .hosts
            .iter()
            .filter_map(|host| self.hosts[*host].groups.get(&group));
        let mut ends = self.topology.ends(segment).iter().filter(|end| self.is_connected(**end));
        filters.into_iter().any(|filter| filter.allows(source))
            || ends.any(|end| {
                let matches = |own: &&Origination| {
                    let by_core =
                        || own.core.and_then(|address| self.topology.owner(address)) == core;
                    own.port == Some(end.port)
                        && own.kind != OriginationKind::Unidirectional
                        && own.source.contains(&source)
                        && own.groups.map_or_else(by_core, |groups| groups.contains(&group))
                };
                let originations =
                    self.topology.settings[end.router].cbt.originations.iter().filter(matches);
                let longest = originations.max_by_key(|own| {
                    (own.groups.map(|groups| groups.prefix_len()), own.source.prefix_len())
                });
                longest.is_some_and(|own| own.kind == OriginationKind::Join)
            })
    }
}
