//! Version 3's quits, echoes and flushes where they meet state of another granularity (4.8).

use pith_controlplane::cbt::scope::{ANY, Groups};
use pith_controlplane::settings::OriginationKind::{Prune, Unidirectional};
use pith_sim::{Cut, Kind};

use super::outsiders::{WHOLE_CORE, Wish, border, reply_with_flush, with_guest};
use super::*;

/// In the aggregate, as `G` is, but outside `G`'s /24.
const NEIGHBOR: Ipv4Addr = Ipv4Addr::new(239, 1, 2, 1);

fn aggregate() -> Scope {
    Scope::any_source(Groups::Range(net("239.1.0.0/16")))
}

/// The aggregate, but for `excluded`.
fn all_but(sim: &Sim, host: HostId, excluded: &[Ipv4Net]) -> List {
    List { excluded: excluded.to_vec(), ..list_of(sim, host, &[aggregate()]) }
}

/// `top - core(0) -s0- r1`, and the host outside of r1.
fn with_border(wishes: &[Wish]) -> (Sim, HostId, HostId) {
    let mut topology = Topology::new(2, Version::V3);
    topology.connect(Kind::Lan, &[0, 1]);
    let (top, outside) = (topology.add_stub(0), border(&mut topology, 1, wishes));
    (start(topology, 0, &[top]), top, outside)
}

#[test]
fn a_quit_spares_what_it_excludes() {
    let (mut sim, top, guest) = with_guest();
    sim.say(guest, None, &join_of(&sim, guest, 0, aggregate(), Options::default()));
    sim.pass(1.0);
    sim.say(guest, None, &Message::Quit(all_but(&sim, guest, &[net("239.1.1.0/24")])));
    sim.pass(15.0);
    assert_eq!([G, NEIGHBOR].map(|group| sim.received(top, guest, group)), [1, 0]);
}

#[test]
fn an_exclusion_lasts_while_the_echoes_repeat_it() {
    let (mut sim, top, guest) = with_guest();
    let excluded = vec![net("239.1.1.0/24")];
    let options = Options { excluded: excluded.clone(), ..Options::default() };
    sim.say(guest, None, &join_of(&sim, guest, 0, aggregate(), options));
    for (repeated, copies) in [(&excluded[..], [0, 1]), (&[], [1, 1])] {
        for _ in 0..4 {
            sim.pass(50.0);
            sim.say(guest, None, &Message::EchoRequest(all_but(&sim, guest, repeated)));
        }
        assert_eq!([G, NEIGHBOR].map(|group| sim.received(top, guest, group)), copies);
    }
}

#[test]
fn a_wide_flush_takes_narrower_state_that_it_does_not_exclude() {
    for (excluded, lost) in [(vec![], 2), (vec![G2.into()], 1)] {
        let (mut sim, _, member) = with_border(&[]);
        [G, G2].into_iter().for_each(|group| sim.join(member, group));
        sim.pass(1.0);
        let flush = all_but(&sim, member, &excluded);
        reply_with_flush(&mut sim, flush);
        sim.pass(70.0);
        assert_eq!(sim.counter(1, "cbt_parent_lost"), Some(lost));
    }
}

#[test]
fn a_siblings_wider_echo_cancels_a_narrow_quit() {
    for echoes in [false, true] {
        let mut topology = Topology::new(1, Version::V3);
        let lan = topology.connect(Kind::Lan, &[0]);
        let [quitter, sibling] = [(); 2].map(|()| topology.add_host(lan));
        let top = topology.add_stub(0);
        let mut sim = start(topology, 0, &[top]);
        sim.say(sibling, None, &join_of(&sim, sibling, 0, aggregate(), Options::default()));
        sim.pass(1.0);
        sim.say(quitter, None, &Message::Quit(list_of(&sim, quitter, &[Scope::any_source(G)])));
        sim.pass(1.0);
        if echoes {
            sim.say(sibling, None, &Message::EchoRequest(all_but(&sim, sibling, &[])));
        }
        sim.pass(10.0);
        assert_eq!(sim.received(top, sibling, G), u32::from(echoes));
    }
}

#[test]
fn a_sibling_overrides_a_prune_though_every_other_request_is_lost() {
    let mut topology = Topology::new(3, Version::V3);
    topology.connect(Kind::Lan, &[0, 1, 2]);
    let top = topology.add_stub(0);
    border(&mut topology, 1, &[WHOLE_CORE, (Prune, Some("239.1.1.1/32"), ANY)]);
    let outside = border(&mut topology, 2, &[WHOLE_CORE]);
    let mut sim = start(topology, 0, &[top]);
    let mut lost = false;
    sim.tamper.packet = Some(Box::new(move |_, router, packet| {
        let asks = Message::decode(Version::V3, &packet.payload).is_ok_and(|it| is_request(&it));
        lost ^= router == 2 && asks;
        if router == 2 && asks && lost { vec![] } else { vec![packet] }
    }));
    for _ in 0..300 {
        sim.pass(1.0);
        assert_eq!(sim.received(top, outside, G), 1);
    }
}

