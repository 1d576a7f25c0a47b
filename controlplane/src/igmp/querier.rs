//! The querier election of one link, its general queries, and the intervals that follow from
//! whoever won (RFC 3376, sections 6.6.2 and 8).

use std::net::Ipv4Addr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::wire::{Query, RESPONSE_UNIT, V1_RESPONSE_TIME};
use super::{Settings, Version};
use crate::Time;

/// The least time between the queries of a roll call, so that it outlasts a busy start.
const ROLL_CALL_GAP: Duration = Duration::from_secs(3);

/// The variables of section 8 that a link's routers must agree on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Variables {
    pub robustness: u8,
    pub interval: Duration,
    response: Duration,
}

impl Variables {
    /// How long a host of this version may take to answer a general query.
    fn response_time(self, host: Version) -> Duration {
        if host == Version::V1 { self.response.max(V1_RESPONSE_TIME) } else { self.response }
    }

    /// The other querier present interval (8.5).
    fn presence(self) -> Duration {
        self.interval * self.robustness.into() + self.response / 2
    }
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
    /// When the next query of a [roll call](Self::call_roll) is due, and how many follow it.
    roll_call: Option<(Time, u8)>,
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
            roll_call: None,
        }
    }

    /// Takes new settings. If they differ, a querier starts again, so that every host is heard
    /// under the new timers. Another querier's variables stay until its next query.
    pub fn reconfigure(&mut self, now: Time, version: Version, settings: &Settings) {
        let new = Self::new(now, self.address, version, settings);
        self.last_member_interval = new.last_member_interval;
        if (new.version, new.configured) == (self.version, self.configured) {
            return;
        }
        (self.version, self.configured) = (new.version, new.configured);
        if self.is_querier() {
            (self.deadline, self.startup_queries_left) = (now, new.startup_queries_left);
            self.grace = now + self.membership_interval(Version::V3);
        }
    }

    /// The querier and its variables, unless it is this router.
    pub fn other(&self) -> Option<(Ipv4Addr, Variables)> {
        self.other
    }

    /// Takes up the outcome of an earlier election, in place of a new one.
    pub fn resume(&mut self, now: Time, other: Option<(Ipv4Addr, Variables)>) {
        // A damaged journal may hold what neither a query nor the settings can have said.
        let most = Query::rounded_interval(Duration::MAX).max(self.configured.interval);
        let other = other.map(|(address, it)| {
            (
                address,
                Variables {
                    interval: it.interval.min(most),
                    response: it.response.min(most),
                    ..it
                },
            )
        });
        (self.other, self.startup_queries_left) = (other, 0);
        self.deadline = now + other.map_or(self.configured.interval, |(_, it)| it.presence());
    }

    /// Asks every host what it wants, `robustness` + 1 times, whoever the querier is.
    pub fn call_roll(&mut self, now: Time) {
        self.roll_call = Some((now, self.variables().robustness));
    }

    fn roll_call_gap(&self) -> Duration {
        let Variables { interval, response, .. } = self.variables();
        response.max(ROLL_CALL_GAP).min(interval).max(RESPONSE_UNIT)
    }

    /// From the start of a roll call until a host of this version that has not answered is gone.
    pub fn roll_call_time(&self, host: Version) -> Duration {
        let queries = u32::from(self.variables().robustness) + 1;
        self.roll_call_gap() * queries + self.variables().response_time(host)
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
        self.deadline.min(self.answer).min(self.roll_call.map_or(Time::NEVER, |(due, _)| due))
    }

    fn variables(&self) -> Variables {
        self.other.map_or(self.configured, |(_, variables)| variables)
    }

    /// How long a report from a host of this version holds (8.4, 8.13).
    pub fn membership_interval(&self, host: Version) -> Duration {
        let variables @ Variables { robustness, interval, .. } = self.variables();
        let response = variables.response_time(host);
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
        self.deadline = now + adopted.presence();
        self.startup_queries_left = 0;
        self.answer = Time::NEVER;
    }

    /// The general query that is due, if one is.
    pub fn handle_timeout(&mut self, now: Time) -> Option<Query> {
        if self.deadline() > now {
            return None;
        }
        if let Some((_, left)) = self.roll_call.take_if(|(due, _)| *due <= now) {
            self.roll_call = left.checked_sub(1).map(|left| (now + self.roll_call_gap(), left));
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
