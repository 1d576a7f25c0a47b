//! Single-hop BFD in asynchronous mode (RFC 5880, RFC 5881), to find neighbours that die silently.
//!
//! There is at most one `session` per neighbour, found by the neighbour or by our discriminator.
//! Only a session that has been up can fail, so a neighbour that does not speak BFD is never
//! avoided. [`Event::Failed`] and [`Event::Cleared`] alternate for each neighbour.

mod counter;
mod link;
mod memory;
mod reload;
mod session;
#[cfg(test)]
mod tests;
pub mod wire;

use std::collections::{BTreeMap, VecDeque};
use std::net::Ipv4Addr;
use std::time::Duration;

use pith_ipc::PortId;

pub use self::counter::Counter;
use self::link::{Link, Peer};
pub(crate) use self::memory::{Memory, Subject};
use self::session::Session;
use self::wire::Control;
pub use self::wire::State;
use crate::journal::Changed;
use crate::network::{Device, Neighbor};
use crate::policy::Policy;
pub use crate::settings::bfd::Settings;
use crate::{Packet, Protocol, Tally, Time, Timers};

/// How long a session that is neither up nor failed lasts without being watched or heard from.
const IDLE_TIME: Duration = Duration::from_secs(600);

/// A change that routing must follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// A session that was up went down, and not because the peer switched it off.
    Failed(Neighbor),
    /// A failed session came up again, was switched off or was removed.
    Cleared(Neighbor),
}

/// BFD on all of a router's ports.
#[derive(Debug)]
pub struct Bfd {
    links: BTreeMap<PortId, Link>,
    by_discriminator: BTreeMap<u32, Neighbor>,
    timers: Timers<Neighbor>,
    rng: fastrand::Rng,
    packets: VecDeque<Packet>,
    events: VecDeque<Event>,
    counters: Tally<Counter>,
    changed: Changed<Subject>,
}

impl Bfd {
    /// Every port is stopped until [`Self::set_device`] gives it a device.
    pub fn new(settings: &crate::settings::Settings, seed: u64) -> Self {
        let mut bfd = Self {
            links: BTreeMap::new(),
            by_discriminator: BTreeMap::new(),
            timers: Timers::default(),
            rng: fastrand::Rng::with_seed(seed),
            packets: VecDeque::new(),
            events: VecDeque::new(),
            counters: Tally::default(),
            changed: Changed::default(),
        };
        bfd.reconfigure(Time::ZERO, settings, &Policy::default());
        bfd
    }

    /// Follows a port's device. A session ends when the port goes down or loses its address.
    pub fn set_device(&mut self, port: PortId, device: Option<&Device>) {
        let Some(link) = self.links.get_mut(&port) else { return };
        link.device = device.filter(|device| device.address().is_some()).cloned();
        let orphans = link.peers.iter().filter(|(_, peer)| !link.owns(peer.local));
        for address in Vec::from_iter(orphans.map(|(address, _)| *address)) {
            self.remove(Neighbor { port, address });
        }
    }

    /// Starts a session with a neighbour, or keeps it from expiring, if its port runs BFD.
    pub fn watch(&mut self, now: Time, neighbor: Neighbor) {
        let Some(link) = self.links.get_mut(&neighbor.port) else { return };
        if link.settings_for(neighbor.address).is_none() {
            return;
        }
        if let Some(peer) = link.peers.get_mut(&neighbor.address) {
            peer.idle_at = now + IDLE_TIME;
        } else if let Some(local) = link.source_for(neighbor.address) {
            let limit = link.limit;
            match self.add(now, neighbor, local, limit) {
                Ok(()) => self.drive(now, neighbor, |_| None),
                Err(counter) => self.counters.count(counter),
            }
        }
    }

    /// Takes a received BFD packet.
    pub fn handle_packet(&mut self, now: Time, packet: &Packet) {
        let outcome = self.demultiplex(now, packet).map(|(neighbor, control)| {
            self.drive(now, neighbor, |session| session.handle_packet(now, control));
        });
        self.counters.count(outcome.err().unwrap_or(Counter::Received));
    }

    /// Finds or starts a packet's session (RFC 5880, 6.8.6; RFC 5881, 3 and 5).
    fn demultiplex(&mut self, now: Time, packet: &Packet) -> Result<(Neighbor, Control), Counter> {
        let port = packet.port.ok_or(Counter::PortDown)?;
        let link = self.links.get(&port).filter(|link| link.settings_for(packet.source).is_some());
        let link = link.ok_or(Counter::PortDown)?;
        let device = link.device.as_ref().ok_or(Counter::PortDown)?;
        let control = Control::decode(&packet.payload)?;
        if packet.ttl != u8::MAX {
            return Err(Counter::BadTtl);
        } else if !link.owns(packet.destination) {
            return Err(Counter::WrongDestination);
        }
        let neighbor = match control.your_discriminator {
            0 => Neighbor { port, address: packet.source },
            ours => {
                let known = self.by_discriminator.get(&ours).filter(|known| known.port == port);
                *known.ok_or(Counter::UnknownSession)?
            }
        };
        if !link.peers.contains_key(&neighbor.address) {
            if !device.is_on_link(neighbor.address) || link.source_for(neighbor.address).is_none() {
                return Err(Counter::OffLinkSource);
            } else if control.state == State::AdminDown {
                return Err(Counter::UnknownSession);
            }
            self.add(now, neighbor, packet.destination, link.limit.div_ceil(2))?;
        }
        let peer = peer_mut(&mut self.links, neighbor).ok_or(Counter::UnknownSession)?;
        // A router that knows us under two addresses has two sessions for our one. Only the first
        // is heard, or the second would bring it down with every packet.
        if peer.local != packet.destination && peer.session.hears_peer() {
            return Err(Counter::WrongDestination);
        }
        (peer.local, peer.idle_at) = (packet.destination, now + IDLE_TIME);
        Ok((neighbor, control))
    }

