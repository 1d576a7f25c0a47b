use super::*;

#[test]
fn a_join_is_repeated_until_the_downstream_one_expires() {
    let (mut rig, join) = (Rig::new(), ask(UPSTREAM, &SHARED, &[]));
    assert_eq!(rig.hear(CHILD, ask(OURS, &SHARED, &[])), std::slice::from_ref(&join));
    assert_eq!(rig.pass(209.0), vec![join; 3]);
    assert_eq!((rig.pass(1.0), rig.pim.states()), (vec![ask(UPSTREAM, &[], &SHARED)], 0));
}

#[test]
fn a_prune_waits_for_an_override_and_is_echoed() {
    let mut rig = Rig::new();
    rig.hear(CHILD, ask(OURS, &SOURCE, &[]));
    rig.hear(CHILD, ask(OURS, &[], &SOURCE));
    rig.pass(2.9);
    rig.hear(OTHER_CHILD, ask(OURS, &SOURCE, &[]));
    assert_eq!((rig.pass(10.0), rig.forwards(SG)), (vec![], true));
    rig.hear(OTHER_CHILD, ask(OURS, &[], &SOURCE));
    assert_eq!(rig.pass(3.0), [ask(UPSTREAM, &[], &SOURCE), ask(OURS, &[], &SOURCE)]);
}

#[test]
fn a_siblings_join_suppresses_ours_and_its_prunes_are_overridden() {
    let mut rig = Rig::new();
    rig.hear(CHILD, ask(OURS, &SHARED, &[]));
    rig.pass(50.0);
    rig.hear(SIBLING, ask(UPSTREAM, &SHARED, &RPT));
    assert_eq!(rig.pass(2.5), [ask(UPSTREAM, &RPT, &[])]);
    assert_eq!(rig.pass(60.0), []);
    rig.hear(SIBLING, ask(UPSTREAM, &[], &SHARED));
    assert_eq!(rig.pass(2.5), [ask(UPSTREAM, &SHARED, &[])]);
}

#[test]
fn a_source_stays_off_the_shared_tree_while_each_join_repeats_its_prune() {
    let mut rig = Rig::new();
    rig.hear(CHILD, ask(OURS, &SHARED, &RPT));
    assert!(rig.forwards(SG));
    assert_eq!(rig.pass(3.0), [ask(UPSTREAM, &[], &RPT)]);
    rig.hear(CHILD, ask(OURS, &SHARED, &RPT));
    assert_eq!((rig.pass(60.0), rig.forwards(SG)), (vec![ask(UPSTREAM, &SHARED, &RPT)], false));
    assert_eq!(rig.hear(CHILD, ask(OURS, &SHARED, &[])), [ask(UPSTREAM, &RPT, &[])]);
    assert_eq!(rig.pim.states(), 1);
}

#[test]
fn an_assert_is_won_lost_and_cancelled() {
    let mut rig = Rig::new();
    rig.hear(CHILD, ask(OURS, &SOURCE, &[]));
    rig.data(S, Arrival::Port(UP));
    assert_eq!(rig.data(S, Arrival::Port(DOWN)), [claim(101)]);
    assert_eq!(rig.hear(OTHER_CHILD, claim(101)), [claim(101)], "the higher address wins a tie");
    assert!(rig.pass(177.0).contains(&claim(101)));
    assert_eq!(rig.hear(OTHER_CHILD, claim(100)), [ask(UPSTREAM, &[], &SOURCE)]);
    assert!(!rig.forwards(SG));
    rig.hear(OTHER_CHILD, Message::Assert(SG, Metric::INFINITE));
    assert!(rig.forwards(SG));

    rig.data(S, Arrival::Port(UP));
    rig.data(S, Arrival::Port(DOWN));
    rig.hear(CHILD, ask(OURS, &[], &SOURCE));
    assert!(rig.pass(3.0).contains(&Message::Assert(SG, Metric::INFINITE)));
}

#[test]
fn joins_go_to_the_winner_of_an_assert_upstream() {
    let mut rig = Rig::new();
    rig.hear(CHILD, ask(OURS, &SOURCE, &[]));
    rig.hear(SIBLING, claim(1));
    assert_eq!(rig.pass(2.5), [ask(SIBLING, &SOURCE, &[])]);
}

