//! The querier election of one link, its general queries, and the intervals that follow from
//! whoever won (RFC 3376, sections 6.6.2 and 8).

use std::net::Ipv4Addr;
use std::time::Duration;

use super::wire::{Query, RESPONSE_UNIT, V1_RESPONSE_TIME};
use super::{Settings, Version};
use crate::Time;

/// The variables of section 8 that a link's routers must agree on.
#[derive(Clone, Copy, Debug)]
pub struct Variables {
    pub robustness: u8,
    pub interval: Duration,
    response: Duration,
}

/// The least wins. `0.0.0.0` loses to every real address.
pub fn rank(address: Ipv4Addr) -> impl Ord {
    (address.is_unspecified(), address)
}

#[derive(Debug)]
pub struct Querier {
    address: Ipv4Addr,
    version: Version,
    configured: Variables,
    last_member_interval: Duration,
    /// The querier and its variables, unless it is this router.
    other: Option<(Ipv4Addr, Variables)>,
    /// See [`Self::grace`].
    grace: Time,
    /// Of our next general query; while there is another querier, of its presence.
    deadline: Time,
    startup_queries_left: u8,
    /// When a rival that has not heard us gets a query out of turn.
    answer: Time,
    /// The earliest time for the next of those.
    next_answer: Time,
}

impl Querier {
    /// Every router starts as the querier, with a query due at once.
    pub fn new(now: Time, address: Ipv4Addr, version: Version, settings: &Settings) -> Self {
        let robustness = settings.robustness.max(1);
        let [interval, response, last_member_interval] = [
            settings.query_interval,
            settings.query_response_interval,
            settings.last_member_query_interval,
        ]
        .map(|interval| interval.max(RESPONSE_UNIT));
        Self {
            address,
            version,
            configured: Variables { robustness, interval, response },
            last_member_interval,
            other: None,
            grace: now,
            deadline: now,
            startup_queries_left: robustness,
            answer: Time::NEVER,
            next_answer: now,
        }
    }

    pub fn own_address(&self) -> Ipv4Addr {
        self.address
    }

    pub fn elected(&self) -> Ipv4Addr {
        self.other.map_or(self.address, |(address, _)| address)
    }

    pub fn is_querier(&self) -> bool {
        self.other.is_none()
    }

    pub fn configured(&self) -> Variables {
        self.configured
    }

    /// Until when hosts may be silent through no fault of theirs, because a querier has come that
    /// is slower than their timers allowed for.
    pub fn grace(&self) -> Time {
        self.grace
    }

    pub fn deadline(&self) -> Time {
        self.deadline.min(self.answer)
    }

    fn variables(&self) -> Variables {
        self.other.map_or(self.configured, |(_, variables)| variables)
    }

    /// How long a report from a host of this version holds (8.4, 8.13).
    pub fn membership_interval(&self, host: Version) -> Duration {
        let Variables { robustness, interval, mut response } = self.variables();
        if host == Version::V1 {
            response = response.max(V1_RESPONSE_TIME);
        }
        // A successor queries half a response interval before the RFC's value runs out, and hosts
        // may take a whole one. So whoever might succeed waits for one more.
        interval * robustness.into() + response * if self.is_querier() { 1 } else { 2 }
    }

    pub fn last_member_count(&self) -> u8 {
        self.variables().robustness
    }

    pub fn last_member_interval(&self) -> Duration {
        self.last_member_interval
    }

    /// The last member query time (8.10).
    pub fn last_member_time(&self) -> Duration {
        self.last_member_interval * self.last_member_count().into()
    }

    /// A query of ours about `group`, or a general one for `0.0.0.0`.
    pub fn query(&self, group: Ipv4Addr) -> Query {
        let Variables { robustness, interval, response } = self.variables();
        let response = if group.is_unspecified() { response } else { self.last_member_interval };
        Query { robustness, interval, ..Query::new(self.version, group, response) }
    }

    pub fn handle_query(&mut self, now: Time, from: Ipv4Addr, query: &Query) {
        if rank(from) < rank(self.address) {
            // A router that has just lost still finishes its specific queries.
            if query.is_general() || rank(from) <= rank(self.elected()) {
                self.defer(now, from, query);
            }
        } else if from != self.address && query.is_general() && self.is_querier() {
            self.answer = self.next_answer.max(now);
        }
    }

    /// Accepts another querier, and adopts its variables (4.1.6, 4.1.7).
    fn defer(&mut self, now: Time, querier: Ipv4Addr, query: &Query) {
        let mut adopted = self.configured;
        if query.robustness != 0 {
            adopted.robustness = query.robustness;
        }
        // What reads like our own interval is taken to be it: the field has only whole seconds.
        if ![Duration::ZERO, Query::rounded_interval(adopted.interval)].contains(&query.interval) {
            adopted.interval = query.interval;
        }
        let response =
            if query.is_general() { query.max_response } else { self.variables().response };
        adopted.response = adopted.response.max(response);
        let before = self.variables();
        let slower = adopted.robustness > before.robustness
            || adopted.interval > before.interval
            || adopted.response > before.response
            // This silences us without asking the hosts in our place.
            || self.is_querier() && !query.is_general();
        self.other = Some((querier, adopted));
        if slower {
            self.grace = now + self.membership_interval(Version::V3);
        }
        self.deadline = now + adopted.interval * adopted.robustness.into() + adopted.response / 2;
        self.startup_queries_left = 0;
        self.answer = Time::NEVER;
    }

    /// The general query that is due, if one is.
    pub fn handle_timeout(&mut self, now: Time) -> Option<Query> {
        if self.deadline() > now {
            return None;
        }
        if self.answer <= now {
            self.answer = Time::NEVER;
            self.next_answer = now + self.last_member_interval;
        }
        if self.deadline <= now {
            self.other = None;
            self.startup_queries_left = self.startup_queries_left.saturating_sub(1);
            let divisor = if self.startup_queries_left > 0 { 4 } else { 1 };
            self.deadline = now + self.configured.interval / divisor;
        }
        Some(self.query(Ipv4Addr::UNSPECIFIED))
    }
}
