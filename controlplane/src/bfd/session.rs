//! One session in asynchronous mode: the state machine and timers of RFC 5880, section 6.8.
//!
//! The time of the next packet is derived from that of the last, so a change in either end's
//! intervals takes effect at once (6.8.3). Ours change only with the state: the transmit interval
//! falls on the way up, and rises only once the session is down. Neither has to wait for the
//! answer to its poll.

use std::time::Duration;

use super::Settings;
use super::wire::{Control, Diagnostic, State};
use crate::Time;

/// The least interval between the packets of a session that is not up (6.8.3).
const SLOW_INTERVAL: Duration = Duration::from_secs(1);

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
}

impl Session {
    pub fn new(settings: Settings, discriminator: u32) -> Self {
        Self {
            settings: Settings {
                interval: settings.interval.max(Duration::from_millis(1)),
                multiplier: settings.multiplier.max(1),
            },
            discriminator,
            state: State::Down,
            diagnostic: Diagnostic::NONE,
            failed: false,
            polling: false,
            remote: None,
            detection: Time::NEVER,
            sent: None,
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
        self.polling &= !remote.is_final;
        let interval = remote.desired_min_tx.max(self.settings.interval);
        self.detection = now + interval * remote.detect_mult.into();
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
        self.failed &= remote.state != State::AdminDown;
        remote.poll.then(|| Control { poll: false, is_final: true, ..self.control() })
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
            (self.remote, self.detection) = (None, Time::NEVER);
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
        let mut interval = self.desired_min_tx();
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
