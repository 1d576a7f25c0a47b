//! Restarts, reloads, policy and limits, on a chain whose last link is a LAN with a host on it:
//!
//! ```text
//! top - r0 (core) -s0- r1 -s1- r2 --+-- s2 --+-- r3 - bottom
//!                       |           |
//!                     middle       near
//! ```

use pith_controlplane::policy::PortPolicy;
use pith_controlplane::settings::Interface;
use pith_controlplane::settings::{CbtTimers, Origination, OriginationKind, StaticRoute};
use pith_ipc::{Allowed, PortId};
use pith_sim::Kind;

use super::*;

const TOP: HostId = 0;
const MIDDLE: HostId = 1;
const BOTTOM: HostId = 2;
const NEAR: HostId = 3;
const HOSTS: [HostId; 4] = [TOP, MIDDLE, BOTTOM, NEAR];
const LAN: SegmentId = 2;

fn chain(version: Version) -> Sim {
    let mut topology = Topology::new(4, version);
    topology.connect(Kind::PointToPoint, &[0, 1]);
    topology.connect(Kind::NoMulticast, &[1, 2]);
    topology.connect(Kind::Lan, &[2, 3]);
    [0, 1, 3].into_iter().for_each(|router| _ = topology.add_stub(router));
    topology.add_host(LAN);
    let mut sim = start(topology, 0, &HOSTS);
    sim.join(BOTTOM, G);
    sim.pass(5.0);
    sim.clear_log();
    sim
}

fn port(sim: &Sim, router: RouterId, segment: SegmentId) -> PortId {
    sim.topology.end(router, segment).unwrap().port
}

fn police(sim: &mut Sim, router: RouterId, segment: SegmentId, edit: impl FnOnce(&mut PortPolicy)) {
    let port = port(sim, router, segment);
    sim.edit_policy(router, |policy| edit(&mut policy.ports[port.index()]));
}

/// Lets time pass, in which every datagram of `G` must arrive once and no branch may be broken.
#[track_caller]
fn flows_for(sim: &mut Sim, seconds: u32) {
    for _ in 0..seconds * 10 {
        sim.check_delivery(&HOSTS, G).unwrap();
        sim.pass(0.1);
    }
    for router in 0..4 {
        assert_eq!(sim.counter(router, "cbt_parent_lost"), Some(0), "r{router}");
    }
}

/// The host on the LAN asks r2 for a state, as another router would.
fn ask(sim: &mut Sim, scope: Scope, core: RouterId) {
    sim.say(NEAR, None, &join_of(sim, NEAR, core, scope, Options::default()));
    sim.pass(0.01);
}

fn group(number: u8) -> Scope {
    Scope::any_source(Ipv4Addr::new(239, 9, 0, number))
}

#[test]
fn any_control_plane_can_be_killed_and_nobody_notices() {
    for (version, victim) in VERSIONS.into_iter().flat_map(|it| (0..4).map(move |id| (it, id))) {
        let mut sim = chain(version);
        sim.join(NEAR, G);
        sim.pass(1.0);
        let before = (sim.states(victim), sim.entries(victim));
        sim.kill_control_plane(victim);
        flows_for(&mut sim, 2);
        sim.restart_control_plane(victim);
        assert_eq!((sim.states(victim), sim.entries(victim)), before);
        flows_for(&mut sim, 300);
        for kind in [is_flush, is_join, is_quit] {
            assert!(
                (0..4).all(|router| sim.sent(router, kind).is_empty()),
                "{version:?} r{victim}"
            );
        }
    }
}

#[test]
fn what_went_while_a_control_plane_was_away_is_swept_and_leaves_no_record() {
    for version in VERSIONS {
        let mut sim = chain(version);
        let with_tree = sim.records(2);
        sim.kill_control_plane(2);
        sim.crash(3);
        sim.pass(1.0);
        sim.restart_control_plane(2);
        assert_eq!(sim.states(2).len(), 1);
        sim.pass(200.0);
        sim.check_empty().unwrap();
        // The tree's, and that of its parent's link.
        assert_eq!(sim.records(2), with_tree - 2);
    }
}

