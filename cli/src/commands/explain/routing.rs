//! What keeps the tree from being built: the core or RP, the route, the join, the cache, the ports.

use pith_controlplane::status::explain::{Entry, Facts, Root, Way};
use pith_controlplane::status::{Border, Group};

use super::case::{Case, interface_of};
use super::demand;
use super::diagnosis::Weight::{Astray, Lost, Refused, Unbuilt};
use super::diagnosis::{Cause, Findings};
use crate::terminal::series;

const MORE_GROUPS: &str =
    "Raise `dataplane.max_groups`, or find what fills it with `pith show groups`.";

pub fn find(case: &Case, facts: &Facts, found: &mut Findings) {
    ports(case, facts, found);
    if is_static(facts) {
        left_out(case, facts, found);
    } else {
        let roots = facts.roots.iter().filter(|it| is_needed(facts, it));
        roots.for_each(|it| root(case, facts, it, found));
        facts.states.iter().for_each(|it| state(case, facts, it, found));
        stateless(case, facts, found);
    }
    if let Some(Border { core, .. }) = facts.border.as_ref().filter(|it| it.role == "electing") {
        let summary = format!("The border routers that own {core} have yet to elect one of them.");
        let remedy = "Ask again in a few seconds, and see `pith show borders`.";
        found.add(Unbuilt, Cause::BorderElection, summary, remedy);
    }
    for Entry { key, outputs, unresolved, waiting, .. } in &facts.entries {
        if let Some(link) = outputs.iter().find(|link| unresolved.contains(link)) {
            let summary = format!("No copy can go to {link}, whose next hop is not resolved.");
            let remedy = "Check that the next hop is up and answers ARP: `ip neighbour`.";
            found.add(Lost, Cause::UnknownNextHop, summary, remedy);
        }
        if *waiting {
            let summary = format!("The forwarding cache is full, so {key} waits for room.");
            found.add(Unbuilt, Cause::LimitReached, summary, MORE_GROUPS);
        }
    }
}

/// Whether static routes are all that this router has for the traffic.
pub fn is_static(facts: &Facts) -> bool {
    let mut kinds = facts.states.iter().map(|state| state.kind == "static");
    let covers_all =
        |it: &Group| it.kind == "static" && (it.source.is_none() || facts.to_source.is_some());
    facts.states.iter().any(covers_all) || (!facts.states.is_empty() && kinds.all(|it| it))
}

/// A static route outranks the trees, so joining it gains nothing.
fn left_out(case: &Case, facts: &Facts, found: &mut Findings) {
    let routes = facts.states.iter().filter(|state| state.kind == "static");
    let listed: Vec<_> = routes.flat_map(|it| it.children.iter().chain(&it.parent)).collect();
    let members = facts.members.iter().map(|member| &member.interface);
    let missed = series(members.filter(|interface| !listed.contains(interface)));
    if !missed.is_empty() {
        let summary = format!(
            "{} follows a static route, which leaves out the members on {missed}.",
            case.group
        );
        let remedy = format!("Add {missed} to the route's `to`, and run `pith reload`.");
        found.add(Refused, Cause::StaticRoute, summary, remedy);
    }
}

/// PIM needs no RP for members that name their sources.
pub fn is_needed(facts: &Facts, root: &Root) -> bool {
    let wanted = facts.states.iter().filter(|it| it.pim.is_some() && !it.children.is_empty());
    let mut by_source = wanted.map(|state| state.source.is_some()).peekable();
    !root.is_rp
        || !(facts.source_specific || (by_source.peek().is_some() && by_source.all(|it| it)))
}

