//! Who wants the traffic here: members, their filters, the joins that were refused, and the DR.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use pith_controlplane::status::Member;
use pith_controlplane::status::explain::{Facts, Refusal};

use super::case::{Case, interface_of};
use super::diagnosis::{Cause, Findings, Weight};
use crate::terminal::{series, span};

/// A host that still wants a group asks again within this many seconds, with IGMP's default timers.
const MEMBERSHIP_INTERVAL: f64 = 260.0;

pub fn find(case: &Case, facts: &Facts, found: &mut Findings) {
    for refusal in standing_refusals(facts) {
        refused(case, refusal, found);
    }
    filtered(case, facts, found);
    for member in facts.members.iter().filter(|member| !is_ours(case, facts, member)) {
        let interface = &member.interface;
        let summary = format!(
            "{} has a member on {interface}, but this router is not the DR there, so it does \
                 not join for it.",
            case.group
        );
        found.add(Weight::Astray, Cause::NotDr, summary, ask_the_dr(case, interface));
    }
    if facts.members.is_empty() && downstream(facts).is_empty() && case.flows().is_empty() {
        let pruned = Vec::from_iter(joined(facts));
        if pruned.is_empty() {
            no_member(case, facts, found);
        } else {
            let summary = format!(
                "{} is pruned from the wider join of {}, and nobody else here has joined it.",
                case.subject(),
                series(pruned)
            );
            let remedy = "Take it out of the `[[cbt.prune]]` or the join's `exclude`, here or on \
                          the router downstream that made the join, or have a receiver join it.";
            found.add(Weight::Idle, Cause::Pruned, summary, remedy);
        }
    }
}

/// The interfaces to which this router owes the traffic.
pub fn served<'a>(case: &Case, facts: &'a Facts) -> BTreeSet<&'a str> {
    let seen = sources(case);
    let wants = |it: &&Member| seen.is_empty() || seen.iter().any(|source| it.wants(*source));
    let members = facts.members.iter().filter(|it| is_ours(case, facts, it)).filter(wants);
    members.map(|member| &*member.interface).chain(downstream(facts)).collect()
}

/// The interfaces that get a copy for a router, a static route, or the router's own programs.
fn downstream(facts: &Facts) -> BTreeSet<&str> {
    joined(facts).into_iter().filter(|name| !is_pruned(facts, name)).collect()
}

/// The same interfaces, and those that would get a copy but for a prune.
fn joined(facts: &Facts) -> BTreeSet<&str> {
    let has_member = |name: &String| facts.members.iter().any(|it| it.interface == *name);
    let children = facts.states.iter().flat_map(|state| {
        let is_for_others = move |it: &&String| {
            !has_member(it) || state.routers.contains(it) || state.kind == "static"
        };
        state.children.iter().filter(is_for_others)
    });
    // The other side of a border router has states of its own.
    let is_link = |name: &&String| *name != "(cbt)";
    children.filter(is_link).map(String::as_str).collect()
}

/// Whether a CBT state has taken the traffic out of what an interface has joined.
fn is_pruned(facts: &Facts, name: &str) -> bool {
    let mut pruned = facts.states.iter().filter(|it| it.pim.is_none()).flat_map(|it| &it.pruned);
    let mut outputs = facts.entries.iter().flat_map(|entry| &entry.outputs);
    pruned.any(|it| it == name) && !outputs.any(|link| interface_of(link) == name)
}

/// Whether this router acts for a member, or brings the traffic to its link anyway.
fn is_ours(case: &Case, facts: &Facts, member: &Member) -> bool {
    let mut outputs = facts.entries.iter().flat_map(|entry| &entry.outputs);
    case.interface(&member.interface).is_some_and(|interface| interface.is_dr)
        || outputs.any(|link| interface_of(link) == member.interface)
}

/// The source that was named, or else those whose datagrams have been seen.
fn sources(case: &Case) -> BTreeSet<Ipv4Addr> {
    let flowing = case.flows().iter().map(|flow| flow.source);
    flowing.chain(case.drops().iter().map(|drop| drop.source)).chain(case.source).collect()
}

pub fn ask_the_dr(case: &Case, interface: &str) -> String {
    let port = case.interface(interface);
    let how = match port.map(|port| &*port.protocol) {
        Some("pim") => "a higher `dr_priority`",
        Some("none") => "the lowest address there",
        _ => "a lower `hello_preference`, and restart the sitting DR",
    };
    match port.map(|port| (port.dr, &*port.state)) {
        Some((Some(dr), _)) => format!(
            "Run `pith explain` on the DR, {dr}. To make this router the DR instead, give it {how}."
        ),
        Some((None, "no-address")) => {
            format!("Give {interface} an IPv4 address, without which it has no DR.")
        }
        _ => format!("No DR has been elected on {interface} yet: ask again in a few seconds."),
    }
}

