//! Replication: from a run of prepared frames and their outputs to the ports.
//!
//! A port that takes the frames as they are gets copies, and the last such output gets the
//! originals. Peers, tunnels and ports with too small an MTU get frames built one at a time.

use pith_ipc::counters::{Counter, Counters};
use pith_ipc::{Adjacency, LinkId, Mac, PortId};

use super::pool::Pool;
use super::port::{Opening, Port};
use crate::cache::{Links, Outputs};
use crate::frames::Frame;
use crate::packet::tunnel::Wrapping;
use crate::packet::{ETHERNET, ETHERTYPE_IPV4, Fragments, Header};
use crate::rings::Rings;

#[derive(Debug)]
pub struct Egress<R> {
    pub pool: Pool,
    pub ports: Vec<Port<R>>,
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

    /// Sends every frame of `run`, which came by `ingress`, to every output. It consumes the frames.
    #[inline]
    pub fn replicate(&mut self, run: &[Frame], outputs: Outputs, ingress: PortId, links: &Links) {
        // Lengths fit 15 bits, and every x86 has a vector maximum of those.
        let longest = run.iter().fold(0, |longest, frame| (frame.len as i16).max(longest)) as usize;
        let mut outputs = outputs.peekable();
        while let Some(link) = outputs.next() {
            match link.port().and_then(|port| self.outlet(port)) {
                Some((port, _)) if port.longest() == 0 => port.count(Counter::PortDown, run.len()),
                Some((port, pool)) if longest <= port.longest() => {
                    let parts = run.chunks(port.share());
                    match outputs.peek() {
                        Some(_) => parts.for_each(|part| port.send_copies(part, pool)),
                        None => return parts.for_each(|part| port.send_originals(part, pool)),
                    }
                }
                _ => run.iter().for_each(|frame| self.rebuild(*frame, link, ingress, links)),
            }
        }
        self.pool.release(run);
    }

    /// Sends a frame's datagram on a link that needs more than a copy.
    #[inline(never)]
    fn rebuild(&mut self, frame: Frame, link: LinkId, ingress: PortId, links: &Links) {
        let (to, tunnel) = match (link.port(), links.adjacency(link).copied()) {
            (Some(port), _) => {
                let head = self.pool.frames.head(frame);
                ((port, Mac(std::array::from_fn(|at| head[at]))), None)
            }
            (_, Some(Adjacency::Peer { port, mac })) => ((port, mac), None),
            (_, Some(Adjacency::Tunnel { port, mac, local, remote })) => {
                // Such a datagram has been round a loop (RFC 2003, 3.2).
                let inner = Header::peek(&self.pool.frames.head(frame)[ETHERNET..]);
                if inner.is_ok_and(|ip| ip.source() == remote || links.is_local(ip.source())) {
                    return self.ports[ingress.index()].count(Counter::TunnelLoop, 1);
                }
                ((port, mac), Some((Wrapping::IpInIp, local, remote)))
            }
            (_, Some(Adjacency::Register { port, mac, local, remote })) => {
                ((port, mac), Some((Wrapping::Register, local, remote)))
            }
            (None, None | Some(Adjacency::Vxlan(_))) => {
                return self.ports[ingress.index()].count(Counter::UnknownNextHop, 1);
            }
        };
        let mut scratch = std::mem::take(&mut self.scratch);
        scratch.clear();
        scratch.extend(tunnel.map_or(&[][..], |(wrapping, ..)| wrapping.shim()));
        scratch.extend(&self.pool.frames.packet(frame)[ETHERNET..]);
        if let Some((wrapping, local, remote)) = tunnel {
            self.tunnel_id = self.tunnel_id.wrapping_add(self.tunnel_id_step);
            self.ports[to.0.index()].count(Counter::Encapsulated, 1);
            self.send(to, &wrapping.header(&scratch, self.tunnel_id, local, remote), &scratch);
        } else {
            let (header, payload) =
                scratch.split_at(Header::peek(&scratch).map_or(0, |ip| ip.len()));
            self.send(to, header, payload);
        }
        self.scratch = scratch;
    }

    /// Sends an IP packet, in fragments if it must and may be.
    fn send(&mut self, (port, to): (PortId, Mac), header: &[u8], payload: &[u8]) {
        let Some((port, pool)) = self.outlet(port) else { return };
        let mtu = port.longest().saturating_sub(ETHERNET);
        let mut emit = |header: &[u8], payload: &[u8]| {
            port.send_bytes(&[&to.0, &[0; 6], &ETHERTYPE_IPV4, header, payload], pool);
        };
        if mtu == 0 || header.len() + payload.len() <= mtu {
            emit(header, payload);
        } else {
            let cut = Fragments::new(header, payload, mtu).map(|fragments| fragments.emit(emit));
            port.count(cut.err().unwrap_or(Counter::Fragmented), 1);
        }
    }

    /// Sends a frame that another worker has finished.
    pub fn relay(&mut self, port: PortId, frame: &[u8]) {
        if let Some((port, pool)) = self.outlet(port) {
            port.send_bytes(&[frame], pool);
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
