//! Which router serves the hosts of a link on which no routing protocol elects a DR.
//!
//! The querier election cannot decide this, because its winner may be a switch that forwards none
//! of our trees. So the designated router sends a heartbeat that strangers do not: a query about
//! [`HEARTBEAT`](super::wire::HEARTBEAT). The lowest address that beats is designated. Every timer
//! comes from our own settings, and no other query has any bearing.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::querier::{Querier, rank};
use crate::Time;

/// Two designated routers duplicate traffic, so it takes many losses in a row to make a second.
const BEATS_PER_QUERY_INTERVAL: u32 = 4;

#[derive(Debug)]
pub struct Designation {
    address: Ipv4Addr,
    period: Duration,
    /// How long another router's heartbeat holds.
    holdtime: Duration,
    /// The least time between heartbeats out of turn.
    answer_gap: Duration,
    designated: bool,
    /// Of our next heartbeat, with which a router that stood by takes over.
    deadline: Time,
    /// The earliest time for a heartbeat out of turn.
    next_answer: Time,
}

impl Designation {
    /// Every router starts as designated. One that has a routing protocol's election on the link
    /// is silent unless it hears a router that has not.
    pub fn new(now: Time, querier: &Querier, hosts_only: bool) -> Self {
        let configured = querier.configured();
        Self {
            address: querier.own_address(),
            period: configured.interval / BEATS_PER_QUERY_INTERVAL,
            holdtime: configured.interval * configured.robustness.into(),
            answer_gap: querier.last_member_interval(),
            designated: true,
            deadline: if hosts_only { now } else { Time::NEVER },
            next_answer: now,
        }
    }

    /// Takes the querier's new settings, and shortens a timer that is too long for them.
    pub fn reconfigure(&mut self, now: Time, querier: &Querier) {
        let Self { designated, mut deadline, next_answer, .. } = *self;
        let new = Self::new(now, querier, false);
        if deadline != Time::NEVER {
            deadline = deadline.min(now + if designated { new.period } else { new.holdtime });
        }
        *self = Self { designated, deadline, next_answer, ..new };
    }

    /// Leaves the hosts to a lower address, for as long as its heartbeat holds.
    pub fn stand_by(&mut self, now: Time) {
        (self.designated, self.deadline) = (false, now + self.holdtime);
    }

    pub fn is_designated(&self) -> bool {
        self.designated
    }

    pub fn deadline(&self) -> Time {
        self.deadline
    }

    /// Yields to a lower address, and answers a higher one, which has not heard us.
    pub fn handle_heartbeat(&mut self, now: Time, from: Ipv4Addr) {
        if rank(from) < rank(self.address) {
            self.stand_by(now);
        } else if from != self.address && self.designated {
            self.deadline = self.deadline.min(self.next_answer.max(now));
            if self.next_answer <= now {
                self.next_answer = now + self.answer_gap;
            }
        }
    }

    /// Whether a heartbeat is due.
    pub fn handle_timeout(&mut self, now: Time) -> bool {
        let due = self.deadline <= now;
        if due {
            (self.designated, self.deadline) = (true, now + self.period);
        }
        due
    }
}
