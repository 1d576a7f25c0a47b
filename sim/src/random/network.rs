//! A random network and its configuration.

use std::fmt::Write;
use std::net::Ipv4Addr;
use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use fastrand::Rng;
use ipnet::Ipv4Net;
use pith_controlplane::settings::{Origination, OriginationKind, Version};
use pith_controlplane::{bfd, bootstrap};

use crate::{HostId, Kind, RouterId, Topology};

/// Two in one /24, a third in their /16, and one that has another core.
pub const GROUPS: [Ipv4Addr; 4] = [
    Ipv4Addr::new(239, 1, 0, 1),
    Ipv4Addr::new(239, 1, 0, 9),
    Ipv4Addr::new(239, 1, 1, 1),
    Ipv4Addr::new(239, 2, 0, 1),
];
const MAX_ROUTERS: usize = 200;
/// How many hosts are watched for loops at every step, and named in filters.
const WATCHED_SENDERS: usize = 4;

pub struct Plan {
    pub topology: Topology,
    pub senders: Vec<HostId>,
}

/// The size of a network, and what it may have.
pub struct Shape {
    routers: usize,
    /// How many of them originate version 3's other granularities.
    borders: RangeInclusive<usize>,
    /// BFD's packets take most of the time in which a small network is simulated.
    may_have_bfd: bool,
}

impl Shape {
    /// Small, dense networks hold most of the races, so most networks are small.
    pub fn any(rng: &mut Rng) -> Self {
        let routers = match rng.u8(..100) {
            0..70 => rng.usize(3..=10),
            70..97 => rng.usize(11..=40),
            _ => rng.usize(41..=MAX_ROUTERS),
        };
        Self { routers, borders: 0..=4, may_have_bfd: true }
    }

    pub fn small(rng: &mut Rng) -> Self {
        Self { routers: rng.usize(3..=9), borders: 0..=4, may_have_bfd: true }
    }

    /// One in which states of different granularity meet on most LANs.
    pub fn mixed(rng: &mut Rng) -> Self {
        Self { routers: rng.usize(4..=14), borders: 3..=6, may_have_bfd: false }
    }
}

impl Plan {
    pub fn new(rng: &mut Rng, version: Version, shape: Shape) -> Self {
        let Shape { routers, borders, may_have_bfd } = shape;
        let mut topology = Topology::new(routers, version);
        wire(&mut topology, rng, 0..routers, Kind::NoMulticast);
        add_hosts(&mut topology, rng, 0..routers);
        let senders = rng.choose_multiple(0..topology.hosts.len(), WATCHED_SENDERS);
        let mut plan = Self { topology, senders };
        let learned = rng.u8(..4) == 0;
        let cores = [rng.usize(..routers), rng.usize(..routers)];
        plan.configure_cores(rng, cores, learned);
        if version == Version::V3 {
            (0..rng.usize(borders)).for_each(|_| plan.add_border_router(rng, cores, learned));
        }
        if routers <= 10 && rng.u8(..8) == 0 && may_have_bfd {
            let bfd = Some(bfd::Settings { interval: Duration::from_secs(2), multiplier: 5 });
            plan.topology
                .settings
                .iter_mut()
                .flat_map(|settings| &mut settings.interfaces)
                .for_each(|interface| interface.bfd = bfd);
        }
        plan
    }

    fn configure_cores(&mut self, rng: &mut Rng, cores: [RouterId; 2], learned: bool) {
        if !learned {
            self.topology.set_core(prefix(GROUPS[0], 16), cores[0]);
            self.topology.set_core(prefix(GROUPS[3], 16), cores[1]);
            return;
        }
        let routers = self.topology.settings.len();
        let electable = [rng.usize(..routers), rng.usize(..routers)];
        for (router, settings) in self.topology.settings.iter_mut().enumerate() {
            let own =
                |among: [RouterId; 2]| among.contains(&router).then(|| Topology::loopback(router));
            settings.cbt.bootstrap = Some(bootstrap::Settings {
                candidate_bsr: own(electable),
                candidate_core: own(cores),
                ..Default::default()
            });
        }
    }

