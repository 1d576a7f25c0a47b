//! Seeded random neighbours, senders and damage.

use super::*;
use crate::fixtures::{damage, seal};

fn any_source(rng: &mut Rng) -> Ipv4Addr {
    let far = Ipv4Addr::new(11, 0, 0, rng.u8(1..9));
    rng.choice([S, NEAR.source, lan(77), far]).unwrap()
}

fn any_entries(rng: &mut Rng) -> Vec<Entry> {
    let count = rng.u8(..3);
    let entry = |_| match rng.u8(..3) {
        0 => Entry::Shared(RP),
        1 => Entry::Rpt(any_source(rng)),
        _ => Entry::Source(any_source(rng)),
    };
    (0..count).map(entry).collect()
}

fn any_message(rng: &mut Rng) -> Message {
    let channel = Channel { group: G, source: any_source(rng) };
    let metric = Metric { rpt: rng.bool(), preference: rng.u32(100..103), route: 20 };
    match rng.u8(..12) {
        0 => Message::Hello(Hello { dr_priority: Some(rng.u32(..3)), ..hello(rng.u32(1..3)) }),
        1 => Message::Register(channel),
        2 => Message::RegisterStop(channel),
        3 | 4 => Message::Assert(channel, metric),
        5 => Message::Assert(channel, Metric::INFINITE),
        _ => ask(
            rng.choice([OURS, OURS, lan(5), UPSTREAM]).unwrap(),
            &any_entries(rng),
            &any_entries(rng),
        ),
    }
}

fn damaged(rng: &mut Rng, message: &Message) -> Option<Message> {
    let mut bytes = message.encode();
    damage(rng, &mut bytes);
    seal(&mut bytes);
    Message::decode(&bytes).ok()
}

#[test]
fn what_is_written_is_read_alike() {
    let mut rng = Rng::with_seed(1);
    for _ in 0..5000 {
        let whole = any_message(&mut rng);
        for mut message in damaged(&mut rng, &whole).into_iter().chain([whole]) {
            if let Message::JoinPrune(message) = &mut message {
                message.skipped = 0;
            }
            assert_eq!(Message::decode(&message.encode()), Ok(message));
        }
    }
}

/// The entries, but for those that only a prune or an override that is pending calls for.
fn lasting_entries(rig: &Rig) -> Vec<(Channel, crate::cache::Forwarding)> {
    let mut entries = rig.entries();
    entries.retain(|(channel, _)| rig.pim.tib.get(*channel).and_then(State::gist).is_some());
    entries
}

#[test]
fn state_stays_bounded_recoverable_and_mortal() {
    for seed in 0..30 {
        let (mut rng, mut rig) = (Rng::with_seed(seed), Rig::new());
        rig.reload(|settings, policy| {
            policy.ports[1].limits.groups = Some(5);
            settings.interfaces[seed as usize % 2].lis =
                (seed % 3 == 0).then(crate::fixtures::subnet);
        });
        for step in 0..400 {
            let message = any_message(&mut rng);
            let from = if let Message::RegisterStop(_) = message {
                RP
            } else {
                rng.choice(NEIGHBORS).unwrap()
            };
            match rng.u8(..8) {
                0 => rig.data(any_source(&mut rng), Arrival::Port(PortId(rng.u16(..2)))),
                1 => rig.pass(rng.f64() * 20.0),
                2 => damaged(&mut rng, &message).map_or(Vec::new(), |it| rig.hear(from, it)),
                _ => rig.hear(from, message),
            };
            let asked = rig.pim.tib.iter(None).filter(|(_, it)| it.is_asked(DOWN)).count();
            assert!(rig.pim.states() <= 8 && asked <= 5, "seed {seed}, step {step}");
            rig.write();
            if rng.u8(..40) == 0 {
                let before = lasting_entries(&rig);
                rig.restart();
                assert_eq!(lasting_entries(&rig), before, "seed {seed}, step {step}");
            }
        }
        // Only a port's end is sure to end a join that was damaged to hold for ever.
        for port in [UP, DOWN] {
            rig.pim.close_port(Context { now: rig.now, network: &rig.network }, port, false);
        }
        rig.pass(500.0);
        rig.write();
        assert_eq!(
            (rig.pim.states(), rig.journal.len(), rig.pim.meters.in_use()),
            (0, 0, 0),
            "seed {seed}"
        );
        assert!(rig.pim.taken().all(|(_, taken)| taken == 0), "seed {seed}");
        assert!(rig.pim.shares.values().all(|share| *share == Share::default()), "seed {seed}");
    }
}
