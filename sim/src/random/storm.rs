//! A spell of churn and faults, some close enough together to race.

use std::net::Ipv4Addr;
use std::time::Duration;

use fastrand::Rng;
use pith_controlplane::igmp::Filter;

use crate::{Cut, End, Failure, HostId, Sim, Weather};

const EVENTS: usize = 60;
/// The longest that unicast routing takes to converge.
const CONVERGENCE: [Duration; 3] =
    [Duration::from_millis(20), Duration::from_secs(1), Duration::from_secs(10)];

pub fn weather(rng: &mut Rng) -> Weather {
    let jitter = Duration::from_millis([0, 2, 20][rng.usize(..3)]);
    Weather { loss: [0.0, 0.0, 0.01, 0.03, 0.1][rng.usize(..5)], jitter }
}

/// Some of its cuts and crashes are still there afterwards.
pub fn blow(
    sim: &mut Sim,
    rng: &mut Rng,
    senders: &[HostId],
    groups: &[Ipv4Addr],
) -> Result<(), Failure> {
    sim.weather = weather(rng);
    for _ in 0..EVENTS {
        if rng.u8(..3) == 0 {
            fault(sim, rng);
            sim.reroute(CONVERGENCE[rng.usize(..CONVERGENCE.len())]);
        } else {
            churn(sim, rng, senders, groups);
        }
        let longest = Duration::from_millis([5, 500, 10_000, 40_000][rng.usize(..4)]);
        sim.run(longest.mul_f64(rng.f64()))?;
    }
    Ok(())
}

fn churn(sim: &mut Sim, rng: &mut Rng, senders: &[HostId], groups: &[Ipv4Addr]) {
    let (host, group) = (rng.usize(..sim.hosts.len()), groups[rng.usize(..groups.len())]);
    let source = vec![sim.topology.host_address(senders[rng.usize(..senders.len())])];
    match rng.u8(..10) {
        0..3 => sim.leave(host, group),
        3 => sim.set_filter(host, group, Some(Filter::Include(source))),
        _ if sim.topology.settings[0].igmp.ssm_range.contains(&group) => {
            sim.set_filter(host, group, Some(Filter::Include(source)));
        }
        4 => sim.set_filter(host, group, Some(Filter::Exclude(source))),
        _ => sim.join(host, group),
    }
}

fn fault(sim: &mut Sim, rng: &mut Rng) {
    let router = rng.usize(..sim.nodes.len());
    let ends: Vec<End> = sim.topology.ends_of(router).collect();
    let end = ends[rng.usize(..ends.len())];
    let cut = rng.choice(sim.cuts.keys().copied());
    let dead = rng
        .choice(Vec::from_iter((0..sim.nodes.len()).filter(|router| sim.nodes[*router].is_none())));
    match (rng.u8(..20), cut, dead) {
        (0..6, Some(cut), _) => sim.cut(cut, None),
        (6..11, _, Some(dead)) => sim.start(dead),
        (11..14, ..) => sim.cut(end, Some(Cut::Carrier)),
        (14, ..) => sim.cut(end, Some(Cut::Silent)),
        (15, ..) => sim.crash(router),
        (16, ..) => sim.stop(router),
        (17, ..) => {
            sim.crash(router);
            sim.start(router);
        }
        _ => sim.topology.set_cost(end, rng.u32(1..=60)),
    }
}
