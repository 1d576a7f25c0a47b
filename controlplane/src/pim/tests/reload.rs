//! New settings for a router that has trees.

use std::time::Duration;

use super::*;

fn joined() -> Rig {
    let mut rig = Rig::new();
    rig.hear(CHILD, ask(OURS, &SHARED, &[]));
    rig
}

#[test]
fn the_same_settings_change_nothing() {
    let mut rig = joined();
    rig.write();
    rig.reload(|_, _| {});
    assert_eq!((rig.sent.len(), rig.write()), (0, 0));
}

#[test]
fn a_new_priority_is_announced_at_once_under_the_same_generation() {
    let mut rig = Rig::new();
    let expected = Hello { dr_priority: Some(0), ..rig.pim.ports[&DOWN].hello.clone() };
    rig.reload(|settings, _| settings.interfaces[1].dr_priority = 0);
    assert_eq!(
        (&rig.sent[..], rig.pim.dr(DOWN)),
        (&[Message::Hello(expected)][..], Some(OTHER_CHILD))
    );
    assert!(!rig.pim.is_designated(DOWN));
}

#[test]
fn shorter_timers_apply_to_the_trees_there_are() {
    let mut rig = joined();
    rig.data(NEAR.source, Arrival::Port(DOWN));
    rig.reload(|settings, _| {
        settings.pim.timers.join_prune_period = Duration::from_secs(2);
        settings.pim.timers.keepalive_period = Duration::from_secs(4);
    });
    assert!(matches!(&rig.pass(2.0)[..], [Message::JoinPrune(JoinPrune { holdtime: 7, .. })]));
    rig.pass(2.0);
    assert_eq!(rig.pim.tib.channels(), [Channel::shared(G)]);
}

#[test]
fn a_tree_moves_to_a_new_rp() {
    let mut rig = joined();
    let sent = rig.reload(|settings, _| settings.pim.rps[0].address = SIBLING);
    assert_eq!(sent, [ask(UPSTREAM, &[], &SHARED), ask(SIBLING, &[Entry::Shared(SIBLING)], &[])]);
}

#[test]
fn a_group_that_becomes_source_specific_loses_its_shared_tree() {
    let mut rig = joined();
    rig.hear(CHILD, ask(OURS, &SOURCE, &[]));
    let sent = rig.reload(|settings, _| settings.igmp.ssm_range = G.into());
    assert_eq!((sent, rig.pim.tib.channels()), (vec![ask(UPSTREAM, &[], &SHARED)], vec![SG]));
}

#[test]
fn the_bootstrap_mechanism_comes_and_goes_with_its_rps() {
    let mut rig = Rig::new();
    rig.reload(|settings, _| {
        let (candidate_bsr, candidate_core) = (Some(OURS), Some(OURS));
        settings.pim.rps.clear();
        settings.pim.bootstrap = Some(crate::bootstrap::Settings {
            candidate_bsr,
            candidate_core,
            ..Default::default()
        });
    });
    rig.pass(15.0);
    rig.restart();
    assert_eq!(rig.pim.rp_of(G), Some(OURS));
    rig.reload(|settings, _| settings.pim.bootstrap = None);
    rig.write();
    assert_eq!((rig.pim.rp_of(G), rig.journal.get(&Subject::Bootstrap)), (None, None));
}

#[test]
fn a_forbidden_join_goes_and_a_lowered_limit_takes_none() {
    let mut rig = joined();
    rig.reload(|_, policy| policy.ports[1].limits.groups = Some(0));
    for _ in 0..3 {
        rig.pass(200.0);
        rig.hear(CHILD, ask(OURS, &SHARED, &[]));
    }
    let sent = rig.reload(|_, policy| policy.ports[1].join = Allowed::Only(Vec::new()));
    assert_eq!((sent, rig.pim.states()), (vec![ask(UPSTREAM, &[], &SHARED)], 0));
}

#[test]
fn a_forbidden_neighbour_goes_with_what_only_it_had_joined() {
    let mut rig = joined();
    rig.reload(|_, policy| policy.ports[1].neighbors = Allowed::Only(vec![OTHER_CHILD.into()]));
    assert_eq!(rig.pim.neighbors(rig.now, DOWN, "").len(), 1);
    rig.pass(12.0);
    assert_eq!(rig.pim.states(), 0);
}

#[test]
fn a_port_that_retires_prunes_and_says_goodbye() {
    let mut rig = joined();
    rig.pim.retire(UP);
    let packets = std::iter::from_fn(|| rig.pim.poll_transmit());
    let sent = Vec::from_iter(packets.map(|packet| Message::decode(&packet.payload).unwrap()));
    assert_eq!(sent[0], ask(UPSTREAM, &[], &SHARED));
    assert!(matches!(sent[1..], [Message::Hello(Hello { holdtime: Some(0), .. })]));
}
