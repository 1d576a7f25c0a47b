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
use crate::packet::{self, ETHERNET, ETHERTYPE_IPV4, Fragments, Header};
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
        let longest = run.iter().map(|frame| frame.len).max().unwrap_or(0) as usize;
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
        let mut scratch = std::mem::take(&mut self.scratch);
        scratch.clear();
        scratch.extend_from_slice(self.pool.frames.packet(frame).get(ETHERNET..).unwrap_or(&[]));
        if let Err(reason) = self.send_on_link(&scratch, link, links) {
            self.ports[ingress.index()].count(reason, 1);
        }
        self.scratch = scratch;
    }

    fn send_on_link(&mut self, packet: &[u8], link: LinkId, links: &Links) -> Result<(), Counter> {
        let fixed = Header::peek(packet)?;
        let (header, payload) = packet.split_at_checked(fixed.len()).ok_or(Counter::Malformed)?;
        match (link.port(), links.adjacency(link).copied()) {
            (Some(port), _) => self.send(port, Mac::of_group(fixed.destination()), header, payload),
            (_, Some(Adjacency::Peer { port, mac })) => self.send(port, mac, header, payload),
            (_, Some(Adjacency::Tunnel { port, mac, local, remote })) => {
                self.tunnel_id = self.tunnel_id.wrapping_add(self.tunnel_id_step);
                let outer = packet::tunnel_header(packet, self.tunnel_id, local, remote);
                self.outlet(port).ok_or(Counter::PortDown)?.0.count(Counter::Encapsulated, 1);
                self.send(port, mac, &outer, packet)
            }
            (None, None | Some(Adjacency::Register { .. })) => Err(Counter::UnknownNextHop),
        }
    }

    /// Sends an IP packet, in fragments if it must and may be.
    fn send(&mut self, id: PortId, to: Mac, header: &[u8], payload: &[u8]) -> Result<(), Counter> {
        let (port, pool) = self.outlet(id).ok_or(Counter::PortDown)?;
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
        Ok(())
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
