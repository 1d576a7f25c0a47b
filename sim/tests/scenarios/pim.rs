//! The random scenarios with PIM and border routers, proof that their checks can fail, and
//! restarts.

use pith_controlplane::settings::Core;
use pith_controlplane::{Packet, Protocol, bfd};
use pith_ipc::Update;
use pith_sim::random::{Protocols, Scenario};
use pith_sim::{Kind, Tamper};

use super::*;

fn failures(
    protocols: Protocols,
    seeds: u64,
    tamper: fn() -> Tamper,
) -> impl Iterator<Item = String> {
    (0..seeds).filter_map(move |seed| {
        let failure =
            Scenario { protocols, tamper: tamper(), ..Scenario::new(seed) }.run().err()?;
        Some(format!("{protocols:?} seed {seed} fails {failure}"))
    })
}

#[test]
fn random_pim_networks() {
    assert_eq!(Vec::from_iter(failures(Protocols::Pim, 40, Tamper::default)), [""; 0]);
}

#[test]
fn random_networks_with_border_routers() {
    assert_eq!(Vec::from_iter(failures(Protocols::Border, 24, Tamper::default)), [""; 0]);
}

#[test]
fn the_checker_catches_a_lan_without_asserts() {
    let no_asserts = || {
        let keep = |packet: &Packet| packet.protocol != Protocol::Pim || packet.payload[0] != 0x25;
        let filter = move |_: &Topology, _, packet| Vec::from_iter(Some(packet).filter(keep));
        Tamper { packet: Some(Box::new(filter)), update: None }
    };
    assert!(failures(Protocols::Pim, 20, no_asserts).any(|it| it.contains("gets 2 copies")));
}

#[test]
fn the_checker_catches_a_reflection() {
    let no_guard = || {
        let forget = |update: &mut Update| {
            if let Update::Homes(homes) = update {
                homes.clear();
            }
        };
        Tamper { packet: None, update: Some(Box::new(forget)) }
    };
    assert!(failures(Protocols::Border, 20, no_guard).any(|it| !it.contains("gets 0 copies")));
}

#[test]
fn random_networks_whose_control_planes_are_killed_and_reloaded() {
    for (protocols, seeds) in [(Protocols::Pim, 0..8), (Protocols::Border, 0..4)] {
        for seed in seeds {
            let outcome = Scenario { protocols, ..Scenario::new(seed) }.run_with_restarts();
            assert_eq!(outcome.err().map(|it| it.to_string()), None, "{protocols:?} seed {seed}");
        }
    }
}

/// `sender - r0 - r1 (RP) - r2 - member`, with a stream on its source's tree.
fn chain(bfd: Option<bfd::Settings>) -> (Sim, HostId, HostId) {
    let mut topology = Topology::new(3, Version::V2);
    for pair in [[0, 1], [1, 2]] {
        let segment = topology.connect(Kind::PointToPoint, &pair);
        topology.speak_pim(segment);
    }
    let (sender, member) = (topology.add_stub(0), topology.add_stub(2));
    for settings in &mut topology.settings {
        settings.pim.rps =
            vec![Core { groups: net("239.0.0.0/8"), address: Topology::loopback(1) }];
        settings.interfaces.iter_mut().for_each(|interface| interface.bfd = bfd);
    }
    let mut sim = Sim::new(topology, 1);
    sim.stream(sender, G);
    sim.join(member, G);
    // Not a multiple of the periods, so that no message is on its way.
    sim.pass(61.0);
    (sim, sender, member)
}

#[test]
fn the_dr_the_rp_or_the_leaf_can_be_killed_and_nobody_notices() {
    for victim in 0..3 {
        let (mut sim, sender, _) = chain(None);
        let before = (sim.states(victim), sim.entries(victim));
        sim.kill_control_plane(victim);
        sim.pass(50.0);
        sim.restart_control_plane(victim);
        assert_eq!((sim.states(victim), sim.entries(victim)), before, "r{victim}");
        for _ in 0..600 {
            sim.pass(0.5);
            sim.check_delivery(&[sender], G).unwrap();
        }
        for (router, name) in
            (0..3).flat_map(|it| [(it, "pim_neighbors_lost"), (it, "pim_neighbor_restarts")])
        {
            assert_eq!(sim.counter(router, name), Some(0), "{name} of r{router}");
        }
    }
}

#[test]
fn a_branch_that_was_left_while_its_router_was_away_is_swept() {
    let (mut sim, _, member) = chain(None);
    sim.kill_control_plane(1);
    lose_all_of(&mut sim, Some(2));
    sim.leave(member, G);
    sim.pass(10.0);
    lose_all_of(&mut sim, None);
    sim.restart_control_plane(1);
    let has_branch = |sim: &Sim| sim.states(1).iter().any(|state| !state.children.is_empty());
    assert!(has_branch(&sim));
    sim.pass(43.0);
    assert!(!has_branch(&sim));
}

fn lose_all_of(sim: &mut Sim, mute: Option<RouterId>) {
    sim.tamper.packet = Some(Box::new(move |_, router, packet: Packet| {
        Vec::from_iter(
            Some(packet).filter(|it| Some(router) != mute || it.protocol != Protocol::Pim),
        )
    }));
}

#[test]
fn traffic_is_back_at_once_after_a_restart_that_outlasts_bfd() {
    for victim in 0..3 {
        let (mut sim, sender, _) = chain(Some(bfd::Settings::default()));
        sim.kill_control_plane(victim);
        sim.pass(5.0);
        sim.restart_control_plane(victim);
        sim.pass(0.1);
        sim.send(sender, G);
        sim.pass(0.1);
        sim.check_delivery(&[sender], G).unwrap();
        assert_eq!(sim.counter(victim, "bfd_failures"), Some(0));
    }
}
