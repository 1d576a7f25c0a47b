//! Carrying control packets: loss, delay and reordering.

use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::Duration;

use pith_controlplane::bfd::wire::{Control, Diagnostic, State};
use pith_controlplane::cbt::wire::{ALL_CBT_ROUTERS, Message};
use pith_controlplane::{Packet, Protocol, Time, pim};
use pith_ipc::PortId;

use crate::sim::{Event, Sim};
use crate::topology::{End, HostId, Kind, RouterId, SegmentId};

const LATENCY: Duration = Duration::from_micros(200);

/// How the wires treat control packets. Each receiver of a multicast has its own luck.
#[derive(Clone, Copy, Debug, Default)]
pub struct Weather {
    /// The chance that a packet is lost.
    pub loss: f64,
    /// The most by which a packet is delayed. Packets overtake each other within it.
    pub jitter: Duration,
}

/// A packet that a router sent.
#[derive(Clone, Debug)]
pub struct Sent {
    /// When.
    pub at: Duration,
    /// Who.
    pub router: RouterId,
    /// What.
    pub packet: Packet,
    /// Its meaning, if it is CBT.
    pub message: Option<Message>,
}

/// A packet on a segment.
pub(crate) struct Letter {
    pub packet: Packet,
    pub is_flush: bool,
    pub is_ack: bool,
    /// Its place in the order of sending.
    pub sequence: u64,
}

impl Letter {
    pub fn from_host(packet: Packet) -> Self {
        Self { packet, is_flush: false, is_ack: false, sequence: 0 }
    }
}

impl Sim {
    pub(crate) fn transmit(&mut self, router: RouterId, packet: Packet) {
        let packets = match &mut self.tamper.packet {
            Some(tamper) => tamper(&self.topology, router, packet),
            None => vec![packet],
        };
        for packet in packets {
            let version = self.topology.settings[router].cbt.version;
            if packet.protocol == Protocol::Pim {
                match pim::wire::Message::decode(&packet.payload) {
                    Ok(message) => {
                        self.narrate(|| format!("r{router} {} {message:?}", packet.source))
                    }
                    Err(error) => self.fail(format!("r{router} sent {packet:?}: {error}")),
                }
            }
            // Type 15 is the border's channel report.
            let message = (packet.protocol == Protocol::Cbt && packet.payload[0] & 0x0f != 15)
                .then(|| Message::decode(version, &packet.payload));
            if let Some(Err(error)) = message {
                self.fail(format!("r{router} sent {packet:?}: {error}"));
            }
            let message = message.and_then(Result::ok);
            if let Some(message) = &message {
                self.narrate(|| {
                    format!("r{router} {} > {} {message:?}", packet.source, packet.destination)
                });
            }
            let is_flush = matches!(message, Some(Message::Flush(_)));
            let (is_ack, sequence) = (matches!(message, Some(Message::Ack(_))), self.sequence);
            if let Some(log) = &mut self.log {
                log.push(Sent {
                    at: self.now - Time::ZERO,
                    router,
                    packet: packet.clone(),
                    message,
                });
            }
            match packet.port {
                Some(port) => {
                    let from = End { router, port };
                    self.broadcast(
                        self.topology.segment(from),
                        Some(from),
                        Letter { packet, is_flush, is_ack, sequence },
                    );
                }
                None => self.route_unicast(router, packet),
            }
        }
    }

    /// Has a host speak CBT, as a router of another make might: to one address, or to all routers.
    pub fn say(&mut self, host: HostId, to: Option<Ipv4Addr>, message: &Message) {
        let (segment, source) = self.topology.hosts[host];
        for payload in message.encode(self.topology.settings[0].cbt.version, usize::MAX) {
            let packet = Packet::on_link(
                Protocol::Cbt,
                PortId(0),
                source,
                to.unwrap_or(ALL_CBT_ROUTERS),
                payload,
            );
            self.broadcast(segment, None, Letter::from_host(packet));
        }
    }

    /// Puts a packet on a segment, from a router or a host.
    pub(crate) fn broadcast(&mut self, segment: SegmentId, from: Option<End>, letter: Letter) {
        let (letter, cut_off) =
            (Rc::new(letter), from.is_some_and(|from| !self.is_connected(from)));
        let destination = letter.packet.destination;
        // Routers that BFD has parted act as if their LAN were split, even if it only lost packets.
        if letter.packet.protocol == Protocol::Bfd
            && from.is_some_and(|from| self.is_connected(from))
            && self
                .topology
                .ends(segment)
                .iter()
                .any(|end| self.topology.address(*end) == destination && self.is_connected(*end))
            && Control::decode(&letter.packet.payload).is_ok_and(|control| {
                control.state != State::Up && control.diagnostic != Diagnostic::NONE
            })
        {
            self.watch.merge_lan(self.now, segment);
        }
        if destination.is_multicast() && self.topology.segments[segment].kind == Kind::NoMulticast {
            self.fail(format!("multicast on s{segment}, which has none: {:?}", letter.packet));
        }
        for to in self.topology.ends(segment).to_vec() {
            if Some(to) == from
                || !(destination.is_multicast() || destination == self.topology.address(to))
            {
                continue;
            }
            let lost = cut_off || !self.is_connected(to) || self.rng.f64() < self.weather.loss;
            if lost {
                self.narrate(|| {
                    format!(
                        "    lost to r{}: {:?} from {}",
                        to.router, letter.packet.protocol, letter.packet.source
                    )
                });
                if letter.is_flush && self.has_carrier(to) && self.nodes[to.router].is_some() {
                    self.watch.lose_flush(self.now, segment);
                }
            } else {
                self.watch.flushes_in_flight.extend(letter.is_flush.then_some(segment));
                let at = self.now + self.delay();
                self.schedule(at, Event::ToRouter(to, Rc::clone(&letter)));
            }
        }
        if letter.packet.protocol == Protocol::Igmp && from.is_some() && !cut_off {
            self.query_hosts(segment, &letter.packet);
        }
    }

    pub(crate) fn arrive(&mut self, to: End, letter: &Letter) {
        let segment = self.topology.segment(to);
        let packet = Packet { port: Some(to.port), ..letter.packet.clone() };
        // A flush that overtakes the ack which it was to undo is as good as lost.
        let flushed = self.watch.flushes_heard.entry((to, packet.source)).or_default();
        if letter.is_flush {
            *flushed = letter.sequence.max(*flushed);
        } else if letter.is_ack && letter.sequence < *flushed {
            self.watch.lose_flush(self.now, segment);
        }
        if self.is_connected(to) {
            self.deliver(to.router, packet);
        } else if letter.is_flush {
            self.watch.lose_flush(self.now, segment);
        }
        let in_flight = &mut self.watch.flushes_in_flight;
        if let Some(index) = in_flight.iter().position(|other| letter.is_flush && *other == segment)
        {
            in_flight.swap_remove(index);
        }
    }

    fn route_unicast(&mut self, from: RouterId, packet: Packet) {
        if let Some((to, port)) = self.unicast_reaches(from, packet.destination)
            && self.rng.f64() >= self.weather.loss
        {
            let at = self.now + self.delay();
            self.schedule(at, Event::Routed(to, Packet { port, ..packet }));
        }
    }

    fn delay(&mut self) -> Duration {
        LATENCY + self.weather.jitter.mul_f64(self.rng.f64())
    }
}