#[test]
fn a_reload_of_the_same_file_sends_nothing() {
    for version in VERSIONS {
        let mut sim = chain(version);
        (0..4).for_each(|router| sim.reload(router));
        assert_eq!(sim.log.as_ref().unwrap().len(), 0);
    }
}

#[test]
fn new_timers_apply_at_once_and_expire_nothing() {
    for version in VERSIONS {
        let mut sim = chain(version);
        sim.pass(50.0);
        let given = |name: &str| (name == "echo_interval").then_some(Duration::from_secs(4));
        for router in 0..4 {
            sim.topology.settings[router].cbt.timers = CbtTimers::new(version, None, given);
            sim.reload(router);
            sim.pass(1.0);
        }
        sim.clear_log();
        flows_for(&mut sim, 41);
        assert!((9..=11).contains(&sim.sent(1, is_request).len()));
    }
}

#[test]
fn a_new_core_takes_its_groups_in_whatever_order_routers_reload_and_no_others() {
    for order in [[0, 1, 2, 3], [3, 2, 1, 0], [1, 3, 0, 2]] {
        for version in VERSIONS {
            let mut sim = chain(version);
            [TOP, BOTTOM].into_iter().for_each(|host| sim.join(host, G2));
            sim.topology.set_core(G2.into(), 2);
            sim.reroute(Duration::ZERO);
            for router in order {
                sim.pass(2.0);
                sim.reload(router);
                sim.check_delivery(&HOSTS, G).unwrap();
            }
            sim.pass(30.0);
            let core = |state: Group| (state.group == G2.to_string()).then_some(state.core);
            let cores = (0..4).flat_map(|router| sim.states(router)).filter_map(core);
            assert_eq!(Vec::from_iter(cores), [Some(Topology::loopback(2)); 4]);
            [G, G2].into_iter().for_each(|group| sim.check_delivery(&HOSTS, group).unwrap());
        }
    }
}

#[test]
fn a_tree_goes_with_its_core_and_returns_with_it() {
    for version in VERSIONS {
        let mut sim = chain(version);
        let cores = std::mem::take(&mut sim.topology.settings[3].cbt.cores);
        sim.reload(3);
        sim.pass(20.0);
        assert_eq!((sim.states(3)[0].state.as_str(), sim.received(TOP, BOTTOM, G)), ("no-core", 0));
        sim.topology.settings[3].cbt.cores = cores;
        sim.reload(3);
        sim.pass(0.1);
        assert_eq!(sim.received(TOP, BOTTOM, G), 1);
    }
}

#[test]
fn static_routes_and_originations_come_and_go() {
    let mut sim = chain(Version::V3);
    let stub = port(&sim, 1, sim.topology.host_segment(MIDDLE));
    let (group, source) = (G2.into(), Ipv4Net::default());
    let route = StaticRoute { group, source, from: stub, to: vec![port(&sim, 1, 0)] };
    let kind = OriginationKind::Join;
    let join = Origination { kind, groups: Some(group), source, core: None, port: Some(stub) };
    let idle = sim.entries(1);
    for present in [true, false] {
        sim.topology.settings[1].static_routes = Vec::from_iter(present.then(|| route.clone()));
        sim.reload(1);
        assert_eq!(sim.entries(1), idle + usize::from(present));
    }
    for present in [true, false] {
        sim.topology.settings[1].cbt.originations = Vec::from_iter(present.then_some(join));
        sim.reload(1);
        flows_for(&mut sim, 1);
        assert_eq!(sim.received(TOP, MIDDLE, G2), u32::from(present));
    }
}

