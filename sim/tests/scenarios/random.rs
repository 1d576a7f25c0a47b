//! The random scenarios, and proof that their checks can fail.

use pith_controlplane::Packet;
use pith_controlplane::cbt::wire::ALL_CBT_ROUTERS;
use pith_ipc::Update;
use pith_sim::random::{Outcome, Scenario};
use pith_sim::{End, Failure, Tamper};

use super::*;

/// Plays seeds in the way that the simulator's `flag` chooses.
fn run(
    flag: &str,
    play: fn(Scenario) -> Result<Outcome, Failure>,
    seeds: impl IntoIterator<Item = u64>,
) {
    for seed in seeds {
        let result = play(Scenario::new(seed));
        assert!(
            result.is_ok(),
            "seed {seed} fails {}; replay it with `cargo run -p pith-sim -- {flag} --replay {seed}`",
            result.unwrap_err()
        );
    }
}

#[test]
fn the_first_150_seeds() {
    run("", Scenario::run, 0..150);
}

#[test]
fn the_next_150_seeds() {
    run("", Scenario::run, 150..300);
}

/// Each once broke an invariant, in a way of its own.
#[test]
fn seeds_that_found_faults() {
    run("", Scenario::run, [1091, 4115, 5465, 5739, 7815, 7841, 8327, 9271, 9371, 9696]);
    run("--races", Scenario::run_with_races, [191, 961, 3070, 3537, 3850, 4829, 5859, 6307]);
    run(
        "--mixed",
        Scenario::run_mixed,
        [
            177, 5504, 6391, 6415, 6689, 7036, 7468, 7783, 7919, 8635, 9866, 23200, 23391, 29678,
            29679,
        ],
    );
}

#[test]
fn forty_seeds_of_races_and_of_mixed_granularities() {
    run("--races", Scenario::run_with_races, 0..40);
    run("--mixed", Scenario::run_mixed, 0..40);
}

#[test]
fn forty_seeds_with_restarts() {
    run("--restarts", Scenario::run_with_restarts, 30..70);
}

#[test]
fn a_seed_replays_exactly() {
    let fingerprint = || {
        let packets = std::rc::Rc::new(std::cell::RefCell::new(Vec::new()));
        let log = packets.clone();
        let packet = Box::new(move |_: &Topology, _, packet: Packet| {
            log.borrow_mut().push(packet.clone());
            vec![packet]
        });
        Scenario { tamper: Tamper { packet: Some(packet), update: None }, ..Scenario::new(7) }
            .run()
            .unwrap();
        packets.take()
    };
    assert!(fingerprint() == fingerprint());
}

/// Asserts that some early seed fails, for the expected reason, once a rule is broken.
#[track_caller]
fn is_caught(reason: &str, tamper: impl Fn() -> Tamper) {
    let mut failures =
        (0..60).filter_map(|seed| Scenario { tamper: tamper(), ..Scenario::new(seed) }.run().err());
    assert!(failures.any(|failure| failure.what.contains(reason)));
}

/// As RFC 2189 has it, any router on a LAN may answer a multicast join.
#[test]
fn the_checker_catches_two_parents_on_a_lan() {
    let to_everyone = |topology: &Topology, router, packet: Packet| match packet.port {
        Some(port) if packet.payload[0] & 0x0f == 1 && packet.destination == ALL_CBT_ROUTERS => {
            let ends = topology.ends(topology.segment(End { router, port }));
            ends.iter()
                .map(|end| Packet { destination: topology.address(*end), ..packet.clone() })
                .collect()
        }
        _ => vec![packet],
    };
    is_caught("loops through", || Tamper { packet: Some(Box::new(to_everyone)), update: None });
}

/// The DR picks up senders even where another router carries the group over their LAN.
#[test]
fn the_checker_catches_a_dr_that_ignores_carriers() {
    let forget = |update: &mut Update| {
        if let Update::Entry(_, Some(entry)) = update {
            entry.carried.clear();
        }
    };
    is_caught("loops through", || Tamper { packet: None, update: Some(Box::new(forget)) });
}

#[test]
fn the_checker_catches_a_lost_copy_and_a_leak() {
    let no_tunnels = |update: &mut Update| {
        if let Update::Entry(_, Some(entry)) = update {
            entry.decapsulate = false;
        }
    };
    is_caught("gets 0 copies", || Tamper { packet: None, update: Some(Box::new(no_tunnels)) });
    let never_removed = |update: &mut Update| {
        if let Update::Entry(_, entry @ None) = update {
            *entry = Some(pith_ipc::Entry::default());
        }
    };
    is_caught("still has", || Tamper { packet: None, update: Some(Box::new(never_removed)) });
}
