//! The diagnosis of cases that are built by hand: a leaf with `up` towards the core, and `lan`.

use std::net::Ipv4Addr;

use pith_controlplane::status::explain::{Entry, Facts, Refusal, Restriction, Root, Way};
use pith_controlplane::status::{Border, Group, Interface, Member, Neighbor};
use pith_ipc::counters::Counter;

use super::case::{Case, Dropped, Flow, Traffic};
use super::diagnosis::{Cause, diagnose};

const GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 1, 1);
const SENDER: Ipv4Addr = Ipv4Addr::new(10, 0, 9, 9);
const HOST: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 2);
const PARENT: Ipv4Addr = Ipv4Addr::new(10, 0, 1, 1);
const CORE: Ipv4Addr = Ipv4Addr::new(10, 0, 9, 1);

/// On the tree, with a member, and with nothing arriving.
fn ready() -> (Facts, Traffic) {
    let interface = |name: &str| Interface {
        name: name.into(),
        state: "up".into(),
        protocol: "cbt".into(),
        addresses: Vec::new(),
        mtu: Some(1500),
        multicast: true,
        dr: Some(PARENT),
        is_dr: name == "lan",
        querier: None,
        description: None,
    };
    let member = Member {
        interface: "lan".into(),
        group: GROUP,
        version: 3,
        mode: "exclude".into(),
        sources: Vec::new(),
        reporter: Some(HOST),
        expires_in: None,
    };
    let (up, both) = (Some("up".to_owned()), vec!["up".to_owned(), "lan".into()]);
    let way =
        Way { to: CORE, local: false, interface: up.clone(), next_hop: Some(PARENT), usable: true };
    let (state, children) = ("on-tree".into(), vec!["lan".into()]);
    let tree =
        Group { state, children, parent: up, parent_address: Some(PARENT), ..Group::default() };
    let facts = Facts {
        interfaces: vec![interface("up"), interface("lan")],
        members: vec![member],
        roots: vec![Root { is_rp: false, way: Some(way) }],
        states: vec![tree],
        entries: vec![Entry { accept: both.clone(), outputs: both, ..Entry::default() }],
        ..Facts::default()
    };
    (facts, Traffic { watched: 1.0, ..Traffic::default() })
}

fn flow() -> Flow {
    Flow { source: SENDER, from: "up".into(), to: vec!["lan".into()], packets: 9 }
}

fn dropped(reason: Counter, interface: &str, age: f64) -> Dropped {
    Dropped { source: SENDER, interface: interface.into(), reason, packets: 3, length: 1614, age }
}

fn refusal(reason: &str) -> Refusal {
    Refusal {
        interface: "lan".into(),
        host: Ipv4Addr::new(10, 0, 2, 3),
        reason: reason.into(),
        age: 5.0,
    }
}

fn way(facts: &mut Facts) -> &mut Way {
    facts.roots[0].way.as_mut().unwrap()
}

/// Leaves the member without a tree.
fn unjoin(facts: &mut Facts, state: &str) {
    facts.entries.clear();
    facts.states[0] = Group { state: state.into(), ..Group::default() };
}

#[track_caller]
fn expect(cause: Cause, words: &str, change: impl FnOnce(&mut Facts, &mut Traffic)) {
    let (mut facts, mut traffic) = ready();
    change(&mut facts, &mut traffic);
    let case = Case { group: GROUP, source: None, facts: Some(facts), traffic: Some(traffic) };
    let (verdict, _) = diagnose(&case);
    let text = format!("{} {}", verdict.summary, verdict.remedy);
    assert!(verdict.cause == cause && text.contains(words), "{verdict:?}");
}

#[test]
fn a_sound_router_says_so_with_or_without_traffic() {
    expect(Cause::NothingArrives, "10.0.1.1, the router upstream", |_, _| {});
    expect(Cause::Flowing, "All is well", |_, traffic| traffic.flows.push(flow()));
    expect(Cause::Flowing, "but not to lan", |_, traffic| {
        traffic.flows.push(Flow { to: vec!["other".into()], ..flow() });
    });
}

#[test]
fn a_missing_plane_or_an_unroutable_group_outweighs_all_else() {
    let (facts, traffic) = ready();
    let case = Case { group: GROUP, source: None, facts: Some(facts), traffic: Some(traffic) };
    for (case, cause) in [
        (Case { facts: None, ..case.clone() }, Cause::NoControlPlane),
        (Case { traffic: None, ..case.clone() }, Cause::NoDataPlane),
        (Case { group: Ipv4Addr::new(224, 0, 0, 5), ..case }, Cause::NotRoutable),
    ] {
        assert_eq!(diagnose(&case).0.cause, cause);
    }
}

#[test]
fn a_drop_counts_until_the_sender_fares_otherwise() {
    let ttl = |age| dropped(Counter::TtlExpired, "up", age);
    expect(Cause::TtlExpired, "20s ago", |_, traffic| traffic.drops.push(ttl(20.0)));
    expect(Cause::Flowing, "All is well", |_, it| {
        (it.drops, it.flows) = (vec![ttl(20.0)], vec![flow()])
    });
    expect(Cause::NothingArrives, "ready", |_, traffic| {
        traffic.drops = vec![dropped(Counter::NoEntry, "up", 5.0), ttl(20.0)];
    });
    expect(Cause::TooBig, "1600 bytes pass the MTU of lan, 1500,", |_, it| {
        (it.drops, it.flows) = (vec![dropped(Counter::TooBig, "lan", 0.1)], vec![flow()]);
    });
    expect(Cause::NothingArrives, "ready", |_, it| {
        it.drops.push(dropped(Counter::SendRefused, "up", 9.0))
    });
    expect(Cause::Overloaded, "tx_ring_full", |_, it| {
        it.drops.push(dropped(Counter::TxRingFull, "lan", 0.1))
    });
    expect(Cause::Overloaded, "perhaps", |_, it| {
        it.unsorted.push(("up".into(), Counter::RxRingFull, 7))
    });
}

