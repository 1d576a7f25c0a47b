//! The path of a frame that cannot go with a batch: control messages, tunnels, VXLAN, jumbo
//! frames, what comes from the kernel, and whatever is traced.
//!
//! The frame is first copied out whole and its memory freed, so nothing here can leak. Each layer is
//! then taken off in place, and what is left is received anew, on the port that the layer names. A
//! drop is counted on the innermost port that is known.

use std::mem;
use std::sync::Arc;

use pith_ipc::counters::Counter;
use pith_ipc::trace::Outcome;
use pith_ipc::{LinkId, PortId};

use super::Worker;
use super::egress::Origin;
use super::mailbox::Errand;
use crate::cache::{Ingress, Medium};
use crate::frames::Frame;
use crate::packet::{self, ETHERNET, ETHERTYPE_IPV4, Header, Kind, Prepared, envelope, tunnel};
use crate::rings::Rings;

impl<R: Rings> Worker<R> {
    /// Disposes of the first `count` frames of the batch, one packet at a time. If they end inside
    /// one, the rest of it is taken from the queue. Returns the number of frames in all.
    #[inline(never)]
    pub(super) fn forward_singly(&mut self, queue: (PortId, usize), count: usize) -> usize {
        let (mut buffer, mut taken) = (mem::take(&mut self.arrived), 0);
        while taken < count {
            let (mut length, mut fault) = (0, None);
            loop {
                let Some(part) = self.part(queue, taken, count) else {
                    break fault = Some(Counter::Malformed);
                };
                let bytes = self.egress.pool.frames.packet(part);
                match buffer.get_mut(length..length + bytes.len()) {
                    Some(room) => room.copy_from_slice(bytes),
                    None => fault = Some(Counter::FrameTooLong),
                }
                (length, taken) = (length + bytes.len(), taken + 1);
                self.egress.pool.release(&[part]);
                if !part.is_continued() {
                    break;
                }
            }
            self.egress.ledger.arrived(queue.0, (1, length));
            self.egress.ledger.recorder.took(1);
            let kept = length.min(buffer.len());
            self.traced(queue.0, false, &mut buffer[..kept], |worker, frame| match fault {
                Some(reason) => worker.discard(queue.0, frame, reason),
                None => worker.receive(queue.0, None, frame),
            });
        }
        self.arrived = buffer;
        taken
    }

    /// The frame at `place` in a batch of `count`, or else the queue's next.
    fn part(
        &mut self,
        (port, queue): (PortId, usize),
        place: usize,
        count: usize,
    ) -> Option<Frame> {
        if place < count {
            return Some(self.batch.frames[place]);
        }
        let mut next = [Frame::default()];
        (self.egress.ports[port.index()].queues[queue].receive(&mut next) == 1).then_some(next[0])
    }

    /// Takes any frame of a batch that is not a plain datagram. Unless it returns one, the frame is
    /// gone.
    #[cold]
    #[inline(never)]
    pub(super) fn examine(&mut self, port: PortId, frame: Frame) -> Option<Prepared> {
        let bytes = self.egress.pool.frames.packet(frame);
        // A datagram that fails is left as it was, to fail again where it can be accounted for.
        if packet::classify(bytes) == Ok(Kind::Data)
            && let Ok((datagram, completed)) = packet::prepare(bytes)
        {
            self.egress.ledger.count(port, Counter::ChecksumsCompleted, completed.into());
            return Some(datagram);
        }
        let mut buffer = mem::take(&mut self.arrived);
        let copy = &mut buffer[..bytes.len()];
        copy.copy_from_slice(bytes);
        self.egress.pool.release(&[frame]);
        self.traced(port, false, copy, |worker, frame| worker.receive(port, None, frame));
        self.arrived = buffer;
        None
    }

    /// Does what other threads have asked, and returns the number of frames.
    #[inline(never)]
    pub(super) fn run_errands(&mut self) -> usize {
        let taken = Arc::clone(&self.mailbox).take_parcels(|errand, port, frame| match errand {
            Errand::Send => self.egress.relay(port, frame),
            Errand::Receive => {
                self.egress.ledger.recorder.took(1);
                self.traced(port, false, frame, |worker, frame| worker.arrive(port, None, frame));
            }
            Errand::Originate => self.traced(port, true, frame, |worker, frame| {
                worker
                    .originate(port, frame)
                    .unwrap_or_else(|why| worker.discard(port, frame, why));
            }),
        });
        self.reporter.announce();
        taken
    }

