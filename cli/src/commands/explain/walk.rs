//! The evidence laid out in the order in which a join and then a datagram meet it.

use pith_controlplane::status::explain::{Entry, Facts, Restriction, Root, Way};
use pith_controlplane::status::{Group, Member};
use serde::Serialize;

use super::case::{Case, Dropped, Flow, RECENT, Traffic};
use super::{demand, routing};
use crate::terminal::{count, series, span};

const MOST_LINES: usize = 8;

#[derive(Debug, Serialize)]
pub struct Step {
    pub step: &'static str,
    pub lines: Vec<String>,
}

/// A step that says `otherwise` if it has no lines, and is left out if that is empty too.
fn step(step: &'static str, lines: impl IntoIterator<Item = String>, otherwise: &str) -> Step {
    let mut lines = Vec::from_iter(lines);
    lines.dedup();
    if lines.len() > MOST_LINES {
        let rest = lines.split_off(MOST_LINES - 1);
        lines.push(format!("and {} more", rest.len()));
    }
    if lines.is_empty() && !otherwise.is_empty() {
        lines.push(otherwise.into());
    }
    Step { step, lines }
}

pub fn steps(case: &Case) -> Vec<Step> {
    let mut steps = case.facts.as_ref().map(|facts| of_facts(case, facts)).unwrap_or_default();
    steps.extend(case.traffic.iter().flat_map(of_traffic));
    steps.retain(|step| !step.lines.is_empty());
    steps
}

fn of_facts(case: &Case, facts: &Facts) -> Vec<Step> {
    let refusals = demand::standing_refusals(facts).map(|it| {
        format!("{}: {} was refused {} ago, as {}", it.interface, it.host, span(it.age), it.reason)
    });
    let is_hosted = |name: &String| {
        facts.members.iter().any(|member| member.interface == *name)
            || case.drops().iter().any(|drop| drop.interface == *name)
    };
    let drs = facts.interfaces.iter().filter(|it| is_hosted(&it.name)).map(|it| match it.dr {
        _ if it.is_dr => format!("{}: this router", it.name),
        Some(dr) => format!("{}: another router, {dr}", it.name),
        None => format!("{}: none yet", it.name),
    });
    let mut steps = vec![
        step("members", facts.members.iter().map(member).chain(refusals), "none"),
        step("DR", drs, ""),
        step("policy", facts.restrictions.iter().map(restriction), ""),
    ];
    let roots = || facts.roots.iter().filter(|_| !routing::is_static(facts));
    steps.extend(
        roots().map(|it| step(if it.is_rp { "RP" } else { "core" }, [root(facts, it)], "")),
    );
    let border = facts.border.iter().map(|it| match it.designated {
        Some(other) => format!("{}; the group crosses at {other}", it.role),
        None => it.role.clone(),
    });
    let ways = roots().filter_map(|root| root.way.as_ref()).chain(&facts.to_source);
    steps.extend([
        step("border", border, ""),
        step("route", ways.filter(|way| !way.local).map(route), ""),
        step("join", facts.states.iter().map(state), "no tree and no static route"),
        step("cache", facts.entries.iter().map(entry), "no entry"),
    ]);
    steps
}

fn of_traffic(traffic: &Traffic) -> [Step; 3] {
    let rehearsal =
        traffic.rehearsal.iter().map(|(port, fate)| format!("on arrival by {port}: {fate}"));
    let watched = span(traffic.watched);
    let flow = |Flow { source, from, to, packets }: &Flow| {
        format!(
            "{} from {source}, in by {from}, out by {}",
            count(*packets, "datagram"),
            series(to)
        )
    };
    let drop = |Dropped { source, interface, reason, packets, age, .. }: &Dropped| {
        format!(
            "{packets} from {source} on {interface} as {}, the last {} ago",
            reason.name(),
            span(*age)
        )
    };
    let none = if traffic.watched > 0.0 {
        format!("none forwarded in {watched}")
    } else {
        "not watched".into()
    };
    [
        step("workers", rehearsal, ""),
        step("traffic", traffic.flows.iter().map(flow), &none),
        step(
            "drops",
            traffic.drops.iter().map(drop),
            &format!("none in the last {}s", RECENT.as_secs()),
        ),
    ]
}

fn member(member: &Member) -> String {
    let who = member
        .reporter
        .map_or("a static join".into(), |host| format!("{host} by IGMPv{}", member.version));
    let which = match (&*member.mode, series(&member.sources)) {
        ("include", listed) => format!("only {listed}"),
        (_, listed) if listed.is_empty() => "any source".into(),
        (_, listed) => format!("any source but {listed}"),
    };
    format!("{}: {who}, {which}", member.interface)
}

fn restriction(rule: &Restriction) -> String {
    let rules = [
        (rule.no_join, "no joins"),
        (rule.no_send, "no data"),
        (rule.boundary, "a scope boundary"),
    ];
    format!("{}: {}", rule.interface, series(rules.iter().filter(|it| it.0).map(|it| it.1)))
}

fn root(facts: &Facts, root: &Root) -> String {
    match &root.way {
        Some(way) if way.local => format!("{}, this router", way.to),
        Some(way) => way.to.to_string(),
        None if routing::is_needed(facts, root) => "none".into(),
        None => "none is needed for a source-specific join".into(),
    }
}

fn route(way: &Way) -> String {
    match way.interface.as_ref().zip(way.next_hop) {
        None => format!("to {}: none", way.to),
        Some((interface, next)) if next == way.to => {
            format!("to {next}: on the link of {interface}")
        }
        Some((interface, next)) => format!("to {}: by {interface}, via {next}", way.to),
    }
}

fn state(state: &Group) -> String {
    let source = state.source.as_deref().unwrap_or("*");
    let protocol = if state.pim.is_some() { "pim " } else { "" };
    let group = if state.kind == "(*,Core)" { "Core" } else { &state.group };
    let mut parts = vec![format!("{protocol}({source},{group}) {}", state.state)];
    parts.extend(state.parent.iter().map(|parent| match state.parent_address {
        Some(router) => format!("parent {router} on {parent}"),
        None => format!("from {parent}"),
    }));
    let lists = [("children", &state.children), ("pruned", &state.pruned)];
    let lists = lists.into_iter().filter(|(_, names)| !names.is_empty());
    parts.extend(lists.map(|(what, names)| format!("{what} {}", series(names))));
    let register = state.pim.as_ref().and_then(|pim| pim.register.as_deref());
    parts.extend(
        register.map(|it| if it == "join" { "registering" } else { "Registers stopped" }.into()),
    );
    parts.join("; ")
}

fn entry(entry: &Entry) -> String {
    let links = |names: &[String]| if names.is_empty() { "no link".into() } else { series(names) };
    let senders = match &*entry.senders {
        "drop" => String::new(),
        "forward" => "; takes local senders".into(),
        "register" => "; takes and registers local senders".into(),
        tunnel => format!("; local senders go to {tunnel}"),
    };
    let (accept, outputs) = (links(&entry.accept), links(&entry.outputs));
    let waiting = if entry.waiting { "; waits for room" } else { "" };
    format!("{} accepts from {accept}; copies to {outputs}{senders}{waiting}", entry.key)
}