    /// Has a router originate joins and prunes of mixed granularity for a port of its own.
    fn add_border_router(&mut self, rng: &mut Rng, cores: [RouterId; 2], learned: bool) {
        let router = rng.usize(..self.topology.settings.len());
        let outside = self.topology.add_stub(router);
        let port =
            self.topology.end(router, self.topology.host_segment(outside)).map(|end| end.port);
        for _ in 0..rng.usize(1..=5) {
            let group = GROUPS[rng.usize(..GROUPS.len())];
            // An aggregate must have one core, which hashing does not promise.
            let groups = match rng.u8(..5) {
                0 => None,
                1 if !learned => Some(prefix(group, 16)),
                2 if !learned => Some(prefix(group, 24)),
                _ => Some(group.into()),
            };
            let sender = self.topology.host_address(self.senders[rng.usize(..self.senders.len())]);
            let length = if groups.is_none() { 0 } else { [0, 0, 24, 32][rng.usize(..4)] };
            let kind = match rng.u8(..6) {
                0 => OriginationKind::Unidirectional,
                1 | 2 if groups.is_some() => OriginationKind::Prune,
                _ => OriginationKind::Join,
            };
            let core = groups.is_none().then(|| Topology::loopback(cores[rng.usize(..2)]));
            let new = Origination { kind, groups, source: prefix(sender, length), core, port };
            let originations = &mut self.topology.settings[router].cbt.originations;
            if !originations.iter().any(|old| Origination { kind, ..*old } == new) {
                originations.push(new);
            }
        }
    }
}

pub fn prefix(address: Ipv4Addr, length: u8) -> Ipv4Net {
    Ipv4Net::new_assert(address, length).trunc()
}

/// A spanning tree, then extra links for repairs to use and loops to form in. A tenth of the links
/// are of the `rare` kind.
pub fn wire(topology: &mut Topology, rng: &mut Rng, among: Range<RouterId>, rare: Kind) {
    let routers = among.len();
    let extra = rng.usize(1..=routers / 2 + 1);
    for link in 1..routers + extra {
        let first = if link < routers { link } else { rng.usize(1..routers) };
        let (kind, size) = match rng.u8(..10) {
            0..2 => (Kind::PointToPoint, 2),
            2..5 => (Kind::Lan, 2),
            5..9 => (Kind::Lan, rng.usize(3..=5)),
            _ => (rare, rng.usize(2..=4)),
        };
        let mut members = rng.choose_multiple(0..first, size - 1);
        members.push(first);
        members.iter_mut().for_each(|member| *member += among.start);
        rng.shuffle(&mut members);
        let segment = topology.connect(kind, &members);
        for end in topology.ends(segment).to_vec() {
            topology.set_cost(end, rng.u32(1..=30));
            if rng.u8(..4) == 0 {
                topology.settings[end.router].interfaces[end.port.index()].hello_preference =
                    rng.u8(1..255);
            }
        }
    }
}

/// Hosts on LANs between routers, on LANs of their own, and on those with two ways out.
pub fn add_hosts(topology: &mut Topology, rng: &mut Rng, among: Range<RouterId>) {
    let routers = among.len();
    let lans: Vec<_> = (0..topology.segments.len())
        .filter(|segment| topology.segments[*segment].kind == Kind::Lan)
        .filter(|segment| topology.ends(*segment).iter().any(|end| among.contains(&end.router)))
        .collect();
    for _ in 0..rng.usize(WATCHED_SENDERS..=WATCHED_SENDERS + routers.min(30)) {
        let segment = match (rng.u8(..10), rng.choice(&lans)) {
            (0..5, Some(lan)) => *lan,
            (5, _) => topology.connect(Kind::HostsOnly, &rng.choose_multiple(among.clone(), 2)),
            _ => topology.connect(Kind::HostsOnly, &[among.start + rng.usize(..routers)]),
        };
        topology.add_host(segment);
    }
}

/// The network in words, for a replay.
pub fn describe(topology: &Topology) -> String {
    let mut text = format!("cores {:?}", topology.settings[0].cbt.cores);
    for (id, segment) in topology.segments.iter().enumerate() {
        let ends = segment.ends.iter().map(|end| {
            format!("r{}:{} (cost {})", end.router, end.port.0, topology.attachment(*end).cost)
        });
        let _ = write!(
            text,
            "\ns{id} {:?} {:?} hosts {:?}",
            segment.kind,
            Vec::from_iter(ends),
            segment.hosts
        );
    }
    for (router, settings) in topology.settings.iter().enumerate() {
        for origination in &settings.cbt.originations {
            let _ = write!(text, "\nr{router} {origination:?}");
        }
    }
    text
}
