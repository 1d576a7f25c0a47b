//! The examples in the version 3 draft, and its other granularities.

use pith_controlplane::cbt::scope::{ANY, Groups};
use pith_controlplane::igmp::Filter;
use pith_controlplane::settings::OriginationKind;
use pith_sim::Kind;

use super::outsiders::{WHOLE_CORE, border, reply_with_flush, with_guest};
use super::*;

/// A router's state of one kind: its parent, children and pruned children.
#[track_caller]
fn state(sim: &Sim, router: RouterId, kind: &str) -> (Option<String>, Vec<String>, Vec<String>) {
    let state = sim.states(router).into_iter().find(|state| state.kind == kind).unwrap();
    (state.parent, state.children, state.pruned)
}

fn expect(
    parent: Option<SegmentId>,
    children: &[SegmentId],
    pruned: &[SegmentId],
) -> (Option<String>, Vec<String>, Vec<String>) {
    (parent.map(Topology::name), names(children), names(pruned))
}

/// ```text
/// core(0) -s0- R1 -s1- R4 -s2- BR(5)
///    |                  |
///    s4                 s3
///    R2 ------s5------- R3 - g1
///    s1
/// ```
#[test]
fn figure_1_a_source_specific_prune_inherits_the_other_children() {
    let mut topology = Topology::new(6, Version::V3);
    for pair in [[0, 1], [1, 4], [4, 5], [4, 3], [0, 2], [2, 3]] {
        topology.connect(Kind::Lan, &pair);
    }
    topology.set_cost(topology.end(3, 5).unwrap(), 50);
    let (s1, g1, other) = (topology.add_stub(2), topology.add_stub(3), topology.add_stub(1));
    let source = topology.host_address(s1).into();
    let outside = border(
        &mut topology,
        5,
        &[WHOLE_CORE, (OriginationKind::Prune, Some("239.1.1.1/32"), source)],
    );
    let mut sim = start(topology, 0, &[s1, other]);
    sim.join(g1, G);
    sim.pass(300.0);
    assert_eq!(state(&sim, 4, "(S,G)"), expect(Some(1), &[3], &[2]));
    assert_eq!(state(&sim, 4, "(*,G)"), expect(Some(1), &[2, 3], &[]));
    assert_eq!([sim.received(s1, g1, G), sim.received(s1, outside, G)], [1, 0]);
    assert_eq!([sim.received(other, outside, G), sim.received(s1, outside, G2)], [1, 1]);
    // The source's traffic is taken from any on-tree interface, even the pruned one.
    let copies = sim.copies(2, sim.topology.host_address(s1), G);
    assert_eq!(copies.get(&sim.topology.host_segment(g1)), Some(&1));
}

/// `core(0) -s0- R -s1- BR`
#[test]
fn figure_2_a_prune_travels_on_and_its_state_stays() {
    let mut topology = Topology::new(3, Version::V3);
    topology.connect(Kind::Lan, &[0, 1]);
    topology.connect(Kind::Lan, &[1, 2]);
    let top = topology.add_stub(0);
    let outside = border(
        &mut topology,
        2,
        &[WHOLE_CORE, (OriginationKind::Prune, Some("239.1.1.1/32"), ANY)],
    );
    let mut sim = start(topology, 0, &[top, outside]);
    for _ in 0..100 {
        assert_eq!(state(&sim, 1, "(*,G)"), expect(Some(0), &[], &[1]));
        assert_eq!(state(&sim, 0, "(*,G)"), expect(None, &[], &[0]));
        assert_eq!([sim.received(top, outside, G), sim.received(top, outside, G2)], [0, 1]);
        sim.pass(5.0);
    }
    // Data still flows upstream over the pruned branch, natively.
    sim.join(top, G);
    sim.pass(1.0);
    let foreign = sim.copies(sim.topology.host_segment(outside), Ipv4Addr::new(198, 51, 100, 1), G);
    assert_eq!(foreign.get(&sim.topology.host_segment(top)), Some(&1));
}