#[test]
fn what_may_be_another_groups_or_long_past_is_only_a_note() {
    let full = |port: &str| vec![(port.to_owned(), Counter::RxRingFull, 7)];
    expect(Cause::NothingArrives, "ready", |_, traffic| traffic.unsorted = full("other"));
    expect(Cause::NoMember, "no member", |facts, traffic| {
        (facts.members, facts.states, traffic.unsorted) = (Vec::new(), Vec::new(), full("up"));
    });
    expect(Cause::Flowing, "All is well", |facts, traffic| {
        (facts.refusals, traffic.flows) = (vec![refusal("igmp_source_limit")], vec![flow()]);
    });
}

#[test]
fn a_second_copy_by_a_wrong_way_is_no_fault() {
    let astray = || vec![dropped(Counter::WrongInterface, "other", 0.1)];
    expect(Cause::WrongInterface, "only from up and lan", |_, it| it.drops = astray());
    expect(Cause::Flowing, "All is well", |_, it| (it.drops, it.flows) = (astray(), vec![flow()]));
}

#[test]
fn the_first_missing_step_towards_the_root_is_named() {
    expect(Cause::NoCore, "[[cbt.core]]", |facts, _| {
        unjoin(facts, "no-core");
        facts.roots[0].way = None;
    });
    expect(Cause::NoRoute, "up, which does not speak CBT", |facts, _| {
        unjoin(facts, "no-route");
        (way(facts).usable, facts.interfaces[0].protocol) = (false, "none".into());
    });
    expect(Cause::JoinUnanswered, "cbt.version", |facts, _| {
        unjoin(facts, "joining");
        facts.mismatched.push(Neighbor::unknown("up", PARENT));
    });
    expect(Cause::InterfaceDown, "lan, which forwards nothing: no XDP", |_, traffic| {
        traffic.problems.push(("lan".into(), "no XDP".into()));
    });
    expect(Cause::BorderElection, "elect", |facts, _| {
        let role = "electing".into();
        facts.border = Some(Border { core: CORE, role, designated: None, peers: Vec::new() });
    });
}

#[test]
fn a_static_route_needs_no_core_and_serves_only_its_own_outputs() {
    let fix =
        |facts: &mut Facts| (facts.roots[0].way, facts.states[0].kind) = (None, "static".into());
    expect(Cause::NothingArrives, "ready", |facts, _| fix(facts));
    expect(Cause::StaticRoute, "Add lan to", |facts, _| {
        fix(facts);
        facts.states[0].children = vec!["other".into()];
    });
}

#[test]
fn what_is_pruned_from_a_wider_join_is_owed_to_nobody() {
    let prune = |facts: &mut Facts| {
        let (children, pruned) = (Vec::new(), vec!["lan".into()]);
        facts.states.insert(0, Group { children, pruned, ..facts.states[0].clone() });
        (facts.members, facts.entries[0].outputs) = (Vec::new(), vec!["up".into()]);
    };
    expect(Cause::Pruned, "the wider join of lan", |facts, _| prune(facts));
    // The link of a router that has quit is listed as pruned too, with no join above it.
    expect(Cause::NoMember, "no member", |facts, _| {
        prune(facts);
        facts.states.pop();
    });
    // Another source's entry still copies to it.
    expect(Cause::NothingArrives, "ready", |facts, _| {
        prune(facts);
        facts.entries.push(Entry { outputs: vec!["lan".into()], ..Entry::default() });
    });
}

#[test]
fn pim_needs_an_rp_only_for_any_source() {
    let speak_pim = |facts: &mut Facts| {
        facts.roots = vec![Root { is_rp: true, way: None }];
        facts.states[0].pim = Some(Box::default());
    };
    expect(Cause::NoRp, "[[pim.rp]]", |facts, _| speak_pim(facts));
    expect(Cause::NothingArrives, "ready", |facts, _| {
        speak_pim(facts);
        facts.states[0].source = Some(SENDER.to_string());
    });
}

#[test]
fn limits_are_named_wherever_they_bite() {
    expect(Cause::LimitReached, "cache is full", |facts, _| facts.entries[0].waiting = true);
    expect(Cause::LimitReached, "no room for its tree", |facts, _| facts.states.clear());
    expect(Cause::LimitReached, "limits.sources", |it, _| {
        it.refusals.push(refusal("igmp_source_limit"))
    });
}

#[test]
fn a_refusal_stands_until_it_is_made_good() {
    expect(Cause::AnySourceJoin, "10.0.2.3", |facts, traffic| {
        facts.refusals.push(refusal("igmp_ssm_without_source"));
        traffic.flows.push(flow());
    });
    for reason in ["igmp_group_limit", "igmp_join_refused"] {
        expect(Cause::NothingArrives, "ready", |facts, _| facts.refusals.push(refusal(reason)));
    }
    expect(Cause::RefusedByPolicy, "`boundary` of up", |facts, _| {
        let interface = "up".into();
        facts.restrictions.push(Restriction {
            interface,
            boundary: true,
            ..Restriction::default()
        });
    });
}
