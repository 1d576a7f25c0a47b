//! Failures in a ring, with a tail:
//!
//! ```text
//! top - r0 (core) -s0- r1 -s1- r2 -s4- r4 - bottom
//!        |                     |
//!        +---s3--- r3 ---s2----+   (dearer)
//! ```

use pith_controlplane::{bfd, bootstrap};
use pith_sim::{Cut, Kind};

use super::*;

const TOP: HostId = 0;
const BOTTOM: HostId = 1;

fn wiring(version: Version) -> Topology {
    let mut topology = Topology::new(5, version);
    for pair in [[0, 1], [1, 2], [2, 3], [3, 0], [2, 4]] {
        topology.connect(Kind::PointToPoint, &pair);
    }
    topology.set_cost(topology.end(2, 2).unwrap(), 20);
    [0, 4].into_iter().for_each(|router| _ = topology.add_stub(router));
    topology
}

fn joined(topology: Topology) -> Sim {
    let mut sim = start(topology, 0, &[TOP, BOTTOM]);
    sim.join(BOTTOM, G);
    sim.pass(5.0);
    assert_eq!(sim.branch(2), branch(Some(1), &[4]));
    sim
}

#[test]
fn loss_of_carrier_is_repaired_in_a_few_round_trips() {
    for version in VERSIONS {
        for segment in [0, 1] {
            let mut sim = joined(wiring(version));
            sim.cut(sim.topology.end(1, segment).unwrap(), Some(Cut::Carrier));
            sim.reroute(Duration::ZERO);
            sim.pass(0.01);
            assert_eq!(sim.branch(2), branch(Some(2), &[4]));
            sim.check_delivery(&[TOP, BOTTOM], G).unwrap();
        }
    }
}

#[test]
fn a_rejoin_through_a_former_child_is_held_down_briefly() {
    for version in VERSIONS {
        let mut topology = wiring(version);
        let middle = topology.add_stub(1);
        let mut sim = joined(topology);
        sim.join(middle, G);
        sim.pass(5.0);
        sim.clear_log();
        sim.cut(sim.topology.end(1, 0).unwrap(), Some(Cut::Carrier));
        sim.reroute(Duration::ZERO);
        sim.pass(0.05);
        assert_eq!(sim.received(TOP, middle, G), 1);
        let own = |sent: &Sent| matches!(&sent.message, Some(Message::Join(_, join)) if join.originator == sent.packet.source);
        let rejoin = sim.sent(1, is_join).into_iter().find(own).unwrap();
        assert!(rejoin.at >= sim.sent(1, is_flush)[0].at + Duration::from_millis(40));
    }
}

#[test]
fn a_route_that_merely_changes_leaves_the_branch_alone() {
    for version in VERSIONS {
        let mut sim = joined(wiring(version));
        sim.topology.set_cost(sim.topology.end(2, 2).unwrap(), 1);
        sim.reroute(Duration::ZERO);
        sim.pass(500.0);
        assert_eq!(sim.branch(2), branch(Some(1), &[4]));
        assert_eq!(sim.counter(4, "cbt_parent_lost"), Some(0));
    }
}

#[test]
fn bfd_finds_a_silent_failure() {
    for version in VERSIONS {
        let mut topology = wiring(version);
        let interfaces = topology.settings.iter_mut().flat_map(|settings| &mut settings.interfaces);
        interfaces.for_each(|interface| interface.bfd = Some(bfd::Settings::default()));
        let mut sim = joined(topology);
        sim.crash(1);
        sim.reroute(Duration::ZERO);
        sim.pass(0.35);
        assert_eq!(sim.received(TOP, BOTTOM, G), 1);
    }
}

/// r1 loses the core, and every flush to r2 is lost. It rejoins through r3, which hangs from r2,
/// and has a member on the LAN to r2: a ring in which every echo is answered.
///
/// The second time, siblings on its LANs send so many echo requests that its own routers send none.
#[test]
fn a_probe_breaks_a_ring_that_lost_flushes_have_made() {
    for (version, has_sibling) in VERSIONS.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let mut topology = Topology::new(4, version);
        for pair in [[0, 1], [1, 2], [2, 3], [3, 1], [3, 0]] {
            topology.connect(Kind::Lan, &pair);
        }
        topology.set_cost(topology.end(3, 3).unwrap(), 50);
        topology.set_cost(topology.end(3, 4).unwrap(), 60);
        let (top, bottom) = (topology.add_stub(0), topology.add_stub(3));
        let between = topology.add_host(1);
        let siblings = [1, 2, 3].map(|segment| topology.add_host(segment));
        let mut sim = start(topology, 0, &[]);
        sim.join(bottom, G);
        sim.join(between, G);
        sim.pass(5.0);
        lose(&mut sim, 1, is_flush);
        sim.cut(sim.topology.end(1, 0).unwrap(), Some(Cut::Carrier));
        sim.reroute(Duration::ZERO);
        sim.pass(20.0);
        sim.tamper.packet = None;
        let scopes = Vec::from_iter((version == Version::V3).then_some(Scope::any_source(G)));
        for _ in 0..7 {
            for host in siblings.into_iter().filter(|_| has_sibling) {
                sim.say(host, None, &Message::EchoRequest(list_of(&sim, host, &scopes)));
            }
            sim.pass(10.0);
        }
        assert!((1..4).any(|router| sim.counter(router, "cbt_loop_broken") > Some(0)));
        sim.check_delivery(&[top, bottom, between], G).unwrap();
    }
}

#[test]
fn groups_move_when_their_core_and_the_bootstrap_router_die_together() {
    for version in VERSIONS {
        let mut topology = wiring(version);
        for (router, settings) in topology.settings.iter_mut().enumerate() {
            let candidate = [1, 3].contains(&router).then(|| Topology::loopback(router));
            let priorities = bootstrap::Settings {
                bsr_priority: 9 - router as u8,
                core_priority: router as u8,
                ..Default::default()
            };
            settings.cbt.bootstrap = Some(bootstrap::Settings {
                candidate_bsr: candidate,
                candidate_core: candidate,
                ..priorities
            });
        }
        let mut sim = Sim::new(topology, 1);
        sim.join(BOTTOM, G);
        for core in [1, 3] {
            sim.pass(400.0);
            assert_eq!(sim.states(4)[0].core, Some(Topology::loopback(core)));
            assert_eq!(sim.received(TOP, BOTTOM, G), 1);
            sim.crash(core);
            sim.reroute(Duration::ZERO);
        }
    }
}