    /// Has `handle` dispose of a frame, and tells the tracers that want to know.
    fn traced(
        &mut self,
        wire: PortId,
        originated: bool,
        frame: &mut [u8],
        handle: impl FnOnce(&mut Self, &mut [u8]),
    ) {
        self.egress.ledger.tracing.begin(wire, originated, frame);
        handle(self, frame);
        self.egress.ledger.tracing.end(&self.table);
    }

    fn conclude(&mut self, port: PortId, outcome: Outcome) {
        self.egress.ledger.recorder.concluded(outcome, 1);
        let record = &mut self.egress.ledger.tracing.record;
        (record.port, record.outcome) = (port, outcome);
    }

    fn discard(&mut self, port: PortId, frame: &[u8], reason: Counter) {
        self.egress.ledger.lose_frame(port, reason, frame);
        self.conclude(port, Outcome::Dropped(reason));
    }

    /// Forwards what a program on this machine has sent. On a LAN it is one more host there.
    fn originate(&mut self, port: PortId, frame: &mut [u8]) -> Result<(), Counter> {
        self.egress.ledger.count(port, Counter::Originated, 1);
        self.egress.ledger.recorder.took(1);
        let datagram = self.admit(port, frame)?;
        let ingress = match self.table.links().media().medium(port) {
            Medium::Subnet => Ingress::Host { port },
            _ => Ingress::Port { port, from: packet::sender(frame) },
        };
        self.forward_one((Origin { own: true, ..port.into() }, ingress), frame, datagram)
    }

    /// Counts and receives a frame that has come to a port by way of another.
    fn arrive(&mut self, port: PortId, peer: Option<LinkId>, frame: &mut [u8]) {
        self.egress.ledger.arrived(port, (1, frame.len()));
        self.receive(port, peer, frame);
    }

    fn receive(&mut self, port: PortId, peer: Option<LinkId>, frame: &mut [u8]) {
        self.try_receive(port, peer, frame).unwrap_or_else(|why| self.discard(port, frame, why));
    }

    fn try_receive(
        &mut self,
        port: PortId,
        peer: Option<LinkId>,
        frame: &mut [u8],
    ) -> Result<(), Counter> {
        let media = self.table.links().media();
        match packet::classify(frame)? {
            Kind::Data => self.receive_data(port, peer, frame)?,
            Kind::Control => {
                peer.inspect(|peer| media.learn(*peer, packet::sender(frame)));
                self.reporter.send(port, peer, &frame[ETHERNET..])?;
                self.conclude(port, Outcome::Control);
            }
            Kind::Tunnelled => self.decapsulate(port, frame)?,
            Kind::Tagged => {
                let vlan = envelope::tag(frame).and_then(|tag| media.vlan(port, tag));
                self.arrive(vlan.ok_or(Counter::Malformed)?, None, envelope::untag(frame));
            }
            Kind::Vxlan if peer.is_some() => return Err(Counter::Malformed),
            Kind::Vxlan => {
                let (vni, remote, inner) = envelope::open_vxlan(frame)?;
                let (subnet, link) = media.sender(vni, remote).ok_or(Counter::NotAPeer)?;
                self.arrive(subnet, Some(link), inner);
            }
        }
        Ok(())
    }

    fn receive_data(
        &mut self,
        port: PortId,
        peer: Option<LinkId>,
        frame: &mut [u8],
    ) -> Result<(), Counter> {
        let admitted = self.admit(port, frame);
        // One that may go no further has still reached this machine.
        match (admitted, peer) {
            (Err(Counter::TtlExpired), _) => self.egress.deliver(frame, port, self.table.links()),
            (Ok(datagram), None) => {
                self.egress.deliver(&frame[..datagram.len as usize], port, self.table.links());
            }
            _ => {}
        }
        let ingress = match peer {
            Some(link) => Ingress::Peer { port, link },
            None => Ingress::Port { port, from: packet::sender(frame) },
        };
        self.forward_one((port.into(), ingress), frame, admitted?)?;
        self.egress.ledger.count(port, Counter::Decapsulated, peer.is_some().into());
        Ok(())
    }

