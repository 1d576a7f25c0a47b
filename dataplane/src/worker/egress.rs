//! Replication: from a run of prepared frames and their outputs to the ports.
//!
//! A port that takes the frames as they are gets copies, and the last such output gets the
//! originals. VLANs and VXLAN peers get copies in their envelopes, a run at a time. Other peers,
//! tunnels and links with too small an MTU get frames that are [`built`](super::building) one at a
//! time.

use std::mem;

use pith_ipc::counters::Counter;
use pith_ipc::trace::Outcome;
use pith_ipc::{Guard, LinkId, PortId};

use super::LONGEST_FRAME;
use super::building::Builder;
use super::conduit::Conduit;
use super::ledger::Ledger;
use super::pool::Pool;
use super::port::{Opening, Port};
use crate::cache::{Links, Medium, Outputs, Way};
use crate::frames::Frame;
use crate::packet::{self, ETHERNET};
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

impl Origin {
    /// The port whose listeners get what is sent to `link`, if they have not had it on arrival.
    pub fn listeners_of(self, link: LinkId, links: &Links) -> Option<PortId> {
        link.port()
            .filter(|port| (*port != self.port || self.tunnelled) && links.has_listeners(*port))
    }
}

impl From<PortId> for Origin {
    fn from(port: PortId) -> Self {
        Self { port, tunnelled: false, own: false }
    }
}

#[derive(Debug)]
pub struct Egress<R> {
    pub pool: Pool,
    pub ledger: Ledger,
    pub ports: Vec<Port<R>>,
    pub conduit: Option<Conduit>,
    pub builder: Builder,
    /// The ports with frames staged or in flight.
    busy: Vec<PortId>,
    /// Holds a frame of a run while others are built from it.
    scratch: Vec<u8>,
}

impl<R: Rings> Egress<R> {
    pub fn new(pool: Pool, ports: usize, ledger: Ledger, rank: (usize, usize)) -> Self {
        Self {
            pool,
            ledger,
            ports: (0..ports).map(|id| Port::closed(PortId(id as u16))).collect(),
            conduit: None,
            builder: Builder::new(rank),
            busy: Vec::with_capacity(ports),
            scratch: Vec::with_capacity(LONGEST_FRAME),
        }
    }

    pub fn open(&mut self, port: PortId, opening: Opening<R>, links: &Links) {
        self.ports[port.index()].open(opening, &mut self.pool);
        self.ports[port.index()].configure(links);
    }

    /// A port to stage frames on, which the next flush will visit.
    #[inline]
    pub fn outlet(&mut self, id: PortId) -> Option<(&mut Port<R>, &mut Pool, &mut Ledger)> {
        let port = self.ports.get_mut(id.index())?;
        if !mem::replace(&mut port.listed, true) {
            self.busy.push(id);
        }
        Some((port, &mut self.pool, &mut self.ledger))
    }

    /// Sends every frame of `run`, which came from `origin`, to every output. It consumes the frames.
    #[inline]
    pub fn replicate(&mut self, run: &[Frame], outputs: Outputs, origin: Origin, links: &Links) {
        // Lengths fit 15 bits, and every x86 has a vector maximum of those.
        let longest = run.iter().fold(0, |longest, frame| (frame.len as i16).max(longest)) as usize;
        let mut outputs = outputs.peekable();
        while let Some(link) = outputs.next() {
            match link.port().and_then(|port| self.outlet(port)) {
                Some((port, pool, ledger)) if longest <= port.longest_plain() => {
                    let parts = run.chunks(port.share());
                    if outputs.peek().is_none() {
                        return parts.for_each(|part| port.send_originals(part, pool, ledger));
                    }
                    parts.for_each(|part| port.send_copies(part, pool, ledger));
                }
                _ => match links.boundary(link) {
                    Some(edge) => self.send_within(edge, (run, longest), link, origin, links),
                    None => self.send_run((run, longest), link, origin, links),
                },
            }
        }
        self.pool.release(run);
    }

