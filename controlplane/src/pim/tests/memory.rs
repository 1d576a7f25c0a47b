//! A router that is killed, and its successor.

use super::*;
use crate::igmp::Filter;

fn greet_all(rig: &mut Rig) -> Vec<Message> {
    NEIGHBORS.into_iter().flat_map(|it| rig.hear(it, Message::Hello(hello(1)))).collect()
}

fn generations(rig: &Rig) -> Vec<Option<u32>> {
    rig.pim.ports.values().map(|port| port.hello.generation_id).collect()
}

#[test]
fn a_successor_has_the_same_entries_and_shows_no_restart() {
    let mut rig = Rig::new();
    rig.hear(SIBLING, Message::Hello(Hello { dr_priority: Some(9), ..hello(1) }));
    rig.hear(CHILD, ask(OURS, &[SHARED[0], SOURCE[0]], &[]));
    for (source, port) in [(NEAR.source, DOWN), (S, UP), (S, DOWN)] {
        rig.data(source, Arrival::Port(port));
    }
    rig.hear(RP, Message::RegisterStop(NEAR));
    let before = (rig.entries(), generations(&rig), rig.pim.dr(UP));
    assert_eq!(
        rig.restart(),
        [claim(101), ask(UPSTREAM, &[SHARED[0], SOURCE[0]], &[Entry::Rpt(NEAR.source)])]
    );
    assert!(matches!(rig.sent[0], Message::Hello(_)) && !rig.pim.is_designated(UP));
    assert_eq!((rig.entries(), generations(&rig), rig.pim.dr(UP)), before);
    assert_eq!(rig.pass(5.0), [Message::Register(NEAR)]);
}

#[test]
fn a_new_source_gets_no_meter_that_is_in_use() {
    let (mut rig, other) = (Rig::new(), Channel { source: Ipv4Addr::new(10, 0, 1, 101), ..NEAR });
    rig.data(NEAR.source, Arrival::Port(DOWN));
    rig.restart();
    rig.data(other.source, Arrival::Port(DOWN));
    assert_eq!(
        [NEAR, other].map(|it| rig.entry(it).meter.map(|meter| meter.0)),
        [Some(0), Some(1)]
    );
}

#[test]
fn a_refresh_writes_nothing() {
    let mut rig = Rig::new();
    for round in 0..8 {
        greet_all(&mut rig);
        rig.hear(CHILD, ask(OURS, &SHARED, &RPT));
        rig.hear(SIBLING, claim(1));
        rig.data(NEAR.source, Arrival::Port(DOWN));
        rig.hear(RP, Message::RegisterStop(NEAR));
        for _ in 0..15 {
            rig.pass(4.0);
            rig.hear(RP, Message::RegisterStop(NEAR));
        }
        assert_eq!(rig.write() > 0, round == 0);
    }
}

#[test]
fn joins_are_asked_about_once_every_neighbour_has_spoken() {
    let mut rig = Rig::new();
    rig.hear(CHILD, ask(OURS, &[SHARED[0], SOURCE[0]], &[]));
    rig.restart();
    rig.hear(OTHER_CHILD, Message::Hello(hello(1)));
    assert_eq!(rig.pass(50.0), []);
    assert_eq!(
        rig.hear(CHILD, Message::Hello(hello(1))),
        [ask(OURS, &[], &[SHARED[0], SOURCE[0]])]
    );
    rig.hear(CHILD, ask(OURS, &SHARED, &[]));
    assert_eq!(rig.pass(6.0), vec![ask(OURS, &[], &SOURCE); 2]);
    assert!(rig.pass(6.0).contains(&ask(UPSTREAM, &[], &SOURCE)));
    rig.write();
    assert_eq!(rig.pim.tib.channels(), [Channel::shared(G)]);
    assert!(!rig.journal.contains_key(&Subject::Channel(SG)));
}

#[test]
fn a_lost_assert_holds_only_if_its_winner_answers() {
    for answers in [true, false] {
        let mut rig = Rig::new();
        rig.hear(CHILD, ask(OURS, &SHARED, &[]));
        rig.hear(OTHER_CHILD, claim(1));
        rig.restart();
        assert!(greet_all(&mut rig).contains(&Message::Assert(SG, Metric::INFINITE)));
        rig.hear(CHILD, ask(OURS, &SHARED, &[]));
        if answers {
            rig.hear(OTHER_CHILD, claim(1));
        }
        rig.pass(12.0);
        assert_eq!(rig.pim.tib.get(SG).is_some(), answers);
    }
}

#[test]
fn a_join_holds_as_long_as_its_sender_said() {
    let mut rig = Rig::new();
    let Message::JoinPrune(join) = ask(OURS, &SOURCE, &[]) else { unreachable!() };
    rig.hear(CHILD, Message::JoinPrune(JoinPrune { holdtime: 900, ..join }));
    let Message::JoinPrune(join) = ask(OURS, &[Entry::Source(lan(9))], &[]) else { unreachable!() };
    rig.hear(OTHER_CHILD, Message::JoinPrune(JoinPrune { holdtime: wire::FOREVER, ..join }));
    rig.restart();
    assert_eq!([899.0, 1.0].map(|seconds| (rig.pass(seconds), rig.forwards(SG)).1), [true, false]);
    assert_eq!(rig.pim.states(), 1);
}

#[test]
fn the_members_of_programs_last_until_they_could_have_been_stated_again() {
    for is_stated in [true, false] {
        let (mut rig, all) = (Rig::new(), Filter::joining(Vec::new()));
        rig.pim.set_members(PROGRAMS, G, Some(&all));
        rig.pass(0.0);
        assert_eq!(rig.restart(), [ask(UPSTREAM, &SHARED, &[])]);
        if is_stated {
            rig.pim.set_members(PROGRAMS, G, Some(&all));
        }
        assert_eq!(rig.pass(10.0).is_empty(), is_stated);
    }
}

#[test]
fn a_port_that_no_longer_speaks_pim_has_no_memories() {
    let mut rig = Rig::new();
    rig.hear(CHILD, ask(OURS, &SOURCE, &[]));
    rig.settings.interfaces[1].protocol = Routing::None;
    assert_eq!(rig.restart(), [ask(UPSTREAM, &[], &SOURCE)]);
    rig.write();
    assert_eq!((rig.pim.states(), rig.journal.len()), (0, 3), "one port and its two neighbours");
}

#[test]
fn members_that_were_stated_before_the_recovery_are_the_only_ones() {
    let mut rig = Rig::new();
    rig.pim.set_members(PROGRAMS, G, Some(&Filter::joining(vec![S, RP])));
    rig.pass(0.0);
    rig.write();
    let memories = std::mem::take(&mut rig.journal).into_values().collect();
    rig.start(2);
    rig.pim.set_members(PROGRAMS, G, Some(&Filter::joining(vec![S])));
    rig.pim.recover(Context { now: rig.now, network: &rig.network }, memories);
    rig.pass(20.0);
    assert_eq!(rig.pim.tib.channels(), [SG]);
}

#[test]
fn a_damaged_memory_does_no_harm() {
    let mut rig = Rig::new();
    rig.hear(CHILD, ask(OURS, &SOURCE, &[]));
    rig.write();
    let longest = std::time::Duration::MAX;
    for memory in rig.journal.values_mut() {
        if let Memory::Neighbor { hello, .. } = memory {
            hello.prune_delay =
                Some(wire::PruneDelay { propagation_delay: longest, override_interval: longest });
        }
    }
    rig.restart();
    rig.hear(CHILD, ask(OURS, &[], &SOURCE));
    rig.pass(132.0);
    assert_eq!(rig.pim.states(), 0);
}
