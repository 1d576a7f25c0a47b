//! Shared LANs. Routers 1 and 2 both lead to the core, 1 more cheaply:
//!
//! ```text
//!      +-s0- r1 -+
//! r0 --+         +--+--- s2 ---+----+--- lan host
//! core +-s1- r2 -+  |          |
//!  |                r3         r4
//!  top              |          |
//!                  left      right
//! ```

use pith_controlplane::cbt::wire::ALL_CBT_ROUTERS;
use pith_controlplane::igmp::Filter;
use pith_sim::{Cut, Excuse, Kind};

use super::*;

const LAN: SegmentId = 2;
const TOP: HostId = 0;
const LEFT: HostId = 1;
const RIGHT: HostId = 2;
const ON_LAN: HostId = 3;
const HOSTS: [HostId; 4] = [TOP, LEFT, RIGHT, ON_LAN];

fn lan(version: Version, dr: RouterId) -> Sim {
    let mut topology = Topology::new(5, version);
    topology.connect(Kind::PointToPoint, &[0, 1]);
    topology.connect(Kind::PointToPoint, &[0, 2]);
    topology.connect(Kind::Lan, &[1, 2, 3, 4]);
    topology.set_cost(topology.end(2, 1).unwrap(), 15);
    topology.settings[dr].interfaces.last_mut().unwrap().hello_preference = 5;
    [0, 3, 4].into_iter().for_each(|router| _ = topology.add_stub(router));
    topology.add_host(LAN);
    start(topology, 0, &HOSTS)
}

fn drs(sim: &Sim) -> Vec<RouterId> {
    let is_dr = |router: &RouterId| {
        let interfaces = sim.router(*router).map(|router| router.interfaces()).unwrap_or_default();
        interfaces.iter().any(|interface| interface.name == "s2" && interface.is_dr)
    };
    (1..5).filter(is_dr).collect()
}

fn parents(sim: &Sim) -> Vec<RouterId> {
    let serves = |router: &RouterId| {
        sim.router(*router).is_some_and(|router| {
            router.groups().iter().any(|state| state.children.contains(&"s2".into()))
        })
    };
    (1..5).filter(serves).collect()
}

#[test]
fn whoever_is_dr_the_lan_has_one_parent_and_every_host_one_copy() {
    for version in VERSIONS {
        for (dr, parent) in [(1, 1), (2, 2), (3, 1), (4, 1)] {
            let mut sim = lan(version, dr);
            for host in [RIGHT, LEFT, TOP, ON_LAN] {
                sim.join(host, G);
                sim.pass(0.01);
                sim.check_delivery(&HOSTS, G).unwrap();
            }
            sim.pass(500.0);
            assert_eq!((drs(&sim), parents(&sim)), (vec![dr], vec![parent]));
            sim.check_delivery(&HOSTS, G).unwrap();
        }
    }
}

#[test]
fn the_dr_redirects_by_unicast_and_keeps_no_tree() {
    let mut sim = lan(Version::V2, 3);
    sim.join(RIGHT, G);
    sim.pass(0.01);
    let destinations = |router| {
        Vec::from_iter(sim.sent(router, is_join).iter().map(|sent| sent.packet.destination))
    };
    assert_eq!(destinations(4), [ALL_CBT_ROUTERS]);
    assert_eq!(destinations(3), [sim.topology.address(sim.topology.end(1, LAN).unwrap())]);
    assert_eq!((sim.states(3), sim.states(2)), (vec![], vec![]));
}

#[test]
fn the_dr_reuses_the_upstream_router_after_its_route_has_changed() {
    for version in VERSIONS {
        let mut sim = lan(version, 3);
        sim.join(RIGHT, G);
        sim.pass(1.0);
        sim.topology.set_cost(sim.topology.end(2, 1).unwrap(), 1);
        sim.reroute(Duration::ZERO);
        sim.pass(1.0);
        sim.join(LEFT, G);
        sim.join(LEFT, G2);
        sim.pass(1.0);
        assert_eq!(
            [sim.states(1)[0].group.as_str(), sim.states(2)[0].group.as_str()],
            ["239.1.1.1", "239.1.1.2"]
        );
        assert_eq!((sim.states(1).len(), sim.states(2).len()), (1, 1));
    }
}

#[test]
fn a_sibling_overrides_a_quit_without_losing_a_moment() {
    for version in VERSIONS {
        for dr in [1, 3, 4] {
            let mut sim = lan(version, dr);
            sim.join(LEFT, G);
            sim.join(RIGHT, G);
            sim.pass(2.0);
            sim.leave(LEFT, G);
            for _ in 0..300 {
                sim.pass(0.1);
                assert_eq!(sim.received(TOP, RIGHT, G), 1);
            }
            assert!(
                sim.sent(3, is_quit).iter().all(|quit| quit.packet.destination == ALL_CBT_ROUTERS)
            );
            assert_eq!((sim.states(3), sim.counter(4, "cbt_parent_lost")), (vec![], Some(0)));
        }
    }
}

#[test]
fn a_quit_leaves_members_alone() {
    for version in VERSIONS {
        let mut sim = lan(version, 1);
        sim.join(LEFT, G);
        sim.join(ON_LAN, G);
        sim.pass(2.0);
        sim.leave(LEFT, G);
        sim.pass(30.0);
        assert_eq!(sim.received(TOP, ON_LAN, G), 1);
    }
}

#[test]
fn siblings_suppress_each_others_hellos_and_echoes() {
    for version in VERSIONS {
        let mut sim = lan(version, 1);
        sim.join(LEFT, G);
        sim.pass(20.0);
        sim.join(RIGHT, G);
        sim.pass(630.0);
        assert_eq!(sim.sent(3, is_request).len() + sim.sent(4, is_request).len(), 10);
        assert_eq!(sim.sent(4, |message| matches!(message, Message::Hello(_))).len(), 0);
    }
}

