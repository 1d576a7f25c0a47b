//! One group on one link: the group record of RFC 3376, sections 6.2 to 6.6 and 7.3.2.
//!
//! Timers are held as deadlines, and [`STOPPED`] is the RFC's "timer = 0". So the filter mode is
//! EXCLUDE exactly while the group timer runs, and the sources with stopped timers, which exist
//! only in that mode, are the ones kept out. Nothing changes until [`Membership::expire`] is called.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

use super::wire::RecordKind;
use super::{Filter, Version};
use crate::Time;

const STOPPED: Time = Time::ZERO;

/// A router holds 100,000 of these, so every byte counts.
#[derive(Debug)]
pub struct Membership {
    group_timer: Time,
    sources: BTreeMap<Ipv4Addr, Source>,
    v1_host_present: Time,
    v2_host_present: Time,
    /// Group-specific queries still to be sent.
    queries_left: u8,
    /// Whether the group timer stands as a report set it, and so may be extended once.
    extensible: bool,
    /// The host that last asked for anything.
    pub reporter: Ipv4Addr,
}

#[derive(Debug)]
struct Source {
    timer: Time,
    /// Queries that are still to name this source.
    queries_left: u8,
    /// As for the group.
    extensible: bool,
    /// A host has asked for it. In EXCLUDE mode a timer also runs for one that is being blocked.
    is_wanted: bool,
}

/// A membership without its timers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Gist {
    pub filter: Filter,
    /// The oldest version of its hosts, as of the last report.
    pub version: Version,
}

/// What a record has put in doubt: the tables' "Send Q(G)" and "Send Q(G,A)".
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Doubt {
    pub group: bool,
    pub sources: Vec<Ipv4Addr>,
}

/// The contents of a specific query; without sources it is about the whole group.
#[derive(Debug)]
pub struct Question {
    pub suppress: bool,
    pub sources: Vec<Ipv4Addr>,
}

impl Default for Membership {
    /// INCLUDE ({}), the state of every group that nobody wants.
    fn default() -> Self {
        Self {
            group_timer: STOPPED,
            sources: BTreeMap::new(),
            v1_host_present: STOPPED,
            v2_host_present: STOPPED,
            queries_left: 0,
            extensible: false,
            reporter: Ipv4Addr::UNSPECIFIED,
        }
    }
}

impl Membership {
    /// A membership with that gist, all of whose timers run `until` then.
    pub fn recalled(gist: &Gist, reporter: Ipv4Addr, until: Time) -> Self {
        let (kind, sources) = match &gist.filter {
            Filter::Include(sources) => (RecordKind::IsInclude, sources),
            Filter::Exclude(sources) => (RecordKind::IsExclude, sources),
        };
        let mut membership = Self { reporter, ..Self::default() };
        membership.apply(kind, &sources.iter().copied().collect(), until, usize::MAX);
        membership.note_host(STOPPED, gist.version, until);
        membership
    }

    pub fn gist(&self) -> Option<Gist> {
        Some(Gist { filter: self.filter()?, version: self.version(STOPPED) })
    }

    pub fn is_exclude(&self) -> bool {
        self.group_timer != STOPPED
    }

    /// What is to be forwarded (6.3), if anything.
    pub fn filter(&self) -> Option<Filter> {
        if self.is_exclude() {
            let stopped = self.sources.iter().filter(|(_, source)| source.timer == STOPPED);
            Some(Filter::Exclude(stopped.map(|(address, _)| *address).collect()))
        } else {
            let wanted: Vec<_> = self.requested().collect();
            (!wanted.is_empty()).then_some(Filter::Include(wanted))
        }
    }

    /// The sources with running timers: the tables' A in INCLUDE mode, and X in EXCLUDE mode.
    fn requested(&self) -> impl Iterator<Item = Ipv4Addr> {
        let running = self.sources.iter().filter(|(_, source)| source.timer != STOPPED);
        running.map(|(address, _)| *address)
    }

    /// The deadlines of the running timers. With none, the membership is over.
    pub fn timers(&self) -> impl Iterator<Item = Time> {
        let sources = self.sources.values().map(|source| source.timer);
        sources.chain([self.group_timer]).filter(|timer| *timer != STOPPED)
    }

    pub fn source_count(&self) -> usize {
        self.sources.len()
    }

    /// The group compatibility mode (7.3.2).
    pub fn version(&self, now: Time) -> Version {
        if self.v1_host_present > now {
            Version::V1
        } else if self.v2_host_present > now {
            Version::V2
        } else {
            Version::V3
        }
    }

    pub fn note_host(&mut self, now: Time, version: Version, until: Time) {
        for timer in [&mut self.v1_host_present, &mut self.v2_host_present] {
            *timer = if *timer > now { *timer } else { STOPPED };
        }
        match version {
            Version::V1 => self.v1_host_present = until,
            Version::V2 => self.v2_host_present = until,
            Version::V3 => {}
        }
    }