/// The parent, r1, has narrower state on the LAN, so it would remove the child without a flush.
#[test]
fn a_quit_that_comes_between_a_siblings_join_and_its_ack_is_overridden() {
    let mut topology = Topology::new(3, Version::V3);
    topology.connect(Kind::Lan, &[0, 1]);
    let lan = topology.connect(Kind::Lan, &[1, 2]);
    let (top, quitter) = (topology.add_stub(0), topology.add_host(lan));
    let outside = border(&mut topology, 2, &[WHOLE_CORE]);
    let later = std::mem::take(&mut topology.settings[2].cbt.originations);
    let mut sim = start(topology, 0, &[top]);
    sim.join(outside, G2);
    sim.pass(1.0);
    sim.topology.settings[2].cbt.originations = later;
    sim.reload(2);
    let whole = Scope::any_source(Groups::Core(Topology::loopback(0)));
    sim.say(quitter, None, &Message::Quit(list_of(&sim, quitter, &[whole])));
    sim.pass(10.0);
    assert_eq!(sim.received(top, outside, G), 1);
}

#[test]
fn a_wide_child_that_expires_is_flushed_and_its_sibling_is_not() {
    // Half of this range is link-local, and cannot stand on the exclusion list.
    let lowest = Groups::Range(net("224.0.0.0/23"));
    for wide in [aggregate().groups, lowest, Groups::Core(Topology::loopback(0))] {
        let wide = Scope::any_source(wide);
        let mut topology = Topology::new(2, Version::V3);
        let lan = topology.connect(Kind::Lan, &[0, 1]);
        let (guest, member) = (topology.add_host(lan), topology.add_stub(1));
        let mut sim = start(topology, 0, &[]);
        sim.join(member, G);
        sim.say(guest, None, &join_of(&sim, guest, 0, wide, Options::default()));
        sim.pass(80.0);
        let flushes = sim.sent(0, is_flush);
        assert!(matches!(&flushes[0].message, Some(Message::Flush(it)) if it.scopes == [wide]));
        assert_eq!(sim.counter(1, "cbt_parent_lost"), Some(0));
    }
}

#[test]
fn a_child_that_is_changing_its_wish_is_flushed_when_the_tree_is_lost() {
    let (mut sim, _, guest) = with_guest();
    let (scope, sends) =
        (Scope::any_source(G), Options { unidirectional: true, ..Options::default() });
    sim.say(guest, None, &join_of(&sim, guest, 0, scope, sends));
    sim.pass(1.0);
    lose(&mut sim, 0, is_ack);
    sim.say(guest, None, &join_of(&sim, guest, 0, scope, Options::default()));
    sim.pass(1.0);
    sim.cut(sim.topology.end(1, 0).unwrap(), Some(Cut::Carrier));
    sim.pass(0.01);
    assert_eq!(sim.sent(1, is_flush).len(), 1);
}

/// The DR's join is unicast, so the parent obeys its exclusion at once.
#[test]
fn a_sibling_overrides_the_drs_exclusion_at_once() {
    let mut topology = Topology::new(3, Version::V3);
    topology.connect(Kind::Lan, &[1, 0, 2]);
    let top = topology.add_stub(0);
    border(&mut topology, 1, &[WHOLE_CORE, (Prune, Some("239.1.1.1/32"), ANY)]);
    let outside = border(&mut topology, 2, &[WHOLE_CORE]);
    let later = std::mem::take(&mut topology.settings[1].cbt.originations);
    let mut sim = start(topology, 0, &[top]);
    sim.topology.settings[1].cbt.originations = later;
    sim.reload(1);
    sim.pass(0.01);
    assert_eq!((sim.sent(1, is_join).len(), sim.received(top, outside, G)), (1, 1));
}

#[test]
fn a_group_that_was_joined_inside_an_exclusion_is_quit() {
    let (mut sim, top, outside) = with_border(&[WHOLE_CORE, (Prune, Some("239.1.1.0/24"), ANY)]);
    let (origin, source) = (sim.topology.host_segment(top), sim.topology.host_address(top));
    let crosses =
        |sim: &Sim| [G, NEIGHBOR].map(|it| sim.copies(origin, source, it).contains_key(&0));
    sim.join(outside, G);
    sim.pass(5.0);
    assert_eq!(crosses(&sim), [true, true]);
    sim.leave(outside, G);
    sim.pass(10.0);
    assert_eq!(crosses(&sim), [false, true]);
}

