//! The election of a link's designated router (RFC 2189, 4.1; figure 4 of the version 3 draft).
//!
//! The draft's state machine is one of those that the RFC allows, so both versions run it. They
//! differ only in that version 2 also answers a worse HELLO while it waits to become DR.

use std::net::Ipv4Addr;
use std::time::Duration;

use fastrand::Rng;

use crate::Time;
use crate::settings::{CbtTimers, Version};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// "Init" and "DR wait": we are DR at `until`, unless a better HELLO comes.
    Waiting {
        until: Time,
    },
    /// "Not DR". With `answer`, "not DR and received a worse HELLO": the transition timer runs.
    NotDr {
        answer: Option<Time>,
    },
    Dr,
}

/// One link's election.
#[derive(Debug)]
pub struct Election {
    version: Version,
    timers: CbtTimers,
    address: Ipv4Addr,
    preference: u8,
    state: State,
    hello_timer: Time,
    /// The other router that last claimed to be DR.
    other: Option<Ipv4Addr>,
    rng: Rng,
    /// The preferences of the HELLOs to send.
    outbox: Vec<u8>,
}

impl Election {
    /// Starts up, with two HELLOs.
    pub fn new(
        now: Time,
        (version, timers): (Version, CbtTimers),
        address: Ipv4Addr,
        preference: u8,
        rng: Rng,
    ) -> Self {
        let state = State::Waiting { until: now + timers.holdtime };
        let (hello_timer, outbox) = (Time::NEVER, vec![preference; 2]);
        Self { version, timers, address, preference, state, hello_timer, other: None, rng, outbox }
    }

    /// Goes on from where a predecessor stood, who knew `dr` as the designated router.
    pub fn resume(&mut self, now: Time, dr: Option<Ipv4Addr>) {
        if dr == Some(self.address) {
            self.state = State::Dr;
            self.send_hello(now);
        } else if dr.is_some() {
            (self.state, self.other) = (State::NotDr { answer: None }, dr);
            self.reset_hello_timer(now);
        } else {
            self.stand(now);
        }
    }

    /// Takes new settings. A preference counts only in the next election, since a DR is not ousted.
    pub fn reconfigure(&mut self, now: Time, timers: CbtTimers, preference: u8) {
        self.preference = preference;
        if std::mem::replace(&mut self.timers, timers) != timers {
            match self.state {
                State::Dr => self.send_hello(now),
                State::NotDr { .. } => self.reset_hello_timer(now),
                State::Waiting { until } => {
                    self.state = State::Waiting { until: until.min(now + timers.holdtime) };
                }
            }
        }
    }

    /// The designated router, as far as we know.
    pub fn dr(&self) -> Option<Ipv4Addr> {
        if self.is_dr() { Some(self.address) } else { self.other }
    }

    pub fn is_dr(&self) -> bool {
        self.state == State::Dr
    }

    /// Whether we shall be DR unless a better router speaks up.
    pub fn is_candidate(&self) -> bool {
        matches!(self.state, State::Waiting { .. })
    }

    pub fn handle_hello(&mut self, now: Time, from: Ipv4Addr, preference: u8) {
        let better = (preference, from) < (self.advertised(), self.address);
        if preference == 0 && better {
            self.other = Some(from);
        } else if self.other == Some(from) {
            self.other = None;
        }
        match self.state {
            _ if better => {
                self.state = State::NotDr { answer: None };
                self.reset_hello_timer(now);
            }
            State::Dr => self.send_hello(now),
            State::NotDr { answer: None } => {
                self.state =
                    State::NotDr { answer: Some(now + self.random(self.timers.dr_trans_timer)) };
            }
            State::Waiting { .. } if self.version == Version::V2 => {
                self.outbox.push(self.preference)
            }
            State::NotDr { .. } | State::Waiting { .. } => {}
        }
    }

    /// Stands for election at once if the router that has failed was the DR.
    pub fn handle_failure(&mut self, now: Time, router: Ipv4Addr) {
        if self.other.take_if(|dr| *dr == router).is_some() && !self.is_candidate() {
            self.stand(now);
        }
    }

    pub fn handle_timeout(&mut self, now: Time) {
        match self.state {
            _ if now < self.deadline() => {}
            State::Waiting { until } if until <= now => {
                (self.state, self.other) = (State::Dr, None);
                self.send_hello(now);
            }
            State::Dr | State::Waiting { .. } => self.send_hello(now),
            State::NotDr { .. } => self.stand(now),
        }
    }