/// `core(0) -s0- R`, with `R -s1- BR1` and `R -s2- BR2`, of which BR2 starts later.
#[test]
fn figure_3_a_narrower_join_ends_where_wider_state_has_another_child() {
    let mut topology = Topology::new(4, Version::V3);
    for pair in [[0, 1], [1, 2], [1, 3]] {
        topology.connect(Kind::Lan, &pair);
    }
    let (s, other) = (topology.add_stub(0), topology.add_stub(0));
    let source = topology.host_address(s).into();
    let first = border(&mut topology, 2, &[(OriginationKind::Join, Some("239.1.1.1/32"), ANY)]);
    let second = border(&mut topology, 3, &[(OriginationKind::Join, Some("239.1.1.1/32"), source)]);
    let later = std::mem::take(&mut topology.settings[3].cbt.originations);
    let mut sim = start(topology, 0, &[s, other]);
    sim.topology.settings[3].cbt.originations = later;
    sim.stop(3);
    sim.start(3);
    sim.reroute(Duration::ZERO);
    sim.pass(200.0);
    assert_eq!(state(&sim, 1, "(S,G)"), expect(Some(0), &[1, 2], &[]));
    assert!(sim.sent(1, is_join).iter().all(|sent| sent.packet.port.unwrap().0 != 0));
    assert_eq!(
        [sim.received(s, first, G), sim.received(s, second, G), sim.received(other, second, G)],
        [1, 1, 0]
    );

    // When the wider state goes, the narrower one takes its place without a gap.
    sim.stop(2);
    for _ in 0..1000 {
        sim.pass(0.1);
        assert_eq!(sim.received(s, second, G), 1);
    }
    assert_eq!(
        sim.states(0).iter().map(|state| state.kind.as_str()).collect::<Vec<_>>(),
        ["(S,G)"]
    );
}

#[test]
fn a_unidirectional_join_sends_but_does_not_receive() {
    let (mut sim, top, guest) = with_guest();
    let options =
        Options { unidirectional: true, unknown: vec![(77, vec![1])], ..Options::default() };
    let scope = Scope::any_source(G);
    sim.join(top, G);
    sim.say(guest, None, &join_of(&sim, guest, 0, scope, options.clone()));
    for _ in 0..5 {
        sim.pass(50.0);
        sim.say(guest, None, &Message::EchoRequest(list_of(&sim, guest, &[scope])));
        assert_eq!(state(&sim, 1, "(*,G)"), expect(Some(0), &[], &[1]));
        assert_eq!(sim.copies(1, Ipv4Addr::new(198, 51, 100, 1), G).get(&2), Some(&1));
        assert_eq!(sim.received(top, guest, G), 0);
    }
    assert!(
        matches!(&sim.sent(1, is_ack)[0].message, Some(Message::Ack(ack)) if ack.options == options)
    );
    sim.say(guest, None, &join_of(&sim, guest, 0, scope, Options::default()));
    sim.pass(0.01);
    assert_eq!(sim.received(top, guest, G), 1);
}

#[test]
fn an_aggregate_with_an_exclusion_and_a_join_inside_that() {
    let (mut sim, top, guest) = with_guest();
    let options = Options { excluded: vec![net("239.1.1.0/24")], ..Options::default() };
    sim.say(
        guest,
        None,
        &join_of(&sim, guest, 0, Scope::any_source(Groups::Range(net("239.1.0.0/16"))), options),
    );
    sim.say(guest, None, &join_of(&sim, guest, 0, Scope::any_source(G2), Options::default()));
    sim.pass(0.01);
    let groups = [G, G2, Ipv4Addr::new(239, 1, 2, 1), Ipv4Addr::new(239, 2, 0, 1)];
    assert_eq!(groups.map(|group| sim.received(top, guest, group)), [0, 1, 1, 0]);
    assert_eq!(sim.copies(2, sim.topology.host_address(top), G).get(&0), None);
}

#[test]
fn narrower_state_follows_wider_state_that_comes_and_goes_later() {
    let (mut sim, top, guest) = with_guest();
    let all = Scope::any_source(Groups::Core(Topology::loopback(0)));
    sim.join(top, G);
    sim.pass(1.0);
    sim.say(guest, None, &join_of(&sim, guest, 0, all, Options::default()));
    sim.pass(0.01);
    assert_eq!(state(&sim, 0, "(*,G)"), expect(None, &[0, 2], &[]));
    sim.say(guest, None, &Message::Quit(list_of(&sim, guest, &[all])));
    sim.pass(10.0);
    assert_eq!(sim.received(top, guest, G), 0);
    assert_eq!(state(&sim, 0, "(*,G)").1, names(&[2]));
}

