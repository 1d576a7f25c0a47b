//! The path of a frame that is not a plain datagram on its own port: control messages, tunnels,
//! tags, VXLAN, and what comes from the kernel.
//!
//! Each layer is taken off in place, and what is left is received anew, on the port that the layer
//! names. A drop is counted on the innermost port that is known.

use pith_ipc::counters::Counter;
use pith_ipc::{LinkId, PortId};

use super::Worker;
use super::egress::Origin;
use super::mailbox::Errand;
use crate::cache::{Ingress, Medium};
use crate::frames::Frame;
use crate::packet::{self, ETHERNET, Header, Kind, Prepared, envelope, tunnel};
use crate::rings::Rings;

impl<R: Rings> Worker<R> {
    /// Takes any frame of a batch that is not a plain datagram. Unless it returns one, the frame is
    /// gone.
    #[cold]
    #[inline(never)]
    pub(super) fn examine(&mut self, port: PortId, frame: Frame) -> Option<Prepared> {
        if packet::classify(self.egress.pool.frames.packet(frame)) != Ok(Kind::Data) {
            self.receive(port, None, frame);
            return None;
        }
        self.admit(port, frame).map_err(|reason| self.discard(port, frame, reason)).ok()
    }

    /// Does what other threads have asked, and returns the number of frames.
    #[inline(never)]
    pub(super) fn run_errands(&mut self) -> usize {
        let mailbox = std::sync::Arc::clone(&self.mailbox);
        let taken = mailbox.take_parcels(|errand, port, bytes| match errand {
            Errand::Send => self.egress.relay(port, bytes),
            Errand::Receive | Errand::Originate => match self.egress.pool.hold(bytes) {
                Err(reason) => self.upward.count(port, reason, 1),
                Ok(frame) if errand == Errand::Receive => self.arrive(port, None, frame),
                Ok(frame) => self.originate(port, frame),
            },
        });
        self.upward.announce();
        taken
    }

    /// Forwards what a program on this machine has sent. On a LAN it is one more host there.
    fn originate(&mut self, port: PortId, frame: Frame) {
        self.upward.count(port, Counter::Originated, 1);
        let ingress = match self.table.links().media().medium(port) {
            Medium::Subnet => Ingress::Host { port },
            _ => Ingress::Port { port, from: packet::sender(self.egress.pool.frames.head(frame)) },
        };
        let origin = Origin { own: true, ..port.into() };
        self.prepare(port, frame)
            .and_then(|datagram| self.forward_one((origin, ingress), frame, datagram))
            .unwrap_or_else(|reason| self.discard(port, frame, reason));
    }

    /// Counts and receives a frame that has come to a port by way of another.
    fn arrive(&mut self, port: PortId, peer: Option<LinkId>, frame: Frame) {
        self.upward.count(port, Counter::RxPackets, 1);
        self.upward.count(port, Counter::RxBytes, frame.len as usize);
        self.receive(port, peer, frame);
    }

    fn receive(&mut self, port: PortId, peer: Option<LinkId>, frame: Frame) {
        self.try_receive(port, peer, frame).unwrap_or_else(|why| self.discard(port, frame, why));
    }

    fn discard(&mut self, port: PortId, frame: Frame, reason: Counter) {
        self.upward.count(port, reason, 1);
        self.egress.pool.release(&[frame]);
    }