    /// Adds a session if its port has fewer than `limit`, or one that failed long ago to give up.
    fn add(
        &mut self,
        now: Time,
        neighbor: Neighbor,
        local: Ipv4Addr,
        limit: usize,
    ) -> Result<(), Counter> {
        let link = self.links.get_mut(&neighbor.port).ok_or(Counter::PortDown)?;
        let settings = link.settings_for(neighbor.address).ok_or(Counter::PortDown)?;
        let mut evicted = None;
        if link.peers.len() >= limit {
            let stale = |peer: &Peer| peer.session.has_failed() && peer.idle_at <= now;
            evicted = link.peers.iter().find(|(_, peer)| stale(peer)).map(|(address, _)| *address);
            if evicted.is_none() {
                log::warn!("BFD: no session with {}: its interface is full", neighbor.address);
                return Err(Counter::SessionLimit);
            }
        }
        let mut discriminator = 0;
        while discriminator == 0 || self.by_discriminator.contains_key(&discriminator) {
            discriminator = self.rng.u32(..);
        }
        self.by_discriminator.insert(discriminator, neighbor);
        let session = Session::new(settings, discriminator);
        link.peers.insert(neighbor.address, Peer { session, local, idle_at: now + IDLE_TIME });
        if let Some(address) = evicted {
            self.remove(Neighbor { address, ..neighbor });
        }
        Ok(())
    }

    fn remove(&mut self, neighbor: Neighbor) {
        let link = self.links.get_mut(&neighbor.port);
        let Some(peer) = link.and_then(|link| link.peers.remove(&neighbor.address)) else { return };
        self.by_discriminator.remove(&peer.session.discriminator());
        self.timers.cancel(neighbor);
        if peer.session.standing().is_some() {
            self.changed.mark(Subject(neighbor));
        }
        if peer.session.has_failed() {
            self.events.push_back(Event::Cleared(neighbor));
        }
    }

    /// Gives a session its input, sends what is then due, and notes when it next has work.
    fn drive(
        &mut self,
        now: Time,
        neighbor: Neighbor,
        input: impl FnOnce(&mut Session) -> Option<Control>,
    ) {
        let Some(Peer { session, local, idle_at }) = peer_mut(&mut self.links, neighbor) else {
            return;
        };
        let (had_failed, standing) = (session.has_failed(), session.standing());
        let answer = input(session);
        for control in answer.into_iter().chain(session.handle_timeout(now, &mut self.rng)) {
            let Neighbor { port, address } = neighbor;
            let packet = Packet::on_link(Protocol::Bfd, port, *local, address, control.encode());
            self.packets.push_back(packet);
            self.counters.count(Counter::Sent);
        }
        match (had_failed, session.has_failed()) {
            (false, true) => {
                self.counters.count(Counter::Failures);
                self.events.push_back(Event::Failed(neighbor));
            }
            (true, false) => self.events.push_back(Event::Cleared(neighbor)),
            _ => {}
        }
        if session.standing() != standing {
            self.changed.mark(Subject(neighbor));
        }
        // A failed session stays: it alone knows that the routes through its peer are dead.
        let expiry = if session.standing().is_some() { Time::NEVER } else { *idle_at };
        if expiry <= now {
            self.remove(neighbor);
        } else {
            self.timers.set(neighbor, session.deadline().min(expiry));
        }
    }

    /// Does all that is due. Packets that are waiting must be handled first.
    pub fn handle_timeout(&mut self, now: Time) {
        while let Some(neighbor) = self.timers.pop_due(now) {
            self.drive(now, neighbor, |_| None);
        }
    }

    /// Tells every peer that its session is switched off, so that our silence is no failure.
    pub fn shutdown(&mut self, now: Time) {
        for neighbor in Vec::from_iter(self.sessions().map(|(neighbor, _)| neighbor)) {
            self.switch_off(now, neighbor);
        }
    }

    /// When [`Self::handle_timeout`] next has work.
    pub fn poll_timeout(&self) -> Option<Time> {
        self.timers.next()
    }

    /// The next packet to send.
    pub fn poll_transmit(&mut self) -> Option<Packet> {
        self.packets.pop_front()
    }

    /// The next change.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// What has been counted.
    pub fn counters(&self) -> &Tally<Counter> {
        &self.counters
    }

    /// Every session, in the order of the neighbours.
    pub fn sessions(&self) -> impl Iterator<Item = (Neighbor, State)> {
        self.links.iter().flat_map(|(&port, link)| {
            let peers = link.peers.iter();
            peers.map(move |(&address, peer)| (Neighbor { port, address }, peer.session.state()))
        })
    }
}

fn peer_mut(links: &mut BTreeMap<PortId, Link>, neighbor: Neighbor) -> Option<&mut Peer> {
    links.get_mut(&neighbor.port)?.peers.get_mut(&neighbor.address)
}
