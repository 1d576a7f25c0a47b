//! The invariants of a settled network: exactly one copy, and nothing left behind.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::time::Duration;

use pith_controlplane::settings::{Origination, OriginationKind};

use crate::sim::Sim;
use crate::topology::{HostId, Kind, RouterId, SegmentId};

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
            (BTreeMap::new(), Vec::from_iter(self.heard_on(origin, source)));
        for _ in 0..MAX_HOPS {
            let Some(arrival) = arrivals.pop() else { break };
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
        let mut domains: BTreeMap<RouterId, BTreeSet<RouterId>> = BTreeMap::new();
        for &sender in senders {
            let (origin, source) = self.topology.hosts[sender];
            let copies = self.copies(origin, source, group);
            let core = self.routers_on(origin).find_map(|router| self.core_at(router, group));
            let core = core
                .and_then(|address| self.topology.owner(address))
                .filter(|core| self.nodes[*core].is_some());
            let domain = core.map(|core| {
                &*domains.entry(core).or_insert_with(|| {
                    self.shortest_paths(core).into_keys().chain([core]).collect()
                })
            });
            // Of two routers on a hosts-only LAN the querier serves it, whether or not it can.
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
                    (false, Kind::HostsOnly) if core.is_some() => 0..=0,
                    _ => 0..=1,
                };
                if !allowed.contains(&got) {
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
            let (trees, entries) = (self.counter(id, "trees"), node.cache.entries());
            if trees != Some(0) || entries > cores.len() {
                let what = format!(
                    "r{id} still has {trees:?} trees and {entries} entries: {:?}",
                    node.router.groups()
                );
                return Err(Failure { at: self.elapsed(), what });
            }
        }
        Ok(())
    }

    fn routers_on(&self, segment: SegmentId) -> impl Iterator<Item = RouterId> {
        self.topology
            .ends(segment)
            .iter()
            .filter(|end| self.is_connected(**end))
            .map(|end| end.router)
    }

    /// The core to which a router maps a group. If it should have learned one and has not, any
    /// candidate stands in, so that delivery is still expected of it.
    fn core_at(&self, router: RouterId, group: Ipv4Addr) -> Option<Ipv4Addr> {
        self.router(router)?.core_of(group).or_else(|| {
            let domain = self.shortest_paths(router).into_keys().chain([router]);
            let all: Vec<_> = domain
                .filter_map(|other| self.topology.settings[other].cbt.bootstrap.as_ref())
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
