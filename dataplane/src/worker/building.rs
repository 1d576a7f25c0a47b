//! Builds the frames for one datagram on one link, from bytes that lie outside the worker's frames.
//!
//! It can make any copy: for a peer, in a tunnel, in an envelope, in fragments, or longer than a
//! frame. It is slower than [`egress`](super::egress) makes the common ones.

use std::mem;

use pith_ipc::counters::Counter;
use pith_ipc::{Adjacency, LinkId, Mac, PortId};

use super::LONGEST_FRAME;
use super::conduit::Conduit;
use super::egress::{Egress, Origin};
use crate::cache::{Links, Medium, Outputs, Way};
use crate::packet::envelope::Envelope;
use crate::packet::tunnel::Wrapping;
use crate::packet::{self, ETHERNET, Fragments, Header, IP};
use crate::rings::Rings;

/// What tunnels need.
#[derive(Debug)]
pub struct Builder {
    /// Holds a tunnel packet's payload.
    payload: Vec<u8>,
    /// The next outer header's identification, and the step that keeps it apart from those of the
    /// other workers.
    id: u16,
    id_step: u16,
}

impl Builder {
    pub fn new((place, workers): (usize, usize)) -> Self {
        let payload = Vec::with_capacity(LONGEST_FRAME + IP);
        Self { payload, id: place as u16, id_step: workers.next_power_of_two() as u16 }
    }
}

/// An IP packet on its way out.
#[derive(Clone, Copy)]
struct Outgoing<'a> {
    to: Mac,
    header: &'a [u8],
    payload: &'a [u8],
    /// The datagram that it carries, to which a loss is laid.
    frame: &'a [u8],
}

impl<R: Rings> Egress<R> {
    /// Sends a prepared frame to every output. Unless it is long or traced, a run of one is fastest.
    pub fn replicate_one(&mut self, frame: &[u8], outputs: Outputs, origin: Origin, links: &Links) {
        if !self.ledger.tracing.is_active()
            && let Some(held) = self.pool.hold(frame)
        {
            return self.replicate(&[held], outputs, origin, links);
        }
        outputs.for_each(|link| self.send_one(frame, link, origin, links));
    }

    fn send_one(&mut self, frame: &[u8], link: LinkId, origin: Origin, links: &Links) {
        let bounded = links.boundary(link).filter(|(_, guard)| guard.bounds(packet::group(frame)));
        if let (None, Some(port)) = (bounded, origin.listeners_of(link, links)) {
            self.deliver(frame, port, links);
        }
        if link.port().is_some_and(|port| links.media().medium(port) == Medium::Subnet)
            && bounded.is_none()
        {
            return;
        }
        self.ledger.tracing.begin_copy(link, links);
        match bounded {
            Some((port, _)) => self.ledger.lose_frame(port, Counter::ScopeBoundary, frame),
            None => self.build(frame, link, origin, links),
        }
        self.ledger.tracing.end_copy();
    }

    /// Sends a prepared frame's datagram on a link.
    pub fn build(&mut self, frame: &[u8], link: LinkId, origin: Origin, links: &Links) {
        let Ok(ip) = Header::peek(&frame[ETHERNET..]) else { return };
        let (header, payload) = frame[ETHERNET..].split_at(ip.len());
        let plain = Outgoing { to: packet::addressee(frame), header, payload, frame };
        let (port, to, wrapping, local, remote) = match (link.port(), links.adjacency(link)) {
            (Some(_), _) | (_, Some(Adjacency::Vxlan(_))) => return self.send(link, plain, links),
            (_, Some(&Adjacency::Peer { port, mac })) => {
                return self.send(port.into(), Outgoing { to: mac, ..plain }, links);
            }
            (_, Some(&Adjacency::Tunnel { port, mac, local, remote })) => {
                // Such a datagram has been round a loop (RFC 2003, 3.2).
                if ip.source() == remote || (!origin.own && links.is_local(ip.source())) {
                    return self.ledger.lose_frame(origin.port, Counter::TunnelLoop, frame);
                }
                (port, mac, Wrapping::IpInIp, local, remote)
            }
            (_, Some(&Adjacency::Register { port, mac, local, remote })) => {
                (port, mac, Wrapping::Register, local, remote)
            }
            (None, None) => {
                return self.ledger.lose_frame(origin.port, Counter::UnknownNextHop, frame);
            }
        };
        let mut payload = mem::take(&mut self.builder.payload);
        payload.clear();
        payload.extend_from_slice(wrapping.shim());
        payload.extend_from_slice(&frame[ETHERNET..]);
        self.builder.id = self.builder.id.wrapping_add(self.builder.id_step);
        let header = wrapping.header(&payload, self.builder.id, local, remote);
        self.ledger.count(port, Counter::Encapsulated, 1);
        self.send(port.into(), Outgoing { to, header: &header, payload: &payload, frame }, links);
        self.builder.payload = payload;
    }