    /// On success, the frame is gone.
    fn try_receive(
        &mut self,
        port: PortId,
        peer: Option<LinkId>,
        frame: Frame,
    ) -> Result<(), Counter> {
        let (bytes, media) = (self.egress.pool.frames.packet(frame), self.table.links().media());
        match packet::classify(bytes)? {
            Kind::Data => {
                let from = packet::sender(bytes);
                let datagram = self.admit(port, frame)?;
                if let Some(link) = peer {
                    self.forward_one((port.into(), Ingress::Peer { port, link }), frame, datagram)?;
                    self.upward.count(port, Counter::Decapsulated, 1);
                } else {
                    self.egress.deliver(&[frame], port, self.table.links());
                    self.forward_one((port.into(), Ingress::Port { port, from }), frame, datagram)?;
                }
            }
            Kind::Control => {
                peer.inspect(|peer| media.learn(*peer, packet::sender(bytes)));
                self.upward.send(port, peer, &bytes[ETHERNET..])?;
                self.egress.pool.release(&[frame]);
            }
            Kind::Tunnelled => self.decapsulate(port, frame)?,
            Kind::Tagged => {
                let (tag, len) = envelope::untag(bytes);
                let vlan = media.vlan(port, tag).ok_or(Counter::Malformed)?;
                self.arrive(vlan, None, Frame { len: len as u32, ..frame });
            }
            Kind::Vxlan if peer.is_some() => return Err(Counter::Malformed),
            Kind::Vxlan => {
                let (vni, remote, len) = envelope::open_vxlan(bytes)?;
                let (subnet, link) = media.sender(vni, remote).ok_or(Counter::NotAPeer)?;
                self.arrive(subnet, Some(link), Frame { len: len as u32, ..frame });
            }
        }
        Ok(())
    }

    /// Prepares a datagram that arrived on `port`. One that may go no further has still reached
    /// this machine.
    fn admit(&mut self, port: PortId, frame: Frame) -> Result<Prepared, Counter> {
        let prepared = self.prepare(port, frame);
        if prepared == Err(Counter::TtlExpired) {
            self.egress.deliver(&[frame], port, self.table.links());
        }
        prepared
    }

    fn prepare(&mut self, port: PortId, frame: Frame) -> Result<Prepared, Counter> {
        let (datagram, completed) = packet::prepare(self.egress.pool.frames.packet(frame))?;
        self.upward.count(port, Counter::ChecksumsCompleted, completed.into());
        Ok(datagram)
    }

    /// Looks up and replicates one datagram. On success, the frame is gone.
    fn forward_one(
        &mut self,
        (origin, ingress): (Origin, Ingress),
        frame: Frame,
        datagram: Prepared,
    ) -> Result<(), Counter> {
        let (source, group) = packet::split(datagram.addresses);
        let (verdict, links) = (self.table.verdict(ingress, source, group), self.table.links());
        self.upward.report(&verdict, (origin.port, ingress), (source, group), 1);
        let run = [Frame { len: datagram.len, ..frame }];
        // Two peers may send the same datagram for a while, and the entry takes only one.
        if let (Ingress::Peer { .. }, Ok(_) | Err(Counter::NoOutputs)) = (ingress, &verdict.outputs)
        {
            self.egress.deliver(&run, origin.port, links);
        }
        self.egress.replicate(&run, verdict.outputs?, origin, links);
        Ok(())
    }

    /// Forwards the datagram inside a tunnel packet, once that is whole. On success, the frame is
    /// gone.
    fn decapsulate(&mut self, port: PortId, mut frame: Frame) -> Result<(), Counter> {
        let memory = &mut self.egress.pool.frames;
        let outer = Header::parse(&memory.packet(frame)[ETHERNET..])?;
        let (buffer, payload) = (&mut memory.buffer(frame)[ETHERNET..], outer.len()..outer.total());
        let length = if outer.is_fragment() {
            let Some(whole) = self.reassembly.add(port, &outer, &buffer[payload])? else {
                self.egress.pool.release(&[frame]);
                return Ok(());
            };
            let inner = tunnel::unwrap(&outer, whole)?;
            buffer.get_mut(..inner.len()).ok_or(Counter::FrameTooLong)?.copy_from_slice(inner);
            inner.len()
        } else {
            let length = tunnel::unwrap(&outer, &buffer[payload.clone()])?.len();
            buffer.copy_within(payload.end - length..payload.end, 0);
            length
        };
        frame.len = (ETHERNET + length) as u32;

        let inner = self.prepare(port, frame)?;
        let origin = Origin { tunnelled: true, ..port.into() };
        self.forward_one((origin, tunnel::ingress(&outer)), frame, inner)?;
        self.upward.count(port, Counter::Decapsulated, 1);
        Ok(())
    }
}
