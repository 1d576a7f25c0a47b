//! Scenarios with PIM: alone, or joined to a CBT domain by one or two border routers.
//!
//! PIM's trees may loop while unicast routes disagree, so they are checked once settled. Then each
//! stream arrives exactly once, and a new source's first datagram at least once.

use std::net::Ipv4Addr;
use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;
use pith_controlplane::settings::{Core, Routing, Version};
use pith_controlplane::{bootstrap, pim};

use super::network::{self, GROUPS};
use super::{STORMS, leave_all, settle, storm};
use crate::{Failure, HostId, Kind, RouterId, Sim, Topology};

/// The last is source-specific.
pub const PIM_GROUPS: [Ipv4Addr; 3] = [GROUPS[0], GROUPS[3], Ipv4Addr::new(232, 1, 1, 1)];
const STREAMING_HOSTS: usize = 3;
/// What a border router's links cost. No route between outsiders then leads through CBT, not even
/// from one border router to a LAN of the other.
const OUTSIDE_COST: u32 = 1000;
const INSIDE_COST: u32 = 5000;

pub struct Plan {
    pub topology: Topology,
    senders: Vec<HostId>,
    borders: Range<RouterId>,
}

impl Plan {
    /// The PIM routers come first, then those of CBT, then the border routers.
    pub fn new(rng: &mut Rng, version: Version, has_border: bool) -> Self {
        let outside = 0..if rng.u8(..10) == 0 { rng.usize(9..=25) } else { rng.usize(3..=8) };
        let inside = outside.end..outside.end + if has_border { rng.usize(2..=6) } else { 0 };
        let borders = inside.end..inside.end + if has_border { rng.usize(1..=2) } else { 0 };
        let mut topology = Topology::new(borders.end, version);
        network::wire(&mut topology, rng, outside.clone(), Kind::Lan);
        for router in borders.clone() {
            let count = rng.usize(1..=2);
            let peers = [vec![router], rng.choose_multiple(outside.clone(), count)].concat();
            topology.connect(Kind::Lan, &peers);
        }
        (0..topology.segments.len()).for_each(|segment| topology.speak_pim(segment));
        if has_border {
            network::wire(&mut topology, rng, inside.clone(), Kind::NoMulticast);
            let mut shared = Vec::from_iter(borders.clone().chain([rng.usize(inside.clone())]));
            rng.shuffle(&mut shared);
            topology.connect(Kind::Lan, &shared);
            forbid_transit(&mut topology, borders.clone());
            topology.share_core(borders.clone().collect());
        }
        for side in [outside.clone(), inside].into_iter().filter(|side| !side.is_empty()) {
            network::add_hosts(&mut topology, rng, side);
        }
        configure(&mut topology, rng, outside, borders.clone());
        let senders = rng.choose_multiple(0..topology.hosts.len(), STREAMING_HOSTS);
        Self { topology, senders, borders }
    }

    pub fn play(&self, sim: &mut Sim, rng: &mut Rng) -> Result<(), Failure> {
        for group in PIM_GROUPS {
            self.senders.iter().for_each(|host| sim.stream(*host, group));
        }
        let quiet = (0..sim.hosts.len()).filter(|host| !self.senders.contains(host));
        let quiet = Vec::from_iter(quiet);
        for _ in 0..STORMS {
            storm::blow(sim, rng, &self.senders, &PIM_GROUPS)?;
            if !self.borders.is_empty() {
                self.mend(sim, rng);
            }
            settle(sim)?;
            for group in PIM_GROUPS {
                sim.check_delivery(&self.senders, group)?;
                sim.check_first_datagrams(&quiet, group)?;
            }
            storm::restart_in_calm(sim, rng, |sim| {
                PIM_GROUPS
                    .into_iter()
                    .try_for_each(|group| sim.check_delivery(&self.senders, group))
            })?;
        }
        sim.stop_streams();
        leave_all(sim, rng, &PIM_GROUPS)?;
        settle(sim)?;
        sim.check_empty()
    }

    /// A border needs both domains whole, and its costs as they were.
    /// Of two border routers, one may die for good.
    fn mend(&self, sim: &mut Sim, rng: &mut Rng) {
        Vec::from_iter(sim.cuts.keys().copied()).into_iter().for_each(|end| sim.cut(end, None));
        (0..sim.nodes.len()).for_each(|router| sim.start(router));
        forbid_transit(&mut sim.topology, self.borders.clone());
        if self.borders.len() > 1 && rng.bool() {
            sim.crash(rng.usize(self.borders.clone()));
        }
        sim.reroute(Duration::from_secs(1));
    }
}

fn forbid_transit(topology: &mut Topology, borders: Range<RouterId>) {
    for router in borders {
        for end in topology.ends_of(router) {
            let protocol = topology.settings[router].interfaces[end.port.index()].protocol;
            topology
                .set_cost(end, if protocol == Routing::Pim { OUTSIDE_COST } else { INSIDE_COST });
        }
    }
}

fn configure(
    topology: &mut Topology,
    rng: &mut Rng,
    outside: Range<RouterId>,
    borders: Range<RouterId>,
) {
    // A lone border router may be an RP too.
    let able = Vec::from_iter(outside.chain(borders.clone().filter(|_| borders.len() == 1)));
    let mut two = || [(); 2].map(|()| Topology::loopback(able[rng.usize(..able.len())]));
    let (rps, bsrs, learned) = (two(), two(), rng.u8(..4) == 0);
    let speakers =
        topology.settings.iter_mut().enumerate().filter(|(_, it)| it.speaks(Routing::Pim));
    for (router, settings) in speakers {
        let own =
            |among: [Ipv4Addr; 2]| among.into_iter().find(|it| *it == Topology::loopback(router));
        if learned {
            let (candidate_bsr, candidate_core) = (own(bsrs), own(rps));
            settings.pim.bootstrap =
                Some(bootstrap::Settings { candidate_bsr, candidate_core, ..Default::default() });
        } else {
            let range = |(group, address)| Core { groups: network::prefix(group, 16), address };
            settings.pim.rps = PIM_GROUPS.into_iter().zip(rps).map(range).collect();
        }
        if rng.u8(..4) == 0 {
            settings.pim.spt_switch = pim::SptSwitch::Never;
        }
        settings.interfaces.iter_mut().for_each(|interface| interface.dr_priority = rng.u32(..3));
    }
}