#[test]
fn a_unidirectional_join_with_its_prune_only_sends_under_a_wider_join() {
    let group = Some("239.1.1.1/32");
    let (mut sim, top, outside) =
        with_border(&[WHOLE_CORE, (Unidirectional, group, ANY), (Prune, group, ANY)]);
    sim.join(top, G);
    sim.pass(200.0);
    assert_eq!([G, G2].map(|group| sim.received(top, outside, group)), [0, 1]);
    assert_eq!(sim.received(outside, top, G), 1);
}

/// As when a configuration joins two cores, and its prune stands under both.
#[test]
fn a_prune_does_not_move_its_group_to_the_core_that_it_names() {
    let (mut sim, top, outside) = with_border(&[WHOLE_CORE, (Prune, Some("239.1.1.1/32"), ANY)]);
    sim.topology.settings[1].cbt.originations[1].core = Some(Topology::loopback(1));
    sim.reload(1);
    sim.join(top, G);
    sim.pass(10.0);
    assert_eq!([sim.received(outside, top, G), sim.received(top, outside, G)], [1, 0]);
}

#[test]
fn a_prune_that_is_configured_twice_outlasts_the_removal_of_one() {
    let prune = (Prune, Some("239.1.1.1/32"), ANY);
    let (mut sim, top, outside) = with_border(&[WHOLE_CORE, prune, prune]);
    sim.topology.settings[1].cbt.originations[2].core = Some(Topology::loopback(0));
    for (kept, copies) in [(3, 0), (2, 0), (1, 1)] {
        sim.topology.settings[1].cbt.originations.truncate(kept);
        sim.reload(1);
        sim.pass(200.0);
        assert_eq!(sim.received(top, outside, G), copies, "{kept}");
    }
}

/// The guest stands for a DR that passes on a join which the parent did not hear itself.
#[test]
fn a_router_that_only_sent_keeps_receiving_after_a_join_that_was_passed_on() {
    let mut topology = Topology::new(1, Version::V3);
    let lan = topology.connect(Kind::Lan, &[0]);
    let [child, guest] = [(); 2].map(|()| topology.add_host(lan));
    let top = topology.add_stub(0);
    let mut sim = start(topology, 0, &[top]);
    let (scope, sends) =
        (Scope::any_source(G), Options { unidirectional: true, ..Options::default() });
    sim.say(child, None, &join_of(&sim, child, 0, scope, sends));
    sim.pass(1.0);
    let parent = sim.topology.address(sim.topology.end(0, lan).unwrap());
    sim.say(guest, Some(parent), &join_of(&sim, child, 0, scope, Options::default()));
    for _ in 0..4 {
        sim.pass(50.0);
        sim.say(child, None, &Message::EchoRequest(list_of(&sim, child, &[scope])));
    }
    assert_eq!(sim.received(top, child, G), 1);
}

/// r1 asks only to send, hears no ack, and wants more just as its sibling r2 is acknowledged.
#[test]
fn a_siblings_ack_does_not_stand_for_a_change_of_wish() {
    let mut topology = Topology::new(3, Version::V3);
    topology.connect(Kind::Lan, &[0, 1, 2]);
    let (top, sibling) = (topology.add_stub(0), topology.add_stub(2));
    let outside = border(&mut topology, 1, &[(Unidirectional, Some("239.1.1.1/32"), ANY)]);
    let later = std::mem::take(&mut topology.settings[1].cbt.originations);
    let mut sim = start(topology, 0, &[top]);
    lose(&mut sim, 0, is_ack);
    sim.topology.settings[1].cbt.originations = later;
    sim.reload(1);
    sim.pass(0.01);
    sim.tamper.packet = None;
    [outside, sibling].into_iter().for_each(|host| sim.join(host, G));
    sim.pass(1.0);
    sim.leave(sibling, G);
    sim.pass(200.0);
    assert_eq!(sim.received(top, outside, G), 1);
}

/// r1's (*,Core) join outlasts a change of route, and then its port goes down.
#[test]
fn an_idle_wide_state_does_not_hold_narrower_ones_to_its_last_parent() {
    let mut topology = Topology::new(2, Version::V3);
    let [first, second] = [(); 2].map(|()| topology.connect(Kind::NoMulticast, &[0, 1]));
    topology.set_cost(topology.end(1, second).unwrap(), 50);
    let (top, member) = (topology.add_stub(0), topology.add_stub(1));
    let outside = border(&mut topology, 1, &[WHOLE_CORE]);
    let port = topology.end(1, topology.host_segment(outside)).unwrap();
    let mut sim = start(topology, 0, &[top]);
    sim.topology.set_cost(sim.topology.end(1, first).unwrap(), 100);
    sim.reroute(Duration::ZERO);
    sim.pass(1.0);
    sim.cut(port, Some(Cut::Carrier));
    sim.pass(20.0);
    sim.join(member, G);
    sim.pass(1.0);
    assert_eq!(sim.branch(1).0, Some(Topology::name(second)));
}
