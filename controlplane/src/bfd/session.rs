//! One session in asynchronous mode: the state machine and timers of RFC 5880, section 6.8.
//!
//! The time of the next packet is derived from that of the last, so a change in either end's
//! intervals takes effect at once (6.8.3). With the state, our transmit interval falls on the way
//! up, and rises only once the session is down. Only new settings have to wait for the answer to
//! their poll.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Settings;
use super::wire::{Control, Diagnostic, State};
use crate::Time;

/// The least interval between the packets of a session that is not up (6.8.3).
const SLOW_INTERVAL: Duration = Duration::from_secs(1);

/// What of a session is worth remembering.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Standing {
    /// With the peer's discriminator.
    Up(u32),
    Failed,
}

#[derive(Debug)]
pub struct Session {
    settings: Settings,
    discriminator: u32,
    state: State,
    diagnostic: Diagnostic,
    /// Whether it was up, and has since gone down without either end having meant it to.
    failed: bool,
    polling: bool,
    /// The peer's last packet, until a detection time has passed without another.
    remote: Option<Control>,
    detection: Time,
    /// When the last packet left, and the percentage of the interval after which the next does.
    /// `None` while the peer has yet to be told of our state.
    sent: Option<(Time, u32)>,
    /// The shortest and the longest of our intervals that the peer may be going by.
    known: (Duration, Duration),
    /// Until when a peer that says it is down may only have missed our predecessor.
    excused: Time,
}

impl Session {
    pub fn new(settings: Settings, discriminator: u32) -> Self {
        let settings = usable(settings);
        Self {
            settings,
            discriminator,
            state: State::Down,
            diagnostic: Diagnostic::NONE,
            failed: false,
            polling: false,
            remote: None,
            detection: Time::NEVER,
            sent: None,
            known: (settings.interval, settings.interval),
            excused: Time::ZERO,
        }
    }

    /// A predecessor's session. One that was up polls, so that the peer says at once how it stands.
    pub fn recalled(now: Time, settings: Settings, discriminator: u32, standing: Standing) -> Self {
        let mut session = Self::new(settings, discriminator);
        match standing {
            Standing::Failed => session.failed = true,
            Standing::Up(my_discriminator) => {
                // A peer that has given us up sends slowly.
                session.detection =
                    now + session.desired_min_tx() * session.settings.multiplier.max(3).into();
                (session.state, session.polling, session.excused) =
                    (State::Up, true, session.detection);
                session.remote = Some(Control { my_discriminator, ..session.control() });
            }
        }
        session
    }

    /// Takes new settings. Until the peer has answered the poll, we send by the shorter interval
    /// and wait by the longer (6.8.3).
    pub fn reconfigure(&mut self, now: Time, settings: Settings) {
        let settings = usable(settings);
        if std::mem::replace(&mut self.settings, settings) != settings {
            self.known = (self.known.0.min(settings.interval), self.known.1.max(settings.interval));
            (self.polling, self.sent) = (true, None);
            if let Some(remote) = self.remote {
                self.detection = self.detection.max(now + self.detection_time(remote));
            }
        }
    }

    pub fn standing(&self) -> Option<Standing> {
        match self.remote {
            Some(remote) if self.state == State::Up => Some(Standing::Up(remote.my_discriminator)),
            _ => self.failed.then_some(Standing::Failed),
        }
    }

    pub fn discriminator(&self) -> u32 {
        self.discriminator
    }

    pub fn state(&self) -> State {
        self.state
    }

    pub fn has_failed(&self) -> bool {
        self.failed
    }

    pub fn hears_peer(&self) -> bool {
        self.remote.is_some()
    }

    /// The second half of 6.8.6. Returns the answer to a poll.
    pub fn handle_packet(&mut self, now: Time, remote: Control) -> Option<Control> {
        self.remote = Some(remote);
        if remote.is_final {
            (self.polling, self.known) = (false, (self.settings.interval, self.settings.interval));
        }
        self.detection = now + self.detection_time(remote);
        match (self.state, remote.state) {
            (State::AdminDown, _) => return None,
            (State::Init | State::Up, State::AdminDown) | (State::Up, State::Down) => {
                self.enter(State::Down, Diagnostic::NEIGHBOR_SIGNALED_DOWN);
            }
            (State::Down, State::Down) => self.enter(State::Init, self.diagnostic),
            (State::Down, State::Init) | (State::Init, State::Init | State::Up) => {
                self.enter(State::Up, Diagnostic::NONE);
            }
            _ => {}
        }
        self.failed &= remote.state != State::AdminDown && now >= self.excused;
        remote.poll.then(|| Control { poll: false, is_final: true, ..self.control() })
    }

    fn detection_time(&self, remote: Control) -> Duration {
        remote.desired_min_tx.max(self.known.1) * remote.detect_mult.into()
    }

    /// Switches the session off (6.8.16).
    pub fn disable(&mut self) {
        self.enter(State::AdminDown, Diagnostic::ADMINISTRATIVELY_DOWN);
    }

    fn enter(&mut self, state: State, diagnostic: Diagnostic) {
        let interval = self.desired_min_tx();
        self.failed = match state {
            State::Down | State::Init => self.failed || self.state == State::Up,
            State::Up | State::AdminDown => false,
        };
        (self.state, self.diagnostic, self.sent) = (state, diagnostic, None);
        self.polling |= self.desired_min_tx() != interval;
    }

    /// Notices a silent peer (6.8.4), and returns the packet that is due, if one is.
    pub fn handle_timeout(&mut self, now: Time, rng: &mut fastrand::Rng) -> Option<Control> {
        if self.detection <= now {
            (self.remote, self.detection, self.excused) = (None, Time::NEVER, Time::ZERO);
            if matches!(self.state, State::Init | State::Up) {
                self.enter(State::Down, Diagnostic::DETECTION_TIME_EXPIRED);
            }
        }
        (self.next_transmission() <= now).then(|| {
            let most = if self.settings.multiplier == 1 { 90 } else { 100 };
            self.sent = Some((now, rng.u32(75..=most)));
            self.control()
        })
    }

    pub fn deadline(&self) -> Time {
        self.detection.min(self.next_transmission())
    }

    /// The rules of 6.8.7.
    fn next_transmission(&self) -> Time {
        let Some((sent, percent)) = self.sent else { return Time::ZERO };
        let mut interval =
            if self.state == State::Up { self.known.0 } else { self.desired_min_tx() };
        if let Some(remote) = self.remote {
            let on_demand = remote.demand && remote.state == State::Up && self.state == State::Up;
            if remote.required_min_rx.is_zero() || on_demand && !self.polling {
                return Time::NEVER;
            }
            interval = interval.max(remote.required_min_rx);
        }
        sent + interval * percent / 100
    }

    fn desired_min_tx(&self) -> Duration {
        match self.state {
            State::Up => self.settings.interval,
            _ => self.settings.interval.max(SLOW_INTERVAL),
        }
    }

    fn control(&self) -> Control {
        Control {
            diagnostic: self.diagnostic,
            state: self.state,
            poll: self.polling,
            is_final: false,
            demand: false,
            detect_mult: self.settings.multiplier,
            my_discriminator: self.discriminator,
            your_discriminator: self.remote.map_or(0, |remote| remote.my_discriminator),
            desired_min_tx: self.desired_min_tx(),
            required_min_rx: self.settings.interval,
        }
    }
}

fn usable(Settings { interval, multiplier }: Settings) -> Settings {
    Settings { interval: interval.max(Duration::from_millis(1)), multiplier: multiplier.max(1) }
}
