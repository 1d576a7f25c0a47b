//! A spell of churn and faults, some close enough together to race.

use std::net::Ipv4Addr;
use std::time::Duration;

use fastrand::Rng;
use pith_controlplane::igmp::Filter;

use crate::{Cut, End, Failure, HostId, Sim, Weather};

const EVENTS: usize = 60;
const RESTARTS_IN_CALM: usize = 6;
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
            reroute(sim, rng);
        } else {
            churn(sim, rng, senders, groups);
        }
        if sim.restarts && rng.u8(..4) == 0 {
            restart(sim, rng)?;
        }
        let longest = Duration::from_millis([5, 500, 10_000, 40_000][rng.usize(..4)]);
        sim.run(longest.mul_f64(rng.f64()))?;
    }
    Ok(())
}

/// If the scenario has restarts, makes some. `check` must hold throughout, and for as long afterwards
/// as any recovered timer runs.
pub fn restart_in_calm(
    sim: &mut Sim,
    rng: &mut Rng,
    check: impl Fn(&Sim) -> Result<(), Failure>,
) -> Result<(), Failure> {
    if !sim.restarts {
        return Ok(());
    }
    for _ in 0..RESTARTS_IN_CALM {
        restart(sim, rng)?;
        check(sim)?;
    }
    [0.0003, 0.001, 0.1, 1.0, 2.0, 2.0, 3.0, 10.0, 20.0, 45.0, 15.0, 60.0, 120.0]
        .into_iter()
        .try_for_each(|seconds| sim.run(Duration::from_secs_f64(seconds)).and_then(|()| check(sim)))
}

/// Reloads a router's unchanged settings, or kills its control plane for up to half a second.
fn restart(sim: &mut Sim, rng: &mut Rng) -> Result<(), Failure> {
    let router = rng.usize(..sim.nodes.len());
    if rng.u8(..4) == 0 {
        sim.reload(router);
        return Ok(());
    }
    sim.kill_control_plane(router);
    sim.run(Duration::from_millis(rng.u64(..500)))?;
    sim.restart_control_plane(router);
    Ok(())
}

/// Has unicast routing converge, quickly or slowly.
pub fn reroute(sim: &mut Sim, rng: &mut Rng) {
    sim.reroute(CONVERGENCE[rng.usize(..CONVERGENCE.len())]);
}

/// A host joins, leaves or changes its filter.
pub fn churn(sim: &mut Sim, rng: &mut Rng, senders: &[HostId], groups: &[Ipv4Addr]) {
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
