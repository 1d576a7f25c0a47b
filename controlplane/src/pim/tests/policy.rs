//! What the policy and the limits refuse.

use super::*;

fn rig(edit: impl FnOnce(&mut Policy)) -> Rig {
    let mut rig = Rig::new();
    rig.reload(|_, policy| edit(policy));
    rig
}

fn sources(count: u8) -> Vec<Entry> {
    (1..=count).map(|last| Entry::Source(Ipv4Addr::new(11, 0, 0, last))).collect()
}

#[test]
fn the_join_list_and_the_boundary_each_refuse() {
    let edits: [fn(&mut Policy); 2] = [
        |policy| policy.ports[1].join = Allowed::Only(Vec::new()),
        |policy| policy.ports[1].guard.boundary = vec![G.into()],
    ];
    for mut rig in edits.map(rig) {
        assert_eq!(rig.hear(CHILD, ask(OURS, &SHARED, &RPT)), []);
        assert_eq!((rig.count(Counter::JoinRefused), rig.pim.states()), (1, 0));
    }
}

#[test]
fn no_join_crosses_a_boundary() {
    let mut rig = Rig::new();
    rig.hear(CHILD, ask(OURS, &SOURCE, &[]));
    let sent = rig.reload(|_, policy| policy.ports[0].guard.boundary = vec![G.into()]);
    assert_eq!((sent, rig.pass(100.0)), (vec![ask(UPSTREAM, &[], &SOURCE)], vec![]));
    assert_eq!((rig.count(Counter::AtBoundary), rig.entry(SG).accept.len()), (1, 0));
    let sent = rig.reload(|_, policy| policy.ports[0].guard.boundary.clear());
    assert_eq!(sent, [ask(UPSTREAM, &SOURCE, &[])]);
}

#[test]
fn a_refused_sender_is_not_registered_nor_any_across_a_boundary() {
    let edits: [fn(&mut Policy); 2] = [
        |policy| policy.ports[1].guard.send = Allowed::Only(Vec::new()),
        |policy| policy.ports[0].guard.boundary = vec![G.into()],
    ];
    for (edit, refusals) in edits.into_iter().zip([1, 0]) {
        let mut rig = Rig::new();
        rig.data(NEAR.source, Arrival::Port(DOWN));
        assert!(rig.entry(NEAR).register);
        rig.reload(|_, policy| edit(policy));
        rig.data(NEAR.source, Arrival::Port(DOWN));
        assert_eq!(
            (rig.entry(NEAR).register, rig.count(Counter::SenderRefused)),
            (false, refusals)
        );
    }
}

#[test]
fn only_allowed_encapsulators_register() {
    let mut rig = rig(|policy| policy.encapsulators = Allowed::Only(vec![UPSTREAM.into()]));
    rig.reload(|settings, _| settings.pim.rps[0].address = OURS);
    assert_eq!(rig.data(S, Arrival::Register { from: SIBLING, to: OURS }), []);
    assert_eq!((rig.count(Counter::EncapsulatorRefused), rig.pim.states()), (1, 0));
    rig.data(S, Arrival::Register { from: UPSTREAM, to: OURS });
    assert_eq!(rig.pim.states(), 1);
}

#[test]
fn with_a_list_of_encapsulators_only_they_and_the_rp_stop_registers() {
    let list = || Allowed::Only(vec![SIBLING.into()]);
    for (allowed, from, stops) in
        [(Allowed::Any, S, true), (list(), S, false), (list(), RP, true), (list(), SIBLING, true)]
    {
        let mut rig = rig(|policy| policy.encapsulators = allowed);
        rig.data(NEAR.source, Arrival::Port(DOWN));
        rig.hear(from, Message::RegisterStop(NEAR));
        assert_eq!(
            (rig.entry(NEAR).register, rig.count(Counter::StopNotFromRp)),
            (!stops, u64::from(!stops))
        );
    }
}

#[test]
fn a_full_port_harms_no_other_and_has_room_again_after_a_prune() {
    let mut rig = rig(|policy| {
        (policy.ports[1].limits.groups, policy.ports[1].limits.sources) = (Some(3), Some(2));
    });
    rig.hear(CHILD, ask(OURS, &sources(5), &[]));
    rig.hear(CHILD, ask(OURS, &SHARED, &[]));
    rig.hear(CHILD, ask(OURS, &SOURCE, &[]));
    assert_eq!([Counter::TooManySources, Counter::TooManyStates].map(|it| rig.count(it)), [3, 1]);
    rig.hear(SIBLING, ask(lan(5), &sources(5), &[]));
    assert_eq!(rig.pim.states(), 6);
    rig.hear(CHILD, ask(OURS, &[], &sources(1)));
    rig.pass(3.0);
    assert_eq!(rig.hear(CHILD, ask(OURS, &SOURCE, &[])), [ask(UPSTREAM, &SOURCE, &[])]);
}

#[test]
fn asserts_count_against_the_limit_too() {
    let mut rig = rig(|policy| policy.ports[1].limits.groups = Some(1));
    rig.hear(CHILD, ask(OURS, &SHARED, &[]));
    rig.hear(OTHER_CHILD, claim(1));
    assert_eq!((rig.count(Counter::TooManyStates), rig.pim.states()), (1, 1));
}

#[test]
fn a_prune_is_overridden_even_without_room() {
    let mut rig = rig(|policy| policy.ports[0].limits.groups = Some(0));
    rig.hear(CHILD, ask(OURS, &SHARED, &[]));
    rig.hear(SIBLING, ask(UPSTREAM, &[], &RPT));
    assert_eq!(rig.pass(2.5), [ask(UPSTREAM, &SHARED, &[])]);
}

#[test]
fn a_full_link_keeps_its_neighbours_and_takes_no_more() {
    let mut rig = rig(|policy| policy.ports[0].limits.neighbors = 1);
    for from in [UPSTREAM, SIBLING, lan(3)] {
        rig.hear(from, Message::Hello(hello(1)));
    }
    assert_eq!(
        (rig.pim.neighbors(rig.now, UP, "").len(), rig.count(Counter::TooManyNeighbors)),
        (2, 1)
    );
}

#[test]
fn the_hosts_routers_and_senders_of_a_port_together_leave_room_for_the_others() {
    let mut rig = Rig::new();
    rig.reload(|settings, _| settings.max_groups = 32);
    for last in 100..104 {
        rig.data(Ipv4Addr::new(10, 0, 1, last), Arrival::Port(DOWN));
    }
    let wanted = (1..=20).map(|last| Ipv4Addr::new(12, 0, 0, last));
    rig.pim.set_members(DOWN, G, Some(&crate::igmp::Filter::joining(wanted.collect())));
    rig.pass(0.0);
    sources(20).into_iter().for_each(|entry| _ = rig.hear(CHILD, ask(OURS, &[entry], &[])));
    rig.data(Ipv4Addr::new(10, 0, 1, 200), Arrival::Port(DOWN));
    assert_eq!(
        (rig.pim.states(), Vec::from_iter(rig.pim.taken())),
        (32, vec![(UP, 0), (DOWN, 12)])
    );
    rig.hear(SIBLING, ask(lan(5), &SOURCE, &[]));
    assert_eq!(rig.pim.states(), 33);
}
