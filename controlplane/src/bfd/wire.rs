//! The BFD control packet (RFC 5880, 4.1).

use std::time::Duration;

use crate::reader::{Reader, Truncated};

const VERSION: u8 = 1;
const LEN: u8 = 24;

const POLL: u8 = 0x20;
const FINAL: u8 = 0x10;
const AUTHENTICATION: u8 = 0x04;
const DEMAND: u8 = 0x02;
const MULTIPOINT: u8 = 0x01;

/// The state of a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "kebab-case")]
pub enum State {
    /// Switched off on purpose, which says nothing about the path.
    AdminDown = 0,
    /// The peer is not heard, or has only just gone down itself.
    Down = 1,
    /// The peer is heard, but may not hear us.
    Init = 2,
    /// Each hears the other.
    Up = 3,
}

/// Why a session last changed its state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Diagnostic(pub u8);

impl Diagnostic {
    /// No reason is given.
    pub const NONE: Self = Self(0);
    /// The peer fell silent.
    pub const DETECTION_TIME_EXPIRED: Self = Self(1);
    /// The peer said that it was down.
    pub const NEIGHBOR_SIGNALED_DOWN: Self = Self(3);
    /// The session was switched off.
    pub const ADMINISTRATIVELY_DOWN: Self = Self(7);
}

/// A control packet without authentication, from a system that loops back no echo packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Control {
    /// Why the sender's state last changed.
    pub diagnostic: Diagnostic,
    /// The sender's state.
    pub state: State,
    /// The P bit: the sender wants an answer.
    pub poll: bool,
    /// The F bit: this is that answer.
    pub is_final: bool,
    /// The D bit: the sender wants no periodic packets.
    pub demand: bool,
    /// How many of the sender's packets may be missed.
    pub detect_mult: u8,
    /// The sender's name for the session.
    pub my_discriminator: u32,
    /// The receiver's, or zero if the sender does not know it.
    pub your_discriminator: u32,
    /// How often the sender would like to send.
    pub desired_min_tx: Duration,
    /// How often it can bear to receive. Zero is never.
    pub required_min_rx: Duration,
}

/// Why a packet is discarded before any session sees it (6.8.6).
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// It is shorter than a control packet, or than it says.
    #[error(transparent)]
    Truncated(#[from] Truncated),
    /// It is not of version 1.
    #[error("version {0} is unknown")]
    Version(u8),
    /// A field holds what it cannot.
    #[error("the {0} is invalid")]
    Invalid(&'static str),
    /// It has an authentication section.
    #[error("authentication is not in use")]
    Authenticated,
}

impl Control {
    /// Parses a UDP payload.
    pub fn decode(bytes: &[u8]) -> Result<Self, Error> {
        let mut reader = Reader::new(bytes);
        let [first, flags, detect_mult, len] = reader.array()?;
        let control = Self {
            diagnostic: Diagnostic(first & 0x1f),
            state: [State::AdminDown, State::Down, State::Init, State::Up][usize::from(flags >> 6)],
            poll: flags & POLL != 0,
            is_final: flags & FINAL != 0,
            demand: flags & DEMAND != 0,
            detect_mult,
            my_discriminator: reader.u32()?,
            your_discriminator: reader.u32()?,
            desired_min_tx: Duration::from_micros(reader.u32()?.into()),
            required_min_rx: Duration::from_micros(reader.u32()?.into()),
        };
        let hears_us = matches!(control.state, State::Init | State::Up);
        let faults = [
            (first >> 5 != VERSION, Error::Version(first >> 5)),
            (len < LEN, Error::Invalid("length")),
            (usize::from(len) > bytes.len(), Truncated.into()),
            (detect_mult == 0, Error::Invalid("detect multiplier")),
            (flags & MULTIPOINT != 0, Error::Invalid("multipoint bit")),
            (control.my_discriminator == 0, Error::Invalid("sender's discriminator")),
            (
                control.your_discriminator == 0 && hears_us,
                Error::Invalid("receiver's discriminator"),
            ),
            (flags & AUTHENTICATION != 0, Error::Authenticated),
        ];
        faults.into_iter().find(|(found, _)| *found).map_or(Ok(control), |(_, error)| Err(error))
    }

    /// The UDP payload.
    pub fn encode(&self) -> Vec<u8> {
        let flags = [(self.poll, POLL), (self.is_final, FINAL), (self.demand, DEMAND)];
        let flags: u8 = flags.into_iter().map(|(set, bit)| u8::from(set) * bit).sum();
        let first = (VERSION << 5) | self.diagnostic.0;
        let microseconds = |span: Duration| u32::try_from(span.as_micros()).unwrap_or(u32::MAX);
        let required_min_echo_rx = 0;
        let words = [
            u32::from_be_bytes([first, ((self.state as u8) << 6) | flags, self.detect_mult, LEN]),
            self.my_discriminator,
            self.your_discriminator,
            microseconds(self.desired_min_tx),
            microseconds(self.required_min_rx),
            required_min_echo_rx,
        ];
        words.into_iter().flat_map(u32::to_be_bytes).collect()
    }
}