#[test]
fn each_state_expires_by_itself_and_an_echo_cancels_a_deletion() {
    let (mut sim, top, guest) = with_guest();
    let [kept, dropped] = [G, G2].map(Scope::any_source);
    for scope in [kept, dropped] {
        sim.say(guest, None, &join_of(&sim, guest, 0, scope, Options::default()));
    }
    sim.pass(60.0);
    sim.say(guest, None, &Message::Quit(list_of(&sim, guest, &[kept])));
    sim.pass(4.0);
    sim.clear_log();
    sim.say(guest, None, &Message::EchoRequest(list_of(&sim, guest, &[kept])));
    sim.pass(13.0);
    let listed = |sent: &Sent| {
        if let Some(Message::EchoReply(list)) = &sent.message {
            list.scopes.clone()
        } else {
            vec![]
        }
    };
    assert_eq!(
        sim.sent(1, is_reply).iter().map(listed).collect::<Vec<_>>(),
        [vec![kept], vec![kept, dropped]]
    );
    assert_eq!([G, G2].map(|group| sim.received(top, guest, group)), [1, 1]);
    sim.pass(2.0);
    assert_eq!([G, G2].map(|group| sim.received(top, guest, group)), [1, 0]);
}

#[test]
fn a_flush_ends_at_a_router_with_wider_state() {
    let mut topology = Topology::new(3, Version::V3);
    topology.connect(Kind::Lan, &[0, 1]);
    topology.connect(Kind::Lan, &[1, 2]);
    let outside = border(&mut topology, 2, &[WHOLE_CORE]);
    let mut sim = start(topology, 0, &[]);
    sim.join(outside, G);
    sim.pass(1.0);
    let flush = list_of(&sim, outside, &[Scope::any_source(G)]);
    reply_with_flush(&mut sim, flush);
    sim.pass(100.0);
    assert_eq!([1, 2].map(|router| sim.counter(router, "cbt_parent_lost")), [Some(1), Some(0)]);
    assert_eq!(sim.sent(1, is_flush).len(), 0);
}

#[test]
fn source_filters_are_in_the_cache_under_either_version() {
    for version in VERSIONS {
        let mut topology = Topology::new(2, version);
        topology.connect(Kind::Lan, &[0, 1]);
        let [wanted, unwanted, includes, excludes] =
            [0, 0, 1, 1].map(|router| topology.add_stub(router));
        let mut sim = start(topology, 0, &[wanted, unwanted]);
        sim.set_filter(includes, G, Some(Filter::Include(vec![sim.topology.host_address(wanted)])));
        sim.set_filter(
            excludes,
            G,
            Some(Filter::Exclude(vec![sim.topology.host_address(unwanted)])),
        );
        sim.pass(3.0);
        let heard = |sender| [includes, excludes].map(|member| sim.received(sender, member, G));
        assert_eq!(
            [heard(wanted), heard(unwanted), heard(includes), heard(excludes)],
            [[1, 1], [0, 0], [0, 1], [0, 0]]
        );
    }
}

#[test]
fn only_in_version_3_does_a_tunnel_end_at_any_router_on_the_tree() {
    for (version, copies) in [(Version::V2, 0), (Version::V3, 1)] {
        let mut topology = Topology::new(3, version);
        topology.connect(Kind::Lan, &[0, 1]);
        topology.connect(Kind::Lan, &[1, 2]);
        let [top, member, sender] = [0, 1, 2].map(|router| topology.add_stub(router));
        let mut sim = start(topology, 0, &[sender]);
        sim.topology.settings[2].cbt.cores[0].address = Topology::loopback(1);
        sim.reload(2);
        sim.reroute(Duration::ZERO);
        [top, member].into_iter().for_each(|host| sim.join(host, G));
        sim.pass(1.0);
        assert_eq!([top, member].map(|host| sim.received(sender, host, G)), [copies; 2]);
    }
}