#[test]
fn a_removed_interface_says_goodbye_and_the_others_carry_on() {
    for version in VERSIONS {
        let mut sim = chain(version);
        sim.join(MIDDLE, G);
        let down = port(&sim, 1, 1);
        sim.topology.settings[1].interfaces[down.index()] = Interface::vacant();
        sim.reload(1);
        sim.pass(0.01);
        assert_eq!(sim.states(2)[0].state, "joining");
        assert_eq!([MIDDLE, BOTTOM].map(|host| sim.received(TOP, host, G)), [1, 0]);
    }
}

#[test]
fn a_forbidden_join_is_flushed_and_then_refused_and_others_stay() {
    for version in VERSIONS {
        let mut sim = chain(version);
        sim.join(BOTTOM, G2);
        sim.pass(1.0);
        police(&mut sim, 2, LAN, |it| it.join = Allowed::Only(vec![G.into()]));
        sim.pass(10.0);
        assert_eq!([G, G2].map(|group| sim.received(TOP, BOTTOM, group)), [1, 0]);
        assert!(sim.counter(2, "cbt_refused_by_policy") > Some(0));
        police(&mut sim, 2, LAN, |it| it.join = Allowed::Any);
        sim.pass(6.0);
        assert_eq!(sim.received(TOP, BOTTOM, G2), 1);
    }
}

#[test]
fn a_core_takes_tunnels_only_from_the_allowed_routers() {
    let mut sim = chain(Version::V2);
    sim.join(TOP, G2);
    sim.pass(1.0);
    let r1 = sim.topology.address(sim.topology.end(1, 0).unwrap());
    sim.edit_policy(0, |policy| policy.encapsulators = Allowed::Only(vec![r1.into()]));
    assert_eq!([MIDDLE, BOTTOM].map(|sender| sim.received(sender, TOP, G2)), [1, 0]);
}

#[test]
fn no_join_goes_up_across_a_boundary() {
    for version in VERSIONS {
        let mut sim = chain(version);
        police(&mut sim, 2, 1, |it| it.guard.boundary = vec![G.into()]);
        sim.join(BOTTOM, G2);
        sim.pass(30.0);
        assert_eq!(Vec::from_iter(sim.states(1).into_iter().map(|it| it.group)), [G2.to_string()]);
    }
}

#[test]
fn a_router_that_is_not_listed_or_speaks_from_a_hosts_only_port_changes_nothing() {
    let mut sim = chain(Version::V2);
    let r3 = sim.topology.address(sim.topology.end(3, LAN).unwrap());
    police(&mut sim, 2, LAN, |it| it.neighbors = Allowed::Only(vec![r3.into()]));
    ask(&mut sim, group(1), 0);
    assert_eq!((sim.states(2).len(), sim.counter(2, "policy_not_a_neighbor")), (1, Some(1)));

    let r1 = sim.topology.address(sim.topology.end(1, sim.topology.host_segment(MIDDLE)).unwrap());
    for to in [None, Some(r1)] {
        sim.say(MIDDLE, to, &join_of(&sim, MIDDLE, 0, group(1), Options::default()));
    }
    flows_for(&mut sim, 200);
    let refused = ["cbt_wrong_interface", "policy_hosts_only"].map(|name| sim.counter(1, name));
    assert_eq!((sim.states(1).len(), refused), (1, [Some(2), Some(1)]));
}

#[test]
fn past_a_limit_a_join_is_refused_and_other_ports_are_unharmed() {
    for version in VERSIONS {
        let mut sim = chain(version);
        police(&mut sim, 2, LAN, |it| it.limits.groups = Some(3));
        (0..5).for_each(|number| ask(&mut sim, group(number), 0));
        assert_eq!((sim.states(2).len(), sim.counter(2, "cbt_too_many_trees")), (3, Some(3)));
        sim.join(MIDDLE, G2);
        flows_for(&mut sim, 1);
        assert_eq!(sim.received(TOP, MIDDLE, G2), 1);
        // Room returns as the joins expire.
        flows_for(&mut sim, 400);
        sim.join(BOTTOM, G2);
        sim.pass(0.1);
        assert_eq!(sim.received(TOP, BOTTOM, G2), 1);
    }
}