/// The interfaces on the traffic's way that cannot carry it, or may not.
fn ports(case: &Case, facts: &Facts, found: &mut Findings) {
    let (group, arrival) = (case.group, case.arrival());
    let outputs = facts.entries.iter().flat_map(|entry| &entry.outputs).map(|it| interface_of(it));
    for name in arrival.into_iter().chain(demand::served(case, facts)).chain(outputs) {
        let mut problems = case.traffic.iter().flat_map(|traffic| &traffic.problems);
        let problem = problems.find(|(port, _)| port == name).map(|(_, why)| &**why);
        let is_down = case.interface(name).is_some_and(|interface| interface.state == "down");
        if let Some(why) = problem.or(is_down.then_some("it is down, or has no carrier")) {
            let summary =
                format!("{group} should pass through {name}, which forwards nothing: {why}.");
            found.add(
                Unbuilt,
                Cause::InterfaceDown,
                summary,
                "Run `pith doctor` for the command that mends it.",
            );
        }
        let Some(rule) = facts.restrictions.iter().find(|rule| rule.interface == name) else {
            continue;
        };
        let (what, change) = match rule {
            _ if rule.boundary => {
                ("is a scope boundary for it", format!("Take {group} out of `boundary`"))
            }
            _ if rule.no_send && arrival == Some(name) => {
                ("refuses its data", format!("Add {group} to `allow_send`"))
            }
            _ => continue,
        };
        let summary = format!("{group} should pass through {name}, which by its policy {what}.");
        found.add(
            Unbuilt,
            Cause::RefusedByPolicy,
            summary,
            format!("{change} of {name}, and run `pith reload`."),
        );
    }
}

fn root(case: &Case, facts: &Facts, root: &Root, found: &mut Findings) {
    let (cause, name, table) = match root.is_rp {
        true => (Cause::NoRp, "RP", "pim.rp"),
        false => (Cause::NoCore, "core", "cbt.core"),
    };
    let is_own = |it: &Group| it.pim.is_some() == root.is_rp;
    // A border router's other protocol may carry the group by itself.
    if facts.states.iter().any(|it| it.core.is_some()) && !facts.states.iter().any(is_own) {
        return;
    }
    let is_built = |it: &Group| {
        is_own(it) && ["on-tree", "joined"].contains(&&*it.state) && it.source.is_none()
    };
    match &root.way {
        None => {
            let summary =
                format!("No {name} is known for {}, and no static route covers it.", case.group);
            let remedy = format!(
                "Add a [[{table}]] whose `groups` covers it, the same on every router, and run \
                 `pith reload`; with bootstrap, check that a candidate offers the range."
            );
            found.add(Unbuilt, cause, summary, remedy);
        }
        Some(way) if !facts.states.iter().any(is_built) => {
            impassable(case, way, &format!("the {name}"), root.is_rp, found);
        }
        Some(_) => {}
    }
}

/// Says why no join can take a way, if none can.
fn impassable(case: &Case, way: &Way, what: &str, by_pim: bool, found: &mut Findings) {
    let (to, protocol) = (way.to, if by_pim { "pim" } else { "cbt" });
    let port = way.interface.as_deref().and_then(|name| case.interface(name));
    match port.zip(way.next_hop) {
        _ if way.usable => {}
        None => found.add(
            Unbuilt,
            Cause::NoRoute,
            format!(
                "There is no route to {what}, {to}, by any of this router's interfaces that is up."
            ),
            format!(
                "Add one with `ip route add {to} via NEXT-HOP`, or mend the unicast routing; `ip \
                 route get {to}` shows the kernel's choice."
            ),
        ),
        Some((port, _)) if port.protocol != protocol => found.add(
            Unbuilt,
            Cause::NoRoute,
            format!(
                "The route to {what}, {to}, leaves by {}, which does not speak {}.",
                port.name,
                protocol.to_uppercase()
            ),
            format!("Set `protocol = \"{protocol}\"` on {}, or route {to} another way.", port.name),
        ),
        Some((port, next)) => found.add(
            Unbuilt,
            Cause::NoNeighbor,
            format!(
                "No join can be sent towards {what}, {to}: the next hop, {next} on {}, is no PIM \
                 neighbour.",
                port.name
            ),
            format!(
                "Turn PIM on at {next}, and check that `allow_neighbors` and any firewall let \
                 its Hellos in."
            ),
        ),
    }
}