    /// Applies a row of the tables in 6.4.1 and 6.4.2, with `gmi` as the deadline that the group
    /// membership interval gives. Also says whether all the sources fitted within `limit`.
    pub fn apply(
        &mut self,
        kind: RecordKind,
        named: &BTreeSet<Ipv4Addr>,
        gmi: Time,
        limit: usize,
    ) -> (Doubt, bool) {
        use RecordKind::*;

        if matches!(kind, IsExclude | ToExclude) {
            self.sources.retain(|address, _| named.contains(address));
        }
        // The timer of a source that is new. In INCLUDE mode the group timer is stopped.
        let initial = match (kind, self.is_exclude()) {
            (IsInclude | ToInclude | Allow, _) | (IsExclude, true) => Some(gmi),
            (IsExclude | ToExclude, _) | (Block, true) => Some(self.group_timer),
            (Block, false) => None,
        };
        let (is_wanted, mut fitted) = (matches!(kind, IsInclude | ToInclude | Allow), true);
        for address in named {
            let full = self.sources.len() >= limit;
            match (self.sources.get_mut(address), initial) {
                (Some(source), _) if is_wanted => {
                    (source.timer, source.extensible, source.is_wanted) = (gmi, true, true);
                }
                (None, Some(_)) if full => fitted = false,
                (None, Some(timer)) => {
                    let extensible = timer == gmi || self.extensible;
                    let source = Source { timer, queries_left: 0, extensible, is_wanted };
                    self.sources.insert(*address, source);
                }
                _ => {}
            }
        }
        let sources = match kind {
            Block | ToExclude => self.requested().filter(|source| named.contains(source)).collect(),
            ToInclude => self.requested().filter(|source| !named.contains(source)).collect(),
            IsInclude | IsExclude | Allow => Vec::new(),
        };
        if matches!(kind, IsExclude | ToExclude) {
            (self.group_timer, self.extensible) = (gmi, true);
        }
        (Doubt { group: kind == ToInclude && self.is_exclude(), sources }, fitted)
    }

    /// Brings the timers in doubt forward to `deadline`, and owes `queries` queries about them
    /// (6.6.1, 6.6.3). Says whether there is anything new to ask.
    pub fn lower(&mut self, doubt: &Doubt, deadline: Time, queries: u8) -> bool {
        let mut news = doubt.group && self.group_timer > deadline;
        if news {
            (self.group_timer, self.extensible) = (deadline, false);
            self.queries_left = self.queries_left.max(queries);
        }
        for address in &doubt.sources {
            if let Some(source) = self.sources.get_mut(address).filter(|s| s.timer > deadline) {
                (source.timer, source.queries_left, source.extensible) = (deadline, queries, false);
                news = true;
            }
        }
        news
    }

    /// Lets no timer run past `deadline`.
    pub fn shorten(&mut self, deadline: Time) {
        let own = [&mut self.group_timer, &mut self.v1_host_present, &mut self.v2_host_present];
        for timer in self.sources.values_mut().map(|source| &mut source.timer).chain(own) {
            *timer = deadline.min(*timer);
        }
    }

    /// Ends what was asked of the whole group, and keeps the sources that were asked for by name.
    pub fn keep_named_sources(&mut self) {
        let mut sources = std::mem::take(&mut self.sources);
        sources.retain(|_, source| source.is_wanted);
        *self = Self { sources, reporter: self.reporter, ..Self::default() };
    }

    /// Takes one round of the queries owed. What has been answered for, and so outlasts `lmqt`,
    /// is asked about with the S flag (6.6.3).
    pub fn take_questions(&mut self, lmqt: Time) -> Vec<Question> {
        let mut questions = Vec::new();
        if self.queries_left > 0 {
            self.queries_left -= 1;
            questions.push(Question { suppress: self.group_timer > lmqt, sources: Vec::new() });
        }
        let mut lists = [true, false].map(|suppress| Question { suppress, sources: Vec::new() });
        for (address, source) in self.sources.iter_mut().filter(|(_, s)| s.queries_left > 0) {
            source.queries_left -= 1;
            lists[usize::from(source.timer <= lmqt)].sources.push(*address);
        }
        questions.extend(lists.into_iter().filter(|list| !list.sources.is_empty()));
        questions
    }

    /// Acts on the timers that have run out (6.2.3, 6.5). Those that a report set run on until
    /// `grace`, but only once, so that queriers which come and go keep no membership alive.
    pub fn expire(&mut self, now: Time, grace: Time) {
        let extend = |timer: &mut Time, extensible: &mut bool| {
            if *timer != STOPPED && *timer <= now && std::mem::take(extensible) {
                *timer = grace.max(*timer);
            }
        };
        extend(&mut self.group_timer, &mut self.extensible);
        self.sources.values_mut().for_each(|it| extend(&mut it.timer, &mut it.extensible));
        if self.group_timer <= now {
            self.group_timer = STOPPED;
            self.queries_left = 0;
            self.sources.retain(|_, source| source.timer > now);
        }
        for source in self.sources.values_mut().filter(|source| source.timer <= now) {
            *source =
                Source { timer: STOPPED, queries_left: 0, extensible: false, is_wanted: false };
        }
    }
}
