//! Two routers on one link, in virtual time.

mod operation;
mod reception;
mod sessions;

use std::net::Ipv4Addr;
use std::time::Duration;

use super::wire::{Control, Diagnostic};
use super::{Bfd, Counter, Event, Settings, State};
use crate::fixtures::{self, PORT, at, device, lan, seconds};
use crate::network::Neighbor;
use crate::{Packet, Protocol, Time};

const A: Neighbor = Neighbor { port: PORT, address: lan(1) };
const B: Neighbor = Neighbor { port: PORT, address: lan(2) };

/// A peer's first packet.
const HELLO: Control = Control {
    diagnostic: Diagnostic::NONE,
    state: State::Down,
    poll: false,
    is_final: false,
    demand: false,
    detect_mult: 3,
    my_discriminator: 7,
    your_discriminator: 0,
    desired_min_tx: Duration::from_secs(1),
    required_min_rx: Duration::from_millis(100),
};

struct End {
    bfd: Bfd,
    /// Whether what it sends is lost.
    mute: bool,
    sent: Vec<(Time, Control)>,
    events: Vec<(Time, Event)>,
}

impl End {
    fn new(address: Ipv4Addr, bfd: Settings, seed: u64) -> Self {
        let mut settings = fixtures::settings();
        settings.interfaces[0].bfd = Some(bfd);
        let mut bfd = Bfd::new(&settings, seed);
        bfd.set_device(PORT, Some(&device(address)));
        Self { bfd, mute: false, sent: Vec::new(), events: Vec::new() }
    }

    fn drain(&mut self, now: Time) -> Vec<Packet> {
        self.events.extend(std::iter::from_fn(|| self.bfd.poll_event()).map(|event| (now, event)));
        let packets = Vec::from_iter(std::iter::from_fn(|| self.bfd.poll_transmit()));
        for packet in &packets {
            let control = Control::decode(&packet.payload).unwrap();
            assert!(packet.ttl == 255 && !(control.poll && control.is_final));
            self.sent.push((now, control));
        }
        if self.mute { Vec::new() } else { packets }
    }

    fn states(&self) -> Vec<State> {
        self.bfd.sessions().map(|(_, state)| state).collect()
    }

    fn happenings(&self) -> Vec<Event> {
        self.events.iter().map(|(_, event)| *event).collect()
    }

    /// The shortest and longest gap, in milliseconds, between the packets sent after `start`.
    fn gaps(&self, start: f64) -> (u128, u128) {
        let times = Vec::from_iter(self.sent.iter().map(|sent| sent.0).filter(|t| *t > at(start)));
        let gaps = || times.windows(2).map(|pair| (pair[1] - pair[0]).as_millis());
        (gaps().min().unwrap(), gaps().max().unwrap())
    }
}

struct Pair {
    a: End,
    b: End,
    now: Time,
}

impl Pair {
    /// Only A watches. B learns of it from its packets.
    fn new(a: Settings, b: Settings) -> Self {
        let (mut a, b) = (End::new(A.address, a, 1), End::new(B.address, b, 2));
        a.bfd.watch(Time::ZERO, B);
        Self { a, b, now: Time::ZERO }
    }

    fn up() -> Self {
        let mut pair = Self::new(Settings::default(), Settings::default());
        assert_eq!(pair.at(10.0).states(), [State::Up; 2]);
        pair
    }

    fn states(&self) -> Vec<State> {
        [self.a.states(), self.b.states()].concat()
    }

    fn at(&mut self, end: f64) -> &mut Self {
        loop {
            let (from_a, from_b) = (self.a.drain(self.now), self.b.drain(self.now));
            from_a.iter().for_each(|packet| self.b.bfd.handle_packet(self.now, packet));
            from_b.iter().for_each(|packet| self.a.bfd.handle_packet(self.now, packet));
            if from_a.is_empty() && from_b.is_empty() {
                let deadlines =
                    self.a.bfd.poll_timeout().into_iter().chain(self.b.bfd.poll_timeout());
                let Some(next) = deadlines.min().filter(|next| *next <= at(end)) else { break };
                assert!(next > self.now, "a timer is stuck");
                self.now = next;
                self.a.bfd.handle_timeout(next);
                self.b.bfd.handle_timeout(next);
            }
        }
        self.now = at(end);
        self
    }
}

fn from_b(payload: Vec<u8>) -> Packet {
    Packet::on_link(Protocol::Bfd, PORT, B.address, A.address, payload)
}
