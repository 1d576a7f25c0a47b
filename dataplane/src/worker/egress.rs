//! Replication: from a run of prepared frames and their outputs to the ports.
//!
//! A port that takes the frames as they are gets copies, and the last such output gets the
//! originals. VLANs and VXLAN peers get copies in their envelopes, a run at a time. Other peers,
//! tunnels and links with too small an MTU get frames built one at a time.

use pith_ipc::counters::{Counter, Counters};
use pith_ipc::{Adjacency, LinkId, Mac, PortId};

use super::pool::Pool;
use super::port::{Opening, Port};
use crate::cache::{Links, Medium, Outputs, Way};
use crate::conduit::Conduit;
use crate::frames::Frame;
use crate::packet::envelope::Envelope;
use crate::packet::tunnel::Wrapping;
use crate::packet::{self, ETHERNET, Fragments, Header};
use crate::rings::Rings;

/// Where a run came from.
#[derive(Clone, Copy, Debug)]
pub struct Origin {
    pub port: PortId,
    /// Whether it came in IP-in-IP or a Register, so that the port's listeners have not had it.
    pub tunnelled: bool,
    /// Whether a program on this machine has just sent it, so that its source is rightly ours.
    pub own: bool,
}

impl From<PortId> for Origin {
    fn from(port: PortId) -> Self {
        Self { port, tunnelled: false, own: false }
    }
}

#[derive(Debug)]
pub struct Egress<R> {
    pub pool: Pool,
    pub ports: Vec<Port<R>>,
    pub conduit: Option<Conduit>,
    /// The ports with frames staged or in flight.
    busy: Vec<PortId>,
    /// Holds a packet while frames are built from it.
    scratch: Vec<u8>,
    /// The next outer header's identification, and the step that keeps it apart from those of the
    /// other workers.
    tunnel_id: u16,
    tunnel_id_step: u16,
}

impl<R: Rings> Egress<R> {
    pub fn new(pool: Pool, ports: usize, counters: &Counters, rank: (usize, usize)) -> Self {
        Self {
            ports: (0..ports).map(|id| Port::closed(PortId(id as u16), counters.clone())).collect(),
            conduit: None,
            busy: Vec::with_capacity(ports),
            scratch: Vec::with_capacity(pool.frames.capacity()),
            tunnel_id: rank.0 as u16,
            tunnel_id_step: rank.1.next_power_of_two() as u16,
            pool,
        }
    }

    pub fn open(&mut self, port: PortId, opening: Opening<R>, links: &Links) {
        self.ports[port.index()].open(opening, &mut self.pool);
        self.ports[port.index()].configure(links);
    }

    pub fn close(&mut self, port: PortId) -> Vec<R> {
        self.ports[port.index()].close()
    }

    /// A port to stage frames on, which the next flush will visit.
    #[inline]
    fn outlet(&mut self, id: PortId) -> Option<(&mut Port<R>, &mut Pool)> {
        let port = self.ports.get_mut(id.index())?;
        if !std::mem::replace(&mut port.listed, true) {
            self.busy.push(id);
        }
        Some((port, &mut self.pool))
    }

    /// Sends every frame of `run`, which came from `origin`, to every output. It consumes the frames.
    #[inline]
    pub fn replicate(&mut self, run: &[Frame], outputs: Outputs, origin: Origin, links: &Links) {
        // Lengths fit 15 bits, and every x86 has a vector maximum of those.
        let longest = run.iter().fold(0, |longest, frame| (frame.len as i16).max(longest)) as usize;
        let mut outputs = outputs.peekable();
        while let Some(link) = outputs.next() {
            match link.port().and_then(|port| self.outlet(port)) {
                Some((port, pool)) if longest <= port.longest_plain() => {
                    let parts = run.chunks(port.share());
                    match outputs.peek() {
                        Some(_) => parts.for_each(|part| port.send_copies(part, pool)),
                        None => return parts.for_each(|part| port.send_originals(part, pool)),
                    }
                }
                _ => self.send_run((run, longest), link, origin, links),
            }
        }
        self.pool.release(run);
    }