    /// Sends those of a run whose groups may cross the scope boundary that the link lies on.
    #[inline(never)]
    fn send_within(
        &mut self,
        (port, guard): (PortId, &Guard),
        (mut run, longest): (&[Frame], usize),
        link: LinkId,
        origin: Origin,
        links: &Links,
    ) {
        while let Some(first) = run.first() {
            let mut group = |frame: &Frame| packet::group(self.pool.frames.head(*frame));
            let known = group(first);
            let bounded = guard.bounds(known);
            let is_like = |other| other == known || guard.bounds(other) == bounded;
            let (alike, rest) =
                run.split_at(run.iter().map(group).take_while(|it| is_like(*it)).count());
            match bounded {
                true => self.lose_all(port, Counter::ScopeBoundary, alike),
                false => self.send_run((alike, longest), link, origin, links),
            }
            run = rest;
        }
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
        if let Some(port) = origin.listeners_of(link, links) {
            self.deliver_all(run, port, links);
        }
        match (links.media().way(link), link.port()) {
            (Some((port, Err(reason))), _) => return self.lose_all(*port, *reason, run),
            (Some((port, Ok(way))), _)
                if longest - ETHERNET <= self.ports[way.wire.index()].room(way)
                    && longest - ETHERNET + way.envelope.len() <= self.pool.frames.capacity() =>
            {
                return self.send_enveloped(run, *port, way);
            }
            (None, Some(port)) if links.media().medium(port) == Medium::Subnet => return,
            (None, Some(id)) => match self.outlet(id) {
                Some((port, ..)) if port.longest() == 0 => {
                    return self.lose_all(id, Counter::PortDown, run);
                }
                Some((port, pool, ledger)) if longest <= port.longest() => {
                    let parts = run.chunks(port.share());
                    return parts.for_each(|part| port.send_copies(part, pool, ledger));
                }
                _ => {}
            },
            _ => {}
        }
        self.with_each(run, |egress, frame| egress.build(frame, link, origin, links));
    }

    fn send_enveloped(&mut self, run: &[Frame], port: PortId, way: &Way) {
        let Some((wire, pool, ledger)) = self.outlet(way.wire) else { return };
        let (mut packets, mut bytes) = (0, 0);
        for part in run.chunks(wire.share()) {
            let staged = Frame::measure(wire.send_enveloped(part, &way.envelope, pool, ledger));
            (packets, bytes) = (packets + staged.0, bytes + staged.1);
        }
        self.count_carried(port, way, (packets, bytes));
    }

    /// Counts on a VLAN or a subnet what has been given to the wire under it.
    pub fn count_carried(&self, port: PortId, way: &Way, (packets, bytes): (usize, usize)) {
        if port != way.wire {
            let tunnelled = if way.envelope.is_tunnel() { packets } else { 0 };
            self.ledger.count(port, Counter::TxPackets, packets);
            self.ledger.count(port, Counter::TxBytes, bytes);
            self.ledger.count(port, Counter::Encapsulated, tunnelled);
        }
    }

    /// Offers a run to this machine's programs on `port`.
    #[inline(never)]
    pub fn deliver_all(&mut self, run: &[Frame], port: PortId, links: &Links) {
        for frame in run {
            if links.listens(port, packet::group(self.pool.frames.head(*frame))) {
                self.with_each(&[*frame], |egress, frame| egress.deliver(frame, port, links));
            }
        }
    }

    /// Calls `act` with the bytes of each frame in `run`.
    fn with_each(&mut self, run: &[Frame], mut act: impl FnMut(&mut Self, &[u8])) {
        let mut scratch = mem::take(&mut self.scratch);
        for frame in run {
            scratch.clear();
            scratch.extend_from_slice(self.pool.frames.packet(*frame));
            act(self, &scratch);
        }
        self.scratch = scratch;
    }

    /// Drops a run that arrived on `port`.
    pub fn discard(&mut self, port: PortId, reason: Counter, run: &[Frame]) {
        self.ledger.recorder.concluded(Outcome::Dropped(reason), run.len());
        self.lose_all(port, reason, run);
        self.pool.release(run);
    }

    /// Accounts for the loss of a run, or of one copy of it.
    fn lose_all(&mut self, port: PortId, reason: Counter, run: &[Frame]) {
        self.ledger.lose_all(port, reason, run, &mut self.pool.frames);
    }

    /// Sends all that is staged, and frees all that has been sent.
    #[inline]
    pub fn flush(&mut self) {
        self.busy.retain(|id| {
            let port = &mut self.ports[id.index()];
            port.listed = port.flush(&mut self.pool, &mut self.ledger);
            port.listed
        });
    }

    /// Whether any frame has yet to come back from a transmit ring.
    pub fn is_sending(&self) -> bool {
        !self.busy.is_empty()
    }
}
