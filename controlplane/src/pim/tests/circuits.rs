//! The same links as logical subnets. None of the neighbours can turn join suppression off.

use super::*;

const STAR: Channel = Channel::shared(G);
const JOIN: &[Entry] = &[Entry::Shared(RP)];

fn rig(subnet: PortId) -> Rig {
    let mut rig = Rig::new();
    rig.reload(|settings, _| {
        settings.interfaces[subnet.index()].lis = Some(crate::fixtures::subnet())
    });
    rig
}

fn leaves(rig: &Rig, channel: Channel) -> Vec<Ipv4Addr> {
    rig.entry(channel).outputs.iter().filter_map(|link| link.peer).collect()
}

#[test]
fn a_peer_that_may_be_suppressed_is_asked_once_and_then_kept_by_the_joins_of_others() {
    let mut rig = rig(DOWN);
    assert!(rig.hear(CHILD, ask(OURS, JOIN, &[])).contains(&ask(OURS, &[], JOIN)));
    assert_eq!(rig.hear(OTHER_CHILD, ask(OURS, JOIN, &[])), []);
    for _ in 0..5 {
        rig.pass(60.0);
        rig.hear(CHILD, ask(OURS, JOIN, &[]));
    }
    assert_eq!(leaves(&rig, STAR), [CHILD, OTHER_CHILD]);
    rig.hear(OTHER_CHILD, ask(OURS, &[], JOIN));
    assert_eq!(leaves(&rig, STAR), [CHILD]);
    rig.pass(211.0);
    assert_eq!(rig.pim.states(), 0);
}

#[test]
fn a_source_is_pruned_for_one_peer_at_a_time() {
    let mut rig = rig(DOWN);
    rig.hear(OTHER_CHILD, ask(OURS, JOIN, &[]));
    rig.hear(CHILD, ask(OURS, JOIN, &[Entry::Rpt(S)]));
    assert_eq!(leaves(&rig, SG), [OTHER_CHILD]);
    let sent = rig.hear(OTHER_CHILD, ask(OURS, &[], &[Entry::Rpt(S)]));
    assert_eq!(sent, [ask(UPSTREAM, &[], &[Entry::Rpt(S)])]);
    rig.hear(CHILD, ask(OURS, JOIN, &[]));
    assert_eq!(leaves(&rig, SG), [CHILD]);
}

#[test]
fn a_siblings_joins_neither_silence_ours_nor_keep_us_on_an_idle_source_tree() {
    let mut rig = rig(UP);
    rig.hear(CHILD, ask(OURS, JOIN, &[]));
    let to_source = ask(UPSTREAM, &[Entry::Source(S)], &[]);
    assert_eq!(rig.hear(SIBLING, to_source.clone()), [to_source]);
    for _ in 0..6 {
        rig.hear(CHILD, ask(OURS, JOIN, &[]));
        rig.hear(SIBLING, ask(UPSTREAM, &[Entry::Shared(RP), Entry::Source(S)], &[]));
        assert!(!rig.pass(60.0).is_empty());
    }
    assert!(rig.pim.tib.get(SG).unwrap().upstream.is_none());
}

#[test]
fn a_successor_has_each_peer_on_its_circuit_and_lets_it_run_out() {
    let mut rig = rig(DOWN);
    rig.hear(OTHER_CHILD, ask(OURS, JOIN, &[]));
    rig.hear(CHILD, ask(OURS, JOIN, &RPT));
    rig.restart();
    NEIGHBORS.into_iter().for_each(|it| _ = rig.hear(it, Message::Hello(hello(1))));
    rig.pass(209.0);
    assert_eq!(
        [leaves(&rig, STAR), leaves(&rig, SG)],
        [vec![CHILD, OTHER_CHILD], vec![OTHER_CHILD]]
    );
    rig.pass(1.0);
    assert_eq!(rig.pim.states(), 0);
}