fn state(case: &Case, facts: &Facts, state: &Group, found: &mut Findings) {
    let core = facts.roots.iter().find(|root| !root.is_rp).and_then(|root| root.way.as_ref());
    match (&*state.state, &state.pim, &state.source) {
        ("joining" | "no-route", None, _) => {
            if let Some(way) = core.filter(|way| way.usable) {
                unanswered(case, facts, way, found);
            }
        }
        ("no-route" | "no-neighbor", Some(_), Some(source)) => {
            stranded(case, facts, source, state.parent.as_deref(), found);
        }
        ("boundary", ..) => {
            let summary = format!(
                "No join of {} is sent, because the way upstream crosses a scope boundary.",
                case.group
            );
            let remedy =
                "Take the group out of that interface's `boundary`, or use an RP inside the scope.";
            found.add(Unbuilt, Cause::RefusedByPolicy, summary, remedy);
        }
        _ => {}
    }
    for (interface, winner) in state.pim.iter().flat_map(|pim| &pim.asserts_lost) {
        let summary = format!(
            "{winner} has won the Assert on {interface}, so it forwards {} there.",
            case.group
        );
        if state.members.contains(interface) || state.routers.contains(interface) {
            found.add(Astray, Cause::NotDr, summary, format!("Ask {winner} about it."));
        }
    }
}

/// Says why PIM cannot join a source.
fn stranded(case: &Case, facts: &Facts, source: &str, parent: Option<&str>, found: &mut Findings) {
    let nowhere = |to| Way { to, local: false, interface: None, next_hop: None, usable: false };
    if let Some(parent) = parent.filter(|_| facts.to_source.is_none()) {
        let summary = format!(
            "No join can be sent towards the source, {source}: {parent} has no PIM neighbour."
        );
        let remedy = format!("Turn PIM on at the next hop, which `ip route get {source}` names.");
        found.add(Unbuilt, Cause::NoNeighbor, summary, remedy);
    } else if let Some(way) = facts.to_source.clone().or(source.parse().ok().map(nowhere)) {
        impassable(case, &way, "the source", true, found);
    }
}

fn unanswered(case: &Case, facts: &Facts, way: &Way, found: &mut Findings) {
    let (Some(interface), Some(next)) = (&way.interface, way.next_hop) else { return };
    let how = if facts.join_repeated {
        "is unanswered, though it was repeated"
    } else {
        "is unanswered so far"
    };
    let summary = format!(
        "The join of {} towards the core {}, sent to {next} on {interface}, {how}.",
        case.group, way.to
    );
    let remedy = match facts.mismatched.iter().find(|it| it.interface == *interface) {
        Some(other) => format!(
            "{} speaks another version of CBT: give every router the same `cbt.version`.",
            other.address
        ),
        None => format!(
            "Run `pith explain` on {next}: it must run CBT on that link, have a route to the \
             core and allow the join, and some router must own {}.",
            way.to
        ),
    };
    found.add(Unbuilt, Cause::JoinUnanswered, summary, remedy);
}

/// A member that this router serves always has a state, unless there was no room for one.
fn stateless(case: &Case, facts: &Facts, found: &mut Findings) {
    let is_rooted = facts.roots.iter().all(|it| it.way.is_some() || !is_needed(facts, it));
    let is_served =
        facts.members.iter().any(|it| case.interface(&it.interface).is_some_and(|it| it.is_dr));
    if is_rooted && is_served && facts.states.is_empty() && case.source.is_none() {
        let summary =
            format!("{} has a member, but the router has no room for its tree.", case.group);
        found.add(Unbuilt, Cause::LimitReached, summary, MORE_GROUPS);
    }
}