    /// Prepares a datagram, if it is sound and the port's guard lets it in.
    fn admit(&self, port: PortId, frame: &mut [u8]) -> Result<Prepared, Counter> {
        let prepared = packet::prepare(frame);
        if matches!(prepared, Ok(_) | Err(Counter::TtlExpired)) {
            self.table.links().admit(port, packet::flow(frame).1)?;
        }
        let (datagram, completed) = prepared?;
        self.egress.ledger.count(port, Counter::ChecksumsCompleted, completed.into());
        Ok(datagram)
    }

    /// Looks up and replicates one datagram.
    fn forward_one(
        &mut self,
        (origin, ingress): (Origin, Ingress),
        frame: &[u8],
        datagram: Prepared,
    ) -> Result<(), Counter> {
        let (frame, flow) = (&frame[..datagram.len as usize], packet::split(datagram.addresses));
        self.egress.ledger.sample(origin.port, 1, |_| (flow.1, datagram.len));
        self.egress.ledger.tracing.ingress = Some(ingress);
        let rule = self.table.look_up_one(ingress, datagram.addresses);
        let (verdict, links) =
            (self.table.judge(rule, ingress, flow.0, flow.1), self.table.links());
        self.reporter.report(&verdict, (origin.port, ingress), flow, 1);
        // Two peers may send the same datagram for a while, and the entry takes only one.
        if let (Ingress::Peer { .. }, Ok(_) | Err(Counter::NoOutputs)) = (ingress, &verdict.outputs)
        {
            self.egress.deliver(frame, origin.port, links);
        }
        self.egress.replicate_one(frame, verdict.outputs?, origin, links);
        self.conclude(origin.port, Outcome::Forwarded);
        Ok(())
    }

    /// Forwards the datagram inside a tunnel packet, once that is whole.
    fn decapsulate(&mut self, port: PortId, frame: &mut [u8]) -> Result<(), Counter> {
        let outer = Header::parse(&frame[ETHERNET..])?;
        self.table.links().admit_encapsulator(outer.source())?;
        let frame = &mut frame[..ETHERNET + outer.total()];
        let payload = &frame[ETHERNET + outer.len()..];
        if !outer.is_fragment() {
            let start = frame.len() - tunnel::unwrap(&outer, payload)?.len();
            self.emerge(port, &outer, &mut frame[start - ETHERNET..]);
            return Ok(());
        }
        let (flow, ledger) = (packet::flow(frame), &mut self.egress.ledger);
        let Some(whole) = self.reassembly.add((port, flow), &outer, payload, ledger)? else {
            self.conclude(port, Outcome::Held);
            return Ok(());
        };
        let datagram = tunnel::unwrap(&outer, whole)?;
        let mut buffer = mem::take(&mut self.reassembled);
        let inner = &mut buffer[..ETHERNET + datagram.len()];
        inner[ETHERNET..].copy_from_slice(datagram);
        self.emerge(port, &outer, inner);
        self.reassembled = buffer;
        Ok(())
    }

    /// Disposes of a datagram out of a tunnel, which has room for an Ethernet header before it.
    fn emerge(&mut self, port: PortId, outer: &Header, frame: &mut [u8]) {
        frame[ETHERNET - 2..ETHERNET].copy_from_slice(&ETHERTYPE_IPV4);
        if self.egress.ledger.tracing.is_active() {
            self.egress.ledger.tracing.identify(frame);
        }
        let way = (Origin { tunnelled: true, ..port.into() }, tunnel::ingress(outer));
        match self.admit(port, frame).and_then(|datagram| self.forward_one(way, frame, datagram)) {
            Ok(()) => self.egress.ledger.count(port, Counter::Decapsulated, 1),
            Err(reason) => self.discard(port, frame, reason),
        }
    }
}
