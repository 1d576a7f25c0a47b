//! The random scenarios with PIM and border routers, and proof that their checks can fail.

use pith_controlplane::{Packet, Protocol};
use pith_ipc::Update;
use pith_sim::Tamper;
use pith_sim::random::{Protocols, Scenario};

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