    /// Sends a run, whose longest frame is given, on a link that needs more than a copy.
    #[inline(never)]
    fn send_run(
        &mut self,
        (run, longest): (&[Frame], usize),
        link: LinkId,
        origin: Origin,
        links: &Links,
    ) {
        if let Some(port) = link.port().filter(|port| *port != origin.port || origin.tunnelled) {
            self.deliver(run, port, links);
        }
        match (links.media().way(link), link.port()) {
            (Some((port, Err(reason))), _) => {
                return self.ports[port.index()].count(*reason, run.len());
            }
            (Some((port, Ok(way))), _)
                if longest - ETHERNET <= room(&self.ports[way.wire.index()], way) =>
            {
                return self.send_enveloped(run, *port, way);
            }
            (None, Some(port)) if links.media().medium(port) == Medium::Subnet => return,
            (None, Some(port)) => match self.outlet(port) {
                Some((port, _)) if port.longest() == 0 => {
                    return port.count(Counter::PortDown, run.len());
                }
                Some((port, pool)) if longest <= port.longest() => {
                    return run.chunks(port.share()).for_each(|part| port.send_copies(part, pool));
                }
                _ => {}
            },
            _ => {}
        }
        run.iter().for_each(|frame| self.rebuild(*frame, link, origin, links));
    }

    fn send_enveloped(&mut self, run: &[Frame], port: PortId, way: &Way) {
        let Some((wire, pool)) = self.outlet(way.wire) else { return };
        let (mut packets, mut bytes) = (0, 0);
        for part in run.chunks(wire.share()) {
            let staged = wire.send_enveloped(part, &way.envelope, pool);
            packets += staged.len();
            bytes += staged.iter().map(|frame| frame.len as usize).sum::<usize>();
        }
        self.count_carried(port, way, packets, bytes);
    }

    /// Sends a frame's datagram in a frame or frames built for it.
    fn rebuild(&mut self, frame: Frame, link: LinkId, origin: Origin, links: &Links) {
        let (to, tunnel) = match (link.port(), links.adjacency(link).copied()) {
            (Some(_), _) | (_, Some(Adjacency::Vxlan(_))) => {
                ((link, packet::addressee(self.pool.frames.head(frame))), None)
            }
            (_, Some(Adjacency::Peer { port, mac })) => ((port.into(), mac), None),
            (_, Some(Adjacency::Tunnel { port, mac, local, remote })) => {
                // Such a datagram has been round a loop (RFC 2003, 3.2).
                let inner = Header::peek(&self.pool.frames.head(frame)[ETHERNET..]);
                let is_back = |source| source == remote || (!origin.own && links.is_local(source));
                if inner.is_ok_and(|ip| is_back(ip.source())) {
                    return self.ports[origin.port.index()].count(Counter::TunnelLoop, 1);
                }
                ((port.into(), mac), Some((Wrapping::IpInIp, local, remote)))
            }
            (_, Some(Adjacency::Register { port, mac, local, remote })) => {
                ((port.into(), mac), Some((Wrapping::Register, local, remote)))
            }
            (None, None) => {
                return self.ports[origin.port.index()].count(Counter::UnknownNextHop, 1);
            }
        };
        let mut scratch = std::mem::take(&mut self.scratch);
        scratch.clear();
        scratch.extend(tunnel.map_or(&[][..], |(wrapping, ..)| wrapping.shim()));
        scratch.extend(&self.pool.frames.packet(frame)[ETHERNET..]);
        if let Some((wrapping, local, remote)) = tunnel {
            self.tunnel_id = self.tunnel_id.wrapping_add(self.tunnel_id_step);
            to.0.port().inspect(|port| self.ports[port.index()].count(Counter::Encapsulated, 1));
            let header = wrapping.header(&scratch, self.tunnel_id, local, remote);
            self.send(to, (&header, &scratch), links);
        } else {
            let header = Header::peek(&scratch).map_or(0, |ip| ip.len());
            self.send(to, scratch.split_at(header), links);
        }
        self.scratch = scratch;
    }

