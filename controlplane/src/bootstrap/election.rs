//! The election of the bootstrap router: both state machines of RFC 5059, section 3.1.
//!
//! They are one machine here. A router that is no candidate is simply outweighed by everyone.

use std::time::Duration;

use super::wire::Weight;
use crate::Time;
use crate::settings::bootstrap::Timing;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// Pending-BSR for a candidate, Accept Any for the rest.
    Vacant,
    /// Candidate-BSR for a candidate, Accept Preferred for the rest.
    Following(Weight),
    /// Elected-BSR, with the earliest time for its next message.
    Elected { quiet_until: Time },
}

/// What the bootstrap timer's expiry calls for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    /// The bootstrap router has fallen silent.
    Lost,
    /// We have become the bootstrap router.
    Won,
    /// Our next message is due.
    Originate,
}

#[derive(Debug)]
pub struct Election {
    timing: Timing,
    /// Ours, while we are a candidate.
    own: Option<Weight>,
    state: State,
    /// The bootstrap timer.
    deadline: Time,
}

impl Election {
    pub fn new(timing: Timing) -> Self {
        Self { timing, own: None, state: State::Vacant, deadline: Time::NEVER }
    }

    pub fn own(&self) -> Option<Weight> {
        self.own
    }

    pub fn bsr(&self) -> Option<Weight> {
        match self.state {
            State::Vacant => None,
            State::Following(bsr) => Some(bsr),
            State::Elected { .. } => self.own,
        }
    }

    pub fn is_elected(&self) -> bool {
        matches!(self.state, State::Elected { .. })
    }

    pub fn deadline(&self) -> Time {
        self.deadline
    }

    /// Starts or ends our candidacy. A better router that is known to be in office is left there.
    pub fn set_own(&mut self, now: Time, own: Option<Weight>) {
        self.own = own;
        if !matches!(self.state, State::Following(bsr) if Some(bsr) > own) {
            self.vacate(now, None);
        }
    }

    /// Takes new timers, and shortens the one that runs if it is too long for them.
    pub fn set_timing(&mut self, now: Time, timing: Timing) {
        self.timing = timing;
        let longest = match (&mut self.state, self.own) {
            (State::Vacant, None) => return,
            (State::Vacant, Some(own)) => self.rand_override(own, own),
            (State::Following(_), _) => timing.timeout(),
            (State::Elected { quiet_until }, _) => {
                *quiet_until = (*quiet_until).min(now + timing.min_interval());
                timing.period
            }
        };
        self.deadline = self.deadline.min(now + longest);
    }

    /// Takes up the outcome of an earlier election. If we won it, we take office again at once.
    pub fn resume(&mut self, now: Time, bsr: Weight) {
        if self.own.is_some_and(|own| own.address == bsr.address) {
            (self.state, self.deadline) = (State::Vacant, now);
        } else {
            self.accepts(now, bsr);
        }
    }

    /// Weighs another router's message that has passed the checks of 3.1.3, and says whether to
    /// store and forward it. That of a router we are about to replace is still the best there is.
    pub fn accepts(&mut self, now: Time, from: Weight) -> bool {
        match self.state {
            State::Following(bsr) if from < bsr && from.address != bsr.address => return false,
            _ if Some(from) > self.own => {
                self.state = State::Following(from);
                self.deadline = now + self.timing.timeout();
            }
            State::Following(_) => self.vacate(now, Some(from)),
            State::Vacant => {}
            State::Elected { .. } => self.originate_soon(now),
        }
        !self.is_elected()
    }

    /// Brings our next message forward as far as BS_Min_Interval allows.
    pub fn originate_soon(&mut self, now: Time) {
        if let State::Elected { quiet_until } = self.state {
            self.deadline = self.deadline.min(quiet_until.max(now));
        }
    }

    pub fn handle_timeout(&mut self, now: Time) -> Option<Expiry> {
        if self.deadline > now {
            return None;
        }
        let quiet_until = now + self.timing.min_interval();
        let (expiry, deadline) = match self.state {
            State::Following(bsr) => {
                self.vacate(now, Some(bsr));
                return Some(Expiry::Lost);
            }
            State::Vacant => (Expiry::Won, quiet_until),
            State::Elected { .. } => (Expiry::Originate, now + self.timing.period),
        };
        (self.state, self.deadline) = (State::Elected { quiet_until }, deadline);
        Some(expiry)
    }

    fn vacate(&mut self, now: Time, stored: Option<Weight>) {
        self.state = State::Vacant;
        let delay = self.own.map(|own| self.rand_override(own, stored.unwrap_or(own)));
        self.deadline = delay.map_or(Time::NEVER, |delay| now + delay);
    }

    /// BS_Rand_Override (section 5): the better a candidate, the sooner it speaks.
    fn rand_override(&self, own: Weight, stored: Weight) -> Duration {
        let priority_gap = f64::from(stored.priority.saturating_sub(own.priority));
        let address = own.address.to_bits();
        let address_delay = if stored.priority <= own.priority {
            (1.0 + f64::from(stored.address.to_bits().saturating_sub(address))).log2() / 16.0
        } else {
            2.0 - f64::from(address) / f64::from(1_u32 << 31)
        };
        self.timing.scaled(5.0 + 2.0 * (1.0 + priority_gap).log2() + address_delay)
    }
}
