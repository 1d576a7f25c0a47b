//! Joining, keeping and leaving, along a line:
//!
//! ```text
//! a -s2- r0 -s0- r1 (core) -s1- r2 -s3- b
//!                 |
//!                 s4 - c
//! ```

use pith_controlplane::cbt::scope::Groups;
use pith_sim::Kind;

use super::*;

const A: HostId = 0;
const B: HostId = 1;
const C: HostId = 2;

fn wiring(version: Version, kind: Kind) -> Topology {
    let mut topology = Topology::new(3, version);
    topology.connect(kind, &[0, 1]);
    topology.connect(kind, &[1, 2]);
    [0, 2, 1].into_iter().for_each(|router| _ = topology.add_stub(router));
    topology
}

fn line(version: Version, core: RouterId) -> Sim {
    start(wiring(version, Kind::Lan), core, &[A, B])
}

#[test]
fn a_tree_forms_carries_both_ways_and_goes() {
    for version in VERSIONS {
        for kind in [Kind::Lan, Kind::PointToPoint, Kind::NoMulticast] {
            let mut sim = start(wiring(version, kind), 1, &[A, B]);
            sim.join(A, G);
            sim.join(B, G);
            sim.pass(0.01);
            assert_eq!(sim.branch(0), branch(Some(0), &[2]));
            assert_eq!(sim.branch(1), branch(None, &[0, 1]));
            assert_eq!(
                [sim.received(A, B, G), sim.received(B, A, G), sim.received(A, C, G)],
                [1, 1, 0]
            );
            sim.pass(1000.0);
            assert_eq!(sim.counter(0, "cbt_parent_lost"), Some(0));
            sim.check_delivery(&[A, B, C], G).unwrap();
            sim.leave(A, G);
            sim.leave(B, G);
            sim.pass(8.0);
            sim.check_empty().unwrap();
        }
    }
}

#[test]
fn a_sender_that_is_no_member_needs_no_state() {
    for version in VERSIONS {
        let mut sim = line(version, 1);
        sim.join(B, G);
        sim.pass(0.01);
        assert_eq!(
            [sim.received(A, B, G), sim.received(C, B, G), sim.received(A, B, G2)],
            [1, 1, 0]
        );
        assert_eq!(sim.counter(0, "trees"), Some(0));
    }
}

#[test]
fn only_leaves_need_to_know_the_core() {
    let mut sim = line(Version::V2, 2);
    for router in [1, 2] {
        sim.topology.settings[router].cbt.cores.clear();
        sim.crash(router);
        sim.start(router);
    }
    sim.reroute(Duration::ZERO);
    sim.join(A, G);
    sim.pass(10.0);
    assert_eq!([sim.received(B, A, G), sim.received(C, A, G)], [1, 1]);
}

#[test]
fn only_the_originator_retransmits_and_it_backs_off() {
    let mut sim = line(Version::V2, 2);
    lose(&mut sim, 2, is_ack);
    sim.join(A, G);
    sim.pass(66.0);
    assert_eq!(
        gaps(&sim.sent(0, is_join)),
        [5.0, 5.0, 5.0, 5.0, 5.0, 5.0, 5.0, 10.0, 5.0, 5.0, 5.0]
    );
    assert_eq!(sim.counter(0, "cbt_join_timed_out"), Some(3));
    assert_eq!(sim.states(1)[0].state, "joining");
    sim.crash(0);
    sim.clear_log();
    sim.pass(8.0);
    assert_eq!((sim.states(1), sim.sent(1, is_join).len()), (vec![], 0));
}

#[test]
fn a_quit_goes_three_times_unless_the_group_is_joined_again() {
    let mut sim = line(Version::V2, 1);
    for rejoin in [false, true] {
        sim.join(A, G);
        sim.pass(2.0);
        sim.clear_log();
        sim.leave(A, G);
        sim.pass(4.0);
        if rejoin {
            sim.join(A, G);
        }
        sim.pass(20.0);
        assert_eq!(gaps(&sim.sent(0, is_quit)), if rejoin { vec![] } else { vec![3.0, 3.0] });
        assert_eq!(sim.received(C, A, G), u32::from(rejoin));
    }
}