#[test]
fn one_override_suppresses_the_others() {
    let mut sim = lan(Version::V2, 1);
    sim.join(LEFT, G);
    sim.join(RIGHT, G);
    sim.pass(2.0);
    sim.clear_log();
    sim.say(ON_LAN, None, &Message::Quit(list_of(&sim, ON_LAN, &[Scope::any_source(G)])));
    sim.pass(10.0);
    assert_eq!(sim.sent(3, is_join).len() + sim.sent(4, is_join).len(), 1);
    assert_eq!(parents(&sim), [1]);
}

#[test]
fn a_new_dr_takes_over_members_and_senders() {
    for version in VERSIONS {
        let mut sim = lan(version, 2);
        sim.join(ON_LAN, G);
        sim.join(TOP, G2);
        sim.pass(1.0);
        sim.crash(2);
        sim.reroute(Duration::ZERO);
        sim.pass(60.0);
        assert_eq!((drs(&sim), parents(&sim)), (vec![1], vec![1]));
        assert_eq!([sim.received(TOP, ON_LAN, G), sim.received(ON_LAN, TOP, G2)], [1, 1]);
    }
}

#[test]
fn when_two_drs_meet_the_lower_address_stays_and_the_loop_ends() {
    for version in VERSIONS {
        let mut sim = lan(version, 1);
        let end = sim.topology.end(2, LAN).unwrap();
        sim.cut(end, Some(Cut::Silent));
        sim.pass(80.0);
        assert_eq!(drs(&sim), [1, 2]);
        sim.cut(end, None);
        sim.join(ON_LAN, G);
        sim.pass(60.0);
        assert_eq!((drs(&sim), parents(&sim)), (vec![1], vec![1]));
        assert!(!sim.past_loops().is_empty());
        assert!(sim.past_loops().iter().all(|record| record.excuse == Excuse::TwoDrs));
        sim.check_delivery(&HOSTS, G).unwrap();
    }
}

/// The DR, r3, has passed a join to r1, which waits for the core's ack.
fn with_waiting_join(version: Version) -> Sim {
    let mut sim = lan(version, 3);
    sim.join(TOP, G);
    lose(&mut sim, 0, is_ack);
    sim.join(LEFT, G);
    sim.pass(0.01);
    assert_eq!(sim.states(1)[0].state, "joining");
    sim
}

#[test]
fn an_echo_reply_from_before_a_flush_does_not_free_a_lan_that_is_promised() {
    for version in VERSIONS {
        let mut sim = with_waiting_join(version);
        let dr = sim.topology.address(sim.topology.end(3, LAN).unwrap());
        let list = list_of(&sim, ON_LAN, &[Scope::any_source(G)]);
        sim.say(ON_LAN, Some(dr), &Message::EchoReply(list.clone()));
        sim.say(ON_LAN, Some(dr), &Message::Flush(list));
        sim.pass(0.01);
        assert_eq!(sim.received(ON_LAN, TOP, G), 0, "the DR tunnels what r1 may take at any time");
        sim.join(RIGHT, G);
        sim.pass(0.01);
        let passed_to = Vec::from_iter(sim.sent(3, is_join).iter().map(|it| it.packet.destination));
        assert_eq!(passed_to, [sim.topology.address(sim.topology.end(1, LAN).unwrap()); 2]);
    }
}

#[test]
fn a_join_stops_waiting_when_the_dr_that_passed_it_stops_or_restarts() {
    for (version, is_clean) in VERSIONS.into_iter().flat_map(|it| [(it, true), (it, false)]) {
        let mut sim = with_waiting_join(version);
        if is_clean {
            sim.stop(3);
        } else {
            sim.crash(3);
            sim.start(3);
        }
        sim.pass(0.01);
        assert_eq!(sim.states(1), []);
    }
}

#[test]
fn a_restarted_dr_does_not_flush_its_own_joins() {
    for version in VERSIONS {
        let mut sim = with_waiting_join(version);
        sim.crash(3);
        sim.start(3);
        sim.reroute(Duration::ZERO);
        sim.pass(0.5);
        sim.join(ON_LAN, G2);
        sim.pass(3.0);
        assert_eq!(drs(&sim), [3]);
        assert!(sim.states(1).iter().any(|state| state.group == G2.to_string()));
    }
}

/// Where the DR itself hangs from the LAN, it is a link of the tree, and no filter applies to that.
#[test]
fn a_members_filter_holds_on_a_lan_whose_dr_is_its_upstream_router() {
    for version in VERSIONS {
        for (dr, copies) in [(1, 0), (2, 0), (3, 1)] {
            let mut sim = lan(version, dr);
            sim.set_filter(ON_LAN, G, Some(Filter::Exclude(vec![sim.topology.host_address(TOP)])));
            sim.pass(5.0);
            assert_eq!(sim.received(TOP, ON_LAN, G), copies);
        }
    }
}

/// The DR's cheapest way to the core leads through the router whose join it is handling.
#[test]
fn a_join_gets_through_when_the_drs_route_leads_back_to_its_sender() {
    for version in VERSIONS {
        let mut topology = Topology::new(3, version);
        let shared = topology.connect(Kind::Lan, &[2, 1, 0]);
        topology.connect(Kind::PointToPoint, &[2, 1]);
        topology.set_cost(topology.end(2, shared).unwrap(), 100);
        let (top, member) = (topology.add_stub(0), topology.add_stub(2));
        let mut sim = start(topology, 0, &[top]);
        sim.join(member, G);
        sim.pass(20.0);
        assert_eq!(sim.received(top, member, G), 1);
    }
}