#[test]
fn registers_stop_are_probed_and_resume() {
    let (mut rig, source) = (Rig::new(), Ipv4Addr::new(10, 0, 1, 100));
    let channel = Channel { group: G, source };
    rig.data(source, Arrival::Port(DOWN));
    assert!(rig.entry(channel).register);
    rig.hear(RP, Message::RegisterStop(Channel::shared(G)));
    assert_eq!(rig.pass(25.0), []);
    let probe = (0..61).map(|_| rig.pass(1.0)).find(|sent| !sent.is_empty());
    assert_eq!(
        (probe, rig.entry(channel).register),
        (Some(vec![Message::Register(channel)]), false)
    );
    rig.pass(5.0);
    assert!(rig.entry(channel).register);
    rig.pass(210.0);
    assert_eq!(rig.pim.states(), 0);
}

#[test]
fn a_router_that_is_not_the_rp_stops_registers() {
    let mut rig = Rig::new();
    assert_eq!(rig.data(S, Arrival::Register { from: S, to: OURS }), [Message::RegisterStop(SG)]);
    assert_eq!(rig.pim.states(), 0);
}

#[test]
fn the_first_datagram_on_the_source_tree_reaches_those_who_joined_only_that() {
    let (mut rig, source) = (Rig::new(), Ipv4Addr::new(198, 51, 100, 1));
    let path = Path { port: Some(DOWN), gateway: Some(OTHER_CHILD), metric: 0 };
    rig.network.apply(Change::Route(Table::Unicast, source.into(), vec![path]));
    rig.hear(CHILD, ask(OURS, &SHARED, &[]));
    rig.hear(SIBLING, ask(lan(5), &[Entry::Source(source)], &[]));
    let entry = rig.entry(Channel { group: G, source });
    assert_eq!(entry.outputs, [DOWN.into()].into());
    assert_eq!(entry.switch, Some((DOWN, [UP.into(), DOWN.into()].into())));
}

#[test]
fn senders_leave_room_for_joins_and_a_prune_needs_no_rp() {
    let mut rig = Rig::new();
    for last in 100..120 {
        rig.data(Ipv4Addr::new(10, 0, 1, last), Arrival::Port(DOWN));
    }
    assert_eq!(rig.pim.states(), 2);
    assert_eq!(rig.hear(CHILD, ask(OURS, &SHARED, &[])).len(), 1);
    rig.hear(CHILD, ask(OURS, &[], &[Entry::Shared(Ipv4Addr::UNSPECIFIED)]));
    rig.pass(3.0);
    assert!(!rig.forwards(Channel::shared(G)));
}

#[test]
fn a_loser_on_the_shared_tree_stops_pruning_once_that_has_made_the_winner_give_up() {
    let (mut rig, cancel) = (Rig::new(), Message::Assert(SG, Metric::INFINITE));
    rig.hear(CHILD, ask(OURS, &SHARED, &[]));
    assert_eq!(rig.hear(OTHER_CHILD, claim(1)), [ask(UPSTREAM, &[], &RPT)]);
    assert_eq!(rig.hear(OTHER_CHILD, cancel), [ask(UPSTREAM, &RPT, &[])]);
    rig.pass(10.0);
    assert_eq!((rig.hear(OTHER_CHILD, claim(1)), rig.forwards(SG)), (vec![], false));
}

#[test]
fn a_source_that_an_assert_has_diverted_stays_on_the_shared_tree() {
    let mut rig = Rig::new();
    rig.hear(CHILD, ask(OURS, &SHARED, &[]));
    rig.hear(SIBLING, claim(1));
    assert_eq!(rig.pass(60.0), [ask(UPSTREAM, &SHARED, &[])]);
    rig.hear(SIBLING, ask(UPSTREAM, &[], &RPT));
    assert_eq!(rig.pass(2.5), [ask(UPSTREAM, &RPT, &[])]);
}

#[test]
fn a_cancel_for_one_source_leaves_the_shared_tree_to_its_winner() {
    let (mut rig, shared) = (Rig::new(), Channel::shared(G));
    rig.hear(CHILD, ask(OURS, &SHARED, &[]));
    rig.hear(OTHER_CHILD, Message::Assert(shared, Metric { rpt: true, preference: 1, route: 1 }));
    let forwards = [SG, shared].map(|cancelled| {
        rig.hear(OTHER_CHILD, Message::Assert(cancelled, Metric::INFINITE));
        rig.forwards(shared)
    });
    assert_eq!(forwards, [false, true]);
}