#[test]
fn an_unanswered_echo_is_retried_and_then_the_parent_is_given_up() {
    for (version, retries, lost_after) in [(Version::V2, 3, 70.0), (Version::V3, 3, 78.0)] {
        let mut sim = line(version, 2);
        sim.join(A, G);
        sim.pass(1.0);
        sim.crash(2);
        sim.pass(lost_after - 1.5);
        let upstream = |sent: &Sent| sent.packet.port.unwrap().0 == 1;
        let requests: Vec<Sent> = sim.sent(1, is_request).into_iter().filter(upstream).collect();
        assert_eq!(gaps(&requests), vec![3.0; retries]);
        assert_eq!(sim.states(0)[0].state, "on-tree");
        sim.pass(1.5);
        assert_eq!(sim.states(0)[0].state, "joining");
        assert!(!sim.sent(1, is_flush).is_empty());
    }
}

#[test]
fn a_child_that_falls_silent_expires() {
    for version in VERSIONS {
        let mut sim = line(version, 1);
        sim.join(A, G);
        sim.pass(1.0);
        sim.crash(0);
        sim.pass(75.0);
        assert_eq!(sim.branch(1), branch(None, &[0]));
        sim.pass(30.0);
        assert_eq!((sim.states(1), sim.counter(1, "cbt_child_expired")), (vec![], Some(1)));
    }
}

#[test]
fn a_group_whose_quits_were_all_lost_still_goes() {
    for version in VERSIONS {
        let mut sim = line(version, 1);
        sim.join(A, G);
        sim.join(A, G2);
        sim.pass(200.0);
        lose(&mut sim, 0, is_quit);
        sim.leave(A, G);
        sim.pass(15.0);
        assert_eq!(sim.states(1).len(), 2);
        sim.tamper.packet = None;
        sim.pass(80.0);
        assert_eq!(
            sim.states(1).iter().map(|state| &state.group).collect::<Vec<_>>(),
            [&G2.to_string()]
        );
    }
}

#[test]
fn a_restarted_parent_has_its_children_back_as_soon_as_it_is_elected() {
    for version in VERSIONS {
        let mut sim = line(version, 1);
        sim.join(A, G);
        sim.join(B, G);
        sim.pass(1.0);
        sim.crash(1);
        sim.start(1);
        sim.pass(6.1);
        assert_eq!(sim.received(A, B, G), 1);
    }
}

#[test]
fn a_version_2_wildcard_joins_every_group_of_its_core() {
    let mut topology = wiring(Version::V2, Kind::Lan);
    let outside = topology.connect(Kind::Lan, &[0]);
    let border = topology.add_host(outside);
    let mut sim = start(topology, 1, &[B]);
    let all = Scope::any_source(Groups::Core(Topology::loopback(1)));
    sim.say(border, None, &join_of(&sim, border, 1, all, Options::default()));
    sim.pass(0.01);
    assert_eq!(
        [sim.received(B, border, G), sim.received(A, border, G2), sim.received(B, A, G)],
        [1, 1, 0]
    );
    sim.say(border, None, &Message::Quit(list_of(&sim, border, &[all])));
    sim.pass(40.0);
    sim.check_empty().unwrap();
}

#[test]
fn the_other_version_is_counted_and_named() {
    let mut topology = wiring(Version::V2, Kind::Lan);
    topology.settings[0].cbt.version = Version::V3;
    let mut sim = start(topology, 1, &[]);
    sim.join(A, G);
    sim.pass(1.0);
    assert_eq!(sim.states(1), []);
    assert!(sim.counter(1, "cbt_wrong_version").unwrap() > 0);
    let neighbor = &sim.router(1).unwrap().neighbors(Default::default())[0];
    assert_eq!((neighbor.version, neighbor.version_mismatch), (Some(3), true));
}
