//! Tells the control plane that data has arrived, without flooding it.
//!
//! A signal that was sent less than a second ago, under the same entry, is not sent again. The
//! memory of that has a fixed size, so among thousands of flows some may repeat sooner; a token
//! bucket bounds the total regardless.

use std::hash::BuildHasher;

use hashbrown::DefaultHashBuilder;
use pith_ipc::channel::SignalSender;
use pith_ipc::counters::Counter;
use pith_ipc::{Arrival, Signal};

const PLACES: usize = 16_384;
/// The places that one signal may take.
const WAYS: usize = 4;
const QUIET_TICKS: u32 = 10;
/// Ten thousand a second.
const TOKENS_PER_TICK: u32 = 1000;
const BURST: u32 = 4096;

#[derive(Clone, Copy, Debug)]
struct Sent {
    signal: Signal,
    /// The version of the entry that applied.
    version: u32,
    tick: u32,
}

#[derive(Debug)]
pub struct Signals {
    ring: SignalSender,
    sent: Box<[Option<Sent>]>,
    hasher: DefaultHashBuilder,
    tick: u32,
    tokens: u32,
}

impl Signals {
    pub fn new(ring: SignalSender) -> Self {
        let (sent, hasher) = (vec![None; PLACES].into(), DefaultHashBuilder::default());
        Self { ring, sent, hasher, tick: 0, tokens: BURST }
    }

    /// Sends a signal unless it is a repeat, and returns what to count if it was not one.
    #[cold]
    pub fn raise(&mut self, signal: Signal, version: u32) -> Option<Counter> {
        let (first, tick) =
            (self.hasher.hash_one(signal) as usize % (PLACES / WAYS) * WAYS, self.tick);
        let age = |sent: Sent| tick.wrapping_sub(sent.tick);
        // The signal's own place, or else an empty one, or else the one used longest ago.
        let place = self.sent[first..][..WAYS].iter_mut().max_by_key(|place| {
            place.map_or((false, u32::MAX), |sent| (sent.signal == signal, age(sent)))
        })?;
        let is_repeat = |sent: Sent| (sent.signal, sent.version) == (signal, version);
        if place.is_some_and(|sent| is_repeat(sent) && age(sent) < QUIET_TICKS) {
            return None;
        }
        if self.tokens == 0 || self.ring.send(&signal).is_err() {
            return Some(Counter::SignalsDeferred);
        }
        self.tokens -= 1;
        *place = Some(Sent { signal, version, tick });
        Some(Counter::Signals)
    }

    pub fn tick(&mut self) {
        self.tick = self.tick.wrapping_add(1);
        self.tokens = BURST.min(self.tokens + TOKENS_PER_TICK);
    }
}

impl From<crate::Ingress> for Arrival {
    fn from(ingress: crate::Ingress) -> Self {
        match ingress {
            crate::Ingress::Port { port, .. } | crate::Ingress::Host { port } => Self::Port(port),
            crate::Ingress::Peer { port, link } => Self::Peer(port, link),
            crate::Ingress::Decapsulated => Self::Tunnel,
            crate::Ingress::Register { from, to } => Self::Register { from, to },
        }
    }
}