#[test]
fn sources_pending_joins_and_neighbors_have_limits_too() {
    let mut sim = chain(Version::V3);
    police(&mut sim, 2, LAN, |it| {
        (it.limits.sources, it.limits.pending_joins) = (Some(2), Some(2))
    });
    for host in 1..=3 {
        ask(&mut sim, Scope { source: Ipv4Addr::new(10, 9, 9, host).into(), ..group(0) }, 0);
    }
    assert_eq!((sim.states(2).len(), sim.counter(2, "cbt_too_many_trees")), (3, Some(1)));
    // No route leads to r1's address, so these wait.
    (1..=3).for_each(|number| ask(&mut sim, group(number), 1));
    assert_eq!(sim.counter(2, "cbt_too_many_pending_joins"), Some(1));

    let mut sim = chain(Version::V3);
    police(&mut sim, 2, LAN, |it| it.limits.neighbors = 1);
    ask(&mut sim, group(1), 0);
    assert_eq!((sim.states(2).len(), sim.counter(2, "cbt_too_many_neighbors")), (1, Some(2)));
    flows_for(&mut sim, 1);
}

#[test]
fn a_restart_that_outlasts_bfd_is_repaired_at_once() {
    for (version, victim) in VERSIONS.into_iter().flat_map(|it| (0..4).map(move |id| (it, id))) {
        let mut topology = chain(version).topology;
        let interfaces = topology.settings.iter_mut().flat_map(|it| &mut it.interfaces);
        interfaces.for_each(|interface| interface.bfd = Some(Default::default()));
        let mut sim = Sim::new(topology, 1);
        sim.join(BOTTOM, G);
        sim.pass(30.0);
        sim.kill_control_plane(victim);
        sim.pass(1.0);
        sim.restart_control_plane(victim);
        sim.pass(8.0);
        assert_eq!(sim.received(TOP, BOTTOM, G), 1, "{version:?} r{victim}");
    }
}

#[test]
fn a_policy_that_changed_while_the_control_plane_was_away_is_enforced() {
    let edits: [fn(&mut PortPolicy); 2] =
        [|it| it.join = Allowed::Only(Vec::new()), |it| it.neighbors = Allowed::Only(Vec::new())];
    for edit in edits {
        let mut sim = chain(Version::V2);
        sim.kill_control_plane(1);
        police(&mut sim, 1, 1, edit);
        sim.restart_control_plane(1);
        sim.pass(0.1);
        assert_eq!((sim.states(1).len(), sim.states(2)[0].state.as_str()), (0, "joining"));
    }
}

/// r1 has no mapping, and a child on either side.
#[test]
fn a_transit_router_follows_its_children_to_a_new_core_only_when_all_have_moved() {
    let mut topology = Topology::new(5, Version::V2);
    [0, 2, 3, 4]
        .into_iter()
        .for_each(|other| _ = topology.connect(Kind::PointToPoint, &[1, other]));
    let hosts = [2, 3].map(|router| topology.add_stub(router));
    let mut sim = start(topology, 0, &hosts);
    sim.topology.settings[1].cbt.cores.clear();
    sim.reload(1);
    hosts.into_iter().for_each(|host| sim.join(host, G));
    sim.topology.set_core(G.into(), 4);
    sim.reroute(Duration::ZERO);
    for (router, core) in [(2, 0), (3, 4)] {
        sim.pass(10.0);
        sim.reload(router);
        sim.pass(10.0);
        assert_eq!(sim.states(1)[0].core, Some(Topology::loopback(core)));
        assert_eq!(sim.received(hosts[0], hosts[1], G), 1);
    }
}