/// The refusals that no later join has made good.
pub fn standing_refusals(facts: &Facts) -> impl Iterator<Item = &Refusal> {
    facts.refusals.iter().filter(|refusal| {
        let mut here = facts.members.iter().filter(|it| it.interface == refusal.interface);
        let mut rules = facts.restrictions.iter().filter(|it| it.interface == refusal.interface);
        refusal.age < MEMBERSHIP_INTERVAL
            && match &*refusal.reason {
                "igmp_source_limit" => true,
                "igmp_join_refused" => rules.any(|rule| rule.no_join || rule.boundary),
                "igmp_group_limit" => here.next().is_none(),
                _ => !here.any(|member| member.reporter == Some(refusal.host)),
            }
    })
}

fn refused(case: &Case, refusal: &Refusal, found: &mut Findings) {
    let (Refusal { interface, host, reason, age }, group) = (refusal, case.group);
    let limit = |key, what| {
        let remedy =
            format!("Raise {key} and run `pith reload`; `pith show members` lists what fills it.");
        (Cause::LimitReached, format!("refused because the limit on {what} is reached"), remedy)
    };
    let (cause, why, remedy) = match &**reason {
        "igmp_ssm_without_source" => (
            Cause::AnySourceJoin,
            "ignored because it names no source, and the group is source-specific".into(),
            "Have the host join with IGMPv3 and name the source (IP_ADD_SOURCE_MEMBERSHIP), \
                 or use a group outside `igmp.ssm_range`."
                .into(),
        ),
        "igmp_join_refused" => (
            Cause::RefusedByPolicy,
            "refused by the interface's policy".into(),
            format!(
                "Add {group} to `allow_join` of {interface} or take it out of `boundary`, and \
                 run `pith reload`."
            ),
        ),
        "igmp_group_limit" => limit("`limits.groups` or `dataplane.max_groups`", "groups"),
        "igmp_source_limit" => limit("`limits.sources` or `igmp.max_sources`", "sources"),
        "igmp_host_limit" => limit("`limits.neighbors`", "hosts"),
        _ => (
            Cause::JoinIgnored,
            format!("ignored as `{reason}`"),
            format!(
                "Give the host an address in a subnet of {interface}, and have it report to the \
                 group."
            ),
        ),
    };
    let summary =
        format!("The join of {group} by {host} on {interface}, {} ago, was {why}.", span(*age));
    // A limit may have been raised since, and whoever names a source that flows did name one.
    let is_aside = !case.flows().is_empty()
        && match cause {
            Cause::LimitReached => reason != "igmp_group_limit",
            _ => cause == Cause::AnySourceJoin && case.source.is_some(),
        };
    found.add(if is_aside { Weight::Astray } else { Weight::Refused }, cause, summary, remedy);
}

fn filtered(case: &Case, facts: &Facts, found: &mut Findings) {
    let seen = sources(case);
    let unwilling = |member: &&Member| !seen.iter().any(|source| member.wants(*source));
    let Some(member) = facts.members.iter().find(unwilling).filter(|_| !seen.is_empty()) else {
        return;
    };
    let (listed, Member { interface, group, .. }) = (series(&member.sources), member);
    let filter = if member.mode == "include" {
        format!("ask only for {listed}")
    } else {
        format!("exclude {listed}")
    };
    let summary = format!(
        "{group} from {} is filtered out: the members on {interface} {filter}.",
        series(&seen)
    );
    let remedy =
        "Change the sources in the receiver's join, or send from an address that it asks for.";
    let is_total = served(case, facts).is_empty();
    let weight = if is_total { Weight::Refused } else { Weight::PartlyServed };
    found.add(weight, Cause::SourceFiltered, summary, remedy);
}

fn no_member(case: &Case, facts: &Facts, found: &mut Findings) {
    let arrivals = series(case.drops().iter().map(|drop| &drop.interface));
    let though =
        if arrivals.is_empty() { arrivals } else { format!(", though it arrives on {arrivals}") };
    let summary =
        format!("{} has no member here: no host or router has joined it{though}.", case.group);
    let how = if facts.source_specific { "with IGMPv3, naming the source," } else { "it" };
    let mut remedy = format!(
        "Have a receiver join {how} on the interface that faces this router, or add it to \
             an interface's `static_joins`."
    );
    let closed = facts.restrictions.iter().filter(|rule| rule.no_join || rule.boundary);
    let closed = series(closed.map(|rule| &rule.interface));
    if !closed.is_empty() {
        remedy +=
            &format!(" The policy refuses joins on {closed}: see `allow_join` and `boundary`.");
    }
    let deaf = facts.interfaces.iter().filter(|it| ["down", "waiting"].contains(&&*it.state));
    let deaf = series(deaf.map(|interface| &interface.name));
    if !deaf.is_empty() {
        remedy += &format!(" No join can be heard on {deaf}, which is not up.");
    }
    found.add(Weight::Idle, Cause::NoMember, summary, remedy);
}