    pub fn deadline(&self) -> Time {
        match self.state {
            State::Waiting { until: at } | State::NotDr { answer: Some(at) } => {
                at.min(self.hello_timer)
            }
            State::NotDr { answer: None } | State::Dr => self.hello_timer,
        }
    }

    /// The preferences of the HELLOs that are now due.
    pub fn take_hellos(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.outbox)
    }

    fn stand(&mut self, now: Time) {
        self.state = State::Waiting { until: now + self.timers.holdtime };
        self.outbox.push(self.preference);
        // Say it twice, as at start-up: one lost HELLO must not be enough to make a second DR.
        self.hello_timer = now + self.timers.holdtime / 2;
    }

    fn advertised(&self) -> u8 {
        if self.is_dr() { 0 } else { self.preference }
    }

    fn send_hello(&mut self, now: Time) {
        self.outbox.push(self.advertised());
        self.reset_hello_timer(now);
    }

    fn reset_hello_timer(&mut self, now: Time) {
        let slack = if self.is_dr() { Duration::ZERO } else { self.random(self.timers.holdtime) };
        self.hello_timer = now + self.timers.hello_interval + slack;
    }

    /// The draft's "between 1 and HOLDTIME seconds", scaled so that short timers work.
    fn random(&mut self, most: Duration) -> Duration {
        most / 3 + (most * 2 / 3).mul_f64(self.rng.f64())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LOW: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
    const OURS: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 5);
    const HIGH: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 9);

    fn at(seconds: u64) -> Time {
        Time::ZERO + Duration::from_secs(seconds)
    }

    fn start(version: Version) -> Election {
        let timers = CbtTimers::new(version, None, |_| None);
        let mut election = Election::new(at(0), (version, timers), OURS, 10, Rng::with_seed(1));
        assert_eq!(election.take_hellos(), [10, 10]);
        election
    }

    fn step(election: &mut Election) -> (Time, Vec<u8>) {
        let now = election.deadline();
        election.handle_timeout(now);
        (now, election.take_hellos())
    }

    #[test]
    fn alone_it_becomes_dr_after_holdtime_and_stays() {
        let mut election = start(Version::V3);
        assert_eq!(step(&mut election), (at(3), vec![0]));
        assert_eq!(step(&mut election), (at(63), vec![0]));
        election.handle_hello(at(70), LOW, 1);
        assert_eq!((election.take_hellos(), election.deadline()), (vec![0], at(130)));
        assert_eq!(election.dr(), Some(OURS));
    }

    #[test]
    fn of_two_drs_the_lower_address_stays() {
        let mut election = start(Version::V3);
        step(&mut election);
        election.handle_hello(at(4), HIGH, 0);
        assert_eq!((election.take_hellos(), election.dr()), (vec![0], Some(OURS)));
        election.handle_hello(at(5), LOW, 0);
        assert_eq!((election.take_hellos(), election.dr()), (vec![], Some(LOW)));
    }

    #[test]
    fn a_silent_dr_is_replaced() {
        let mut election = start(Version::V3);
        election.handle_hello(at(1), HIGH, 0);
        let (stood, hellos) = step(&mut election);
        assert!((at(62)..=at(64)).contains(&stood) && hellos == [10] && !election.is_dr());
        assert_eq!(step(&mut election).1, [10]);
        assert_eq!(step(&mut election), (stood + Duration::from_secs(3), vec![0]));
    }

    #[test]
    fn a_worse_hello_starts_the_transition_timer_and_a_better_one_cancels_it() {
        let mut election = start(Version::V3);
        election.handle_hello(at(1), LOW, 10);
        election.handle_hello(at(10), HIGH, 10);
        assert!((at(11)..=at(13)).contains(&election.deadline()));
        election.handle_hello(at(10), LOW, 0);
        assert!(election.deadline() >= at(71));
        election.handle_hello(at(20), LOW, 255);
        assert_eq!((step(&mut election).1, election.is_candidate()), (vec![10], true));
    }

    #[test]
    fn only_version_2_answers_a_worse_hello_while_starting() {
        for (version, expected) in [(Version::V2, vec![10]), (Version::V3, vec![])] {
            let mut election = start(version);
            election.handle_hello(at(1), LOW, 255);
            assert_eq!((election.take_hellos(), election.deadline()), (expected, at(3)));
        }
    }
}
