use super::*;

#[test]
fn priority_elects_the_dr_unless_some_router_states_none() {
    let mut rig = Rig::new();
    assert_eq!(rig.pim.dr(DOWN), Some(OURS));
    rig.hear(CHILD, Message::Hello(Hello { dr_priority: Some(2), ..hello(1) }));
    assert_eq!((rig.pim.dr(DOWN), rig.pim.is_designated(DOWN)), (Some(CHILD), false));
    rig.hear(
        OTHER_CHILD,
        Message::Hello(Hello { dr_priority: None, holdtime: Some(5), ..hello(1) }),
    );
    assert!(rig.pim.is_designated(DOWN));
    rig.pass(5.0);
    assert_eq!(rig.pim.dr(DOWN), Some(CHILD));
    rig.hear(CHILD, Message::Hello(Hello { holdtime: Some(0), ..hello(1) }));
    assert!(rig.pim.is_designated(DOWN));
}

#[test]
fn a_restarted_upstream_gets_a_hello_and_then_the_join() {
    let mut rig = Rig::new();
    rig.hear(CHILD, ask(OURS, &[Entry::Shared(RP)], &[]));
    rig.hear(UPSTREAM, Message::Hello(hello(2)));
    assert_eq!(rig.pass(2.5), [ask(UPSTREAM, &[Entry::Shared(RP)], &[])]);
    assert!(matches!(rig.sent[0], Message::Hello(_)));
}

#[test]
fn after_an_outage_each_port_says_hello_with_a_new_generation_id() {
    let mut rig = Rig::new();
    let ids = |rig: &Rig| Vec::from_iter(rig.pim.ports.values().map(|it| it.hello.generation_id));
    let old = ids(&rig);
    rig.pim.renew_generation(rig.now);
    rig.pass(0.0);
    let is_new =
        |sent: &&Message| matches!(sent, Message::Hello(it) if !old.contains(&it.generation_id));
    assert_eq!((rig.sent.iter().filter(is_new).count(), rig.sent.len()), (2, 2));
}

#[test]
fn a_join_goes_to_the_primary_address_of_the_next_hop() {
    let mut rig = Rig::new();
    rig.hear(UPSTREAM, Message::Hello(Hello { holdtime: Some(0), ..hello(1) }));
    assert_eq!(rig.hear(CHILD, ask(OURS, &[Entry::Source(S)], &[])), []);
    let owner = Message::Hello(Hello { secondaries: vec![UPSTREAM], ..hello(1) });
    assert_eq!(rig.hear(SIBLING, owner), [ask(SIBLING, &[Entry::Source(S)], &[])]);
}

#[test]
fn what_must_not_be_obeyed_is_counted() {
    let mut rig = Rig::new();
    let join = ask(OURS, &[Entry::Source(S)], &[]);
    let many = Vec::from_iter((1..=9).map(|last| Entry::Source(Ipv4Addr::new(11, 0, 0, last))));
    let cases = [
        (Ipv4Addr::new(10, 0, 1, 77), join.clone(), Counter::NotNeighbor, 0),
        (S, Message::Hello(hello(1)), Counter::OffLink, 0),
        (OURS, join, Counter::OwnMessage, 0),
        (CHILD, Message::Register(SG), Counter::WrongDestination, 0),
        (
            CHILD,
            Message::Bootstrap { no_forward: false, body: Vec::new() },
            Counter::Unsupported,
            0,
        ),
        (CHILD, ask(OURS, &[Entry::Shared(S)], &[]), Counter::WrongRp, 0),
        (CHILD, ask(OURS, &many, &[]), Counter::TooManyStates, 8),
    ];
    for (from, message, counter, states) in cases {
        rig.hear(from, message);
        assert_eq!((rig.pim.counters().get(counter), rig.pim.states()), (1, states), "{counter:?}");
    }
}