    /// Sends an IP packet to a station on a link.
    fn send(&mut self, link: LinkId, packet: Outgoing, links: &Links) {
        match (links.media().way(link), link.port()) {
            (Some((port, Ok(way))), _) => self.send_by(*port, way, packet),
            (Some((port, Err(reason))), _) => self.ledger.lose_frame(*port, *reason, packet.frame),
            (None, Some(port)) if links.media().medium(port) == Medium::Subnet => {
                match links.media().towards(port, packet.to) {
                    [] => self.ledger.lose_frame(port, Counter::UnknownNextHop, packet.frame),
                    peers => peers.iter().for_each(|peer| self.send(*peer, packet, links)),
                }
            }
            (None, Some(wire)) => {
                let Some(port) = self.ports.get(wire.index()) else { return };
                let envelope = Envelope::ethernet(port.mac(), None);
                let mtu = port.longest().saturating_sub(ETHERNET);
                self.send_by(wire, &Way { wire, mtu, envelope }, packet);
            }
            (None, None) => {}
        }
    }

    /// Sends an IP packet out of `port`, in fragments if it must and may be.
    fn send_by(&mut self, port: PortId, way: &Way, packet: Outgoing) {
        let Outgoing { to, header, payload, frame } = packet;
        let Some((wire, pool, ledger)) = self.outlet(way.wire) else { return };
        if wire.longest() == 0 {
            return ledger.lose_frame(way.wire, Counter::PortDown, frame);
        }
        let (mtu, mut carried) = (wire.room(way), (0, 0));
        let mut emit = |header: &[u8], payload: &[u8]| {
            let length = header.len() + payload.len();
            let envelope = way.envelope.sealed(header, length, to);
            match wire.send_bytes(&[envelope.bytes(), header, payload], pool, ledger) {
                Ok(()) => carried = (carried.0 + 1, carried.1 + ETHERNET + length),
                Err(reason) => ledger.lose_frame(way.wire, reason, frame),
            }
        };
        if header.len() + payload.len() <= mtu {
            emit(header, payload);
        } else if let Err(why) = Fragments::new(header, payload, mtu).map(|cut| cut.emit(emit)) {
            ledger.lose_frame(port, why, frame);
        } else {
            ledger.count(port, Counter::Fragmented, 1);
            ledger.tracing.copy().into_iter().for_each(|copy| copy.fragmented = true);
        }
        self.count_carried(port, way, carried);
    }

    /// Sends a frame that another worker has finished.
    pub fn relay(&mut self, id: PortId, frame: &[u8]) {
        if let Some((port, pool, ledger)) = self.outlet(id)
            && let Err(reason) = port.send_bytes(&[frame], pool, ledger)
        {
            ledger.lose_frame(id, reason, frame);
        }
    }

    /// Gives the kernel a datagram, if this machine's programs have joined its group on `port`.
    #[inline]
    pub fn deliver(&mut self, frame: &[u8], port: PortId, links: &Links) {
        let group = packet::group(frame);
        let Some(state) = links.port(port).filter(|_| links.listens(port, group)) else { return };
        let deliver =
            |to: &Conduit| to.deliver(state.ifindex, Mac::of_group(group), &frame[ETHERNET..]);
        self.ledger.tracing.begin_delivery(port);
        match self.conduit.as_ref().is_some_and(deliver) {
            true => self.ledger.count(port, Counter::Delivered, 1),
            false => self.ledger.lose_frame(port, Counter::NotDelivered, frame),
        }
        self.ledger.tracing.end_copy();
    }
}