    /// Sends an IP packet to a station on a link.
    fn send(&mut self, (link, to): (LinkId, Mac), packet: (&[u8], &[u8]), links: &Links) {
        match (links.media().way(link), link.port()) {
            (Some((port, Ok(way))), _) => self.send_by(*port, way, to, packet),
            (Some((port, Err(reason))), _) => self.ports[port.index()].count(*reason, 1),
            (None, Some(port)) if links.media().medium(port) == Medium::Subnet => {
                let peers = links.media().towards(port, to);
                self.ports[port.index()].count(Counter::UnknownNextHop, peers.is_empty().into());
                peers.iter().for_each(|peer| self.send((*peer, to), packet, links));
            }
            (None, Some(wire)) => {
                let envelope = Envelope::ethernet(self.ports[wire.index()].mac(), None);
                let mtu = self.ports[wire.index()].longest().saturating_sub(ETHERNET);
                self.send_by(wire, &Way { wire, mtu, envelope }, to, packet);
            }
            (None, None) => {}
        }
    }

    /// Sends an IP packet out of `port`, in fragments if it must and may be.
    fn send_by(&mut self, port: PortId, way: &Way, to: Mac, (header, payload): (&[u8], &[u8])) {
        let Some((wire, pool)) = self.outlet(way.wire) else { return };
        let (envelope, mtu) = (&way.envelope, room(wire, way));
        let (mut packets, mut bytes) = (0, 0);
        let mut emit = |header: &[u8], payload: &[u8]| {
            let parts = [envelope.blank(), header, payload];
            if wire.send_bytes(&parts, pool, |frame| envelope.seal(frame, to)) {
                (packets, bytes) = (packets + 1, bytes + ETHERNET + header.len() + payload.len());
            }
        };
        if mtu == 0 || header.len() + payload.len() <= mtu {
            emit(header, payload);
        } else {
            let cut = Fragments::new(header, payload, mtu).map(|fragments| fragments.emit(emit));
            self.ports[port.index()].count(cut.err().unwrap_or(Counter::Fragmented), 1);
        }
        self.count_carried(port, way, packets, bytes);
    }

    /// Counts on a VLAN or a subnet what has been given to the wire under it.
    fn count_carried(&self, port: PortId, way: &Way, packets: usize, bytes: usize) {
        if port != way.wire {
            let port = &self.ports[port.index()];
            port.count(Counter::TxPackets, packets);
            port.count(Counter::TxBytes, bytes);
            port.count(Counter::Encapsulated, if way.envelope.is_tunnel() { packets } else { 0 });
        }
    }

    /// Gives the kernel those of `run` whose groups this machine's programs have joined on `port`.
    #[inline(never)]
    pub fn deliver(&mut self, run: &[Frame], port: PortId, links: &Links) {
        let Some(state) = links.port(port).filter(|_| links.has_listeners(port)) else { return };
        for frame in run {
            let packet = &self.pool.frames.packet(*frame)[ETHERNET..];
            let group = Header::peek(packet).map(|ip| ip.destination());
            let Some(group) = group.ok().filter(|group| links.listens(port, *group)) else {
                continue;
            };
            let deliver = |to: &Conduit| to.deliver(state.ifindex, Mac::of_group(group), packet);
            let taken = self.conduit.as_ref().is_some_and(deliver);
            let outcome = if taken { Counter::Delivered } else { Counter::NotDelivered };
            self.ports[port.index()].count(outcome, 1);
        }
    }

    /// Sends a frame that another worker has finished.
    pub fn relay(&mut self, port: PortId, frame: &[u8]) {
        if let Some((port, pool)) = self.outlet(port) {
            port.send_bytes(&[frame], pool, |_| ());
        }
    }

    /// Sends all that is staged, and frees all that has been sent.
    #[inline]
    pub fn flush(&mut self) {
        self.busy.retain(|id| {
            let port = &mut self.ports[id.index()];
            port.listed = port.flush(&mut self.pool);
            port.listed
        });
    }

    /// Whether any frame has yet to come back from a transmit ring.
    pub fn is_sending(&self) -> bool {
        !self.busy.is_empty()
    }
}

/// The largest IP packet that may go by a way, and that fits a frame.
fn room<R: Rings>(wire: &Port<R>, way: &Way) -> usize {
    way.mtu.min(wire.longest_tagged().saturating_sub(way.envelope.len()))
}
