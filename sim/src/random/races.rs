//! A long spell of changes in which no packet is lost and nobody dies unannounced.
//!
//! A storm's losses excuse most loops, and so hide those that come of packets overtaking each other.

use std::net::Ipv4Addr;
use std::time::Duration;

use fastrand::Rng;

use super::storm::{churn, reroute};
use crate::{Cut, End, Failure, HostId, Kind, Sim, Weather};

const EVENTS: usize = 200;
const WEATHER: Weather = Weather { loss: 0.0, jitter: Duration::from_millis(20) };

pub fn blow(
    sim: &mut Sim,
    rng: &mut Rng,
    senders: &[HostId],
    groups: &[Ipv4Addr],
) -> Result<(), Failure> {
    sim.weather = WEATHER;
    for _ in 0..EVENTS {
        if rng.bool() {
            change(sim, rng);
            reroute(sim, rng);
        } else {
            churn(sim, rng, senders, groups);
        }
        let longest = Duration::from_millis([5, 50, 500, 10_000][rng.usize(..4)]);
        sim.run(longest.mul_f64(rng.f64()))?;
    }
    Ok(())
}

/// Stops or starts a router, cuts or repairs a link whose two ends both notice, or changes a cost.
fn change(sim: &mut Sim, rng: &mut Rng) {
    let router = rng.usize(..sim.nodes.len());
    let ends: Vec<End> = sim.topology.ends_of(router).collect();
    let end = ends[rng.usize(..ends.len())];
    let kind = sim.topology.segments[sim.topology.segment(end)].kind;
    let stopped = sim.nodes.iter().position(Option::is_none);
    match (rng.u8(..10), stopped) {
        (0..3, Some(stopped)) => sim.start(stopped),
        (0..2, None) => sim.stop(router),
        _ if kind == Kind::PointToPoint => {
            sim.cut(end, sim.has_carrier(end).then_some(Cut::Carrier));
        }
        _ => sim.topology.set_cost(end, rng.u32(1..=60)),
    }
}
