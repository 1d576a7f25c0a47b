//! From the evidence to a verdict. Every cause that applies is found, and the weightiest wins.

use serde::Serialize;

use super::case::{Case, interface_of};
use super::{demand, drops, routing};
use crate::terminal::{series, span};

/// What `--json` gives as `cause`. The names stay as they are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Cause {
    Flowing,
    NothingArrives,
    Ready,
    NotRoutable,
    NoDataPlane,
    NoControlPlane,
    NoMember,
    Pruned,
    SourceFiltered,
    AnySourceJoin,
    JoinIgnored,
    RefusedByPolicy,
    LimitReached,
    NotDr,
    StaticRoute,
    NoCore,
    NoRp,
    NoRoute,
    NoNeighbor,
    JoinUnanswered,
    BorderElection,
    InterfaceDown,
    TtlExpired,
    TooBig,
    WrongInterface,
    UnknownNextHop,
    Overloaded,
    Dropped,
}

/// How surely a finding is the answer, surest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Weight {
    /// Nothing else matters until it is mended.
    Fatal,
    /// Datagrams are being lost to it now.
    Losing,
    /// A host has asked, and is not getting what it meant to ask for.
    Refused,
    /// Datagrams reach every member that this router serves.
    Served,
    /// The tree cannot be built.
    Unbuilt,
    /// The traffic is another router's, or comes the wrong way.
    Astray,
    /// Datagrams were lost to it a while ago.
    Lost,
    /// Datagrams reach some of those who want them.
    PartlyServed,
    /// There is nothing to forward, or nobody to forward to.
    Idle,
    /// It may have nothing to do with this group, and is never the verdict.
    Aside,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Finding {
    pub cause: Cause,
    /// One sentence.
    pub summary: String,
    pub remedy: String,
}

#[derive(Debug, Default)]
pub struct Findings(Vec<(Weight, Finding)>);

impl Findings {
    pub fn add(
        &mut self,
        weight: Weight,
        cause: Cause,
        summary: String,
        remedy: impl Into<String>,
    ) {
        self.0.push((weight, Finding { cause, summary, remedy: remedy.into() }));
    }
}

/// The verdict, and the other causes that apply, each once.
pub fn diagnose(case: &Case) -> (Finding, Vec<Finding>) {
    let mut found = Findings::default();
    planes(case, &mut found);
    drops::find(case, &mut found);
    if let Some(facts) = &case.facts {
        routing::find(case, facts, &mut found);
        demand::find(case, facts, &mut found);
    }
    flowing(case, &mut found);
    found.0.sort_by_key(|(weight, _)| *weight);
    let has_verdict = found.0.first().is_some_and(|(weight, _)| *weight != Weight::Aside);
    let mut rest: Vec<Finding> = Vec::new();
    for (_, finding) in found.0 {
        if rest.iter().all(|earlier| earlier.cause != finding.cause) {
            rest.push(finding);
        }
    }
    let verdict = if has_verdict { rest.remove(0) } else { nothing_arrives(case) };
    (verdict, rest)
}

fn planes(case: &Case, found: &mut Findings) {
    let (cause, summary, remedy) = if !case.is_routable() {
        let summary = format!("{} is in 224.0.0.0/24, which no router forwards.", case.group);
        (Cause::NotRoutable, summary, "Use a group outside it, such as one in 239.0.0.0/8.")
    } else if case.traffic.is_none() {
        let summary = "The data plane is not running, so nothing is forwarded.".into();
        let remedy =
            "Start it with `pith run` or `pith dataplane`; if it keeps ending, run `pith doctor`.";
        (Cause::NoDataPlane, summary, remedy)
    } else if case.facts.is_none() {
        let away = case.traffic.as_ref().and_then(|traffic| traffic.unattended);
        let how =
            away.map_or("is not running".into(), |it| format!("has not run for {}", span(it)));
        let summary = format!(
            "The control plane {how}, so no join is heard, and what the data plane still forwards \
             will expire."
        );
        let remedy = "Start it with `pith run` or `pith controlplane`; its log says why it ended.";
        (Cause::NoControlPlane, summary, remedy)
    } else {
        return;
    };
    found.add(Weight::Fatal, cause, summary, remedy);
}

fn flowing(case: &Case, found: &mut Findings) {
    let flows = case.flows();
    if flows.is_empty() {
        return;
    }
    let reaches = |name: &str| {
        let mut links = flows.iter().flat_map(|flow| flow.to.iter().chain([&flow.from]));
        links.any(|link| interface_of(link) == name)
    };
    let wanted = case.facts.as_ref().map(|facts| demand::served(case, facts)).unwrap_or_default();
    let missed: Vec<_> = wanted.iter().filter(|name| !reaches(name)).collect();
    let way = format!(
        "{} arrives from {} on {}, and is sent to {}",
        case.group,
        series(flows.iter().map(|flow| flow.source)),
        series(flows.iter().map(|flow| &flow.from)),
        series(flows.iter().flat_map(|flow| &flow.to)),
    );
    let onward =
        "If a receiver still gets nothing, run `pith explain` on the router nearest to it.";
    if !missed.is_empty() {
        let summary = format!("{way}, but not to {}.", series(missed));
        let remedy = format!("Compare `pith show members` with `pith trace {}`.", case.group);
        found.add(Weight::PartlyServed, Cause::Flowing, summary, remedy);
    } else if wanted.is_empty() && case.facts.is_some() {
        let summary = format!("All is well here: {way}, though nobody here has joined it.");
        found.add(Weight::Served, Cause::Flowing, summary, onward);
    } else {
        found.add(Weight::Served, Cause::Flowing, format!("All is well here: {way}."), onward);
    }
}

fn nothing_arrives(case: &Case) -> Finding {
    let (subject, watched) = (case.subject(), case.traffic.as_ref().map_or(0.0, |it| it.watched));
    if watched == 0.0 {
        let summary = format!("This router is ready for {subject}, whose traffic was not watched.");
        return Finding {
            cause: Cause::Ready,
            summary,
            remedy: "Ask again with a longer --watch to see whether it arrives.".into(),
        };
    }
    let summary =
        format!("This router is ready for {subject}, but none arrived in {}.", span(watched));
    let states = case.facts.iter().flat_map(|facts| &facts.states);
    let upstream = states.rev().find_map(|state| state.parent_address);
    let next = upstream
        .map_or("the sender's router".into(), |router| format!("{router}, the router upstream"));
    let remedy = format!(
        "Check that the sender is running and sends by the right interface, then run \
         `pith explain` on {next}. For a slow sender, raise --watch."
    );
    Finding { cause: Cause::NothingArrives, summary, remedy }
}
