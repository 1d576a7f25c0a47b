//! The typed ends of the rings, and the bells with which one plane wakes the other.
//!
//! A sender pushes a batch and then rings once. A receiver clears its bell first and drains after,
//! so that no record is left waiting unannounced.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::memory::Words;
use crate::ring::{self, Consumer, Producer, Ring, RingError};
use crate::{InvalidUpdate, LinkId, PortId, Region, Signal, Update};

/// An eventfd: readable from when it is rung until it is cleared.
#[derive(Clone, Debug)]
pub struct Bell(Arc<OwnedFd>);

impl Bell {
    /// A silent bell.
    pub fn new() -> io::Result<Self> {
        let event = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        Ok(Self::from(OwnedFd::from(event)))
    }

    /// Wakes whoever polls the bell.
    pub fn ring(&self) {
        // Fails only when the count is at its maximum, and then the bell is ringing already.
        let _ = nix::unistd::write(self, &1_u64.to_ne_bytes());
    }

    /// Silences the bell.
    pub fn clear(&self) {
        // Fails only when the bell is silent already.
        let _ = nix::unistd::read(self, &mut [0; 8]);
    }
}

impl From<OwnedFd> for Bell {
    fn from(event: OwnedFd) -> Self {
        Self(Arc::new(event))
    }
}

impl AsFd for Bell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Why an update was not sent or received.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ChannelError {
    /// The ring refused it. After [`RingError::Full`], keep the update and try again.
    #[error(transparent)]
    Ring(#[from] RingError),
    /// The update itself is at fault.
    #[error(transparent)]
    Invalid(#[from] InvalidUpdate),
}

/// The control plane's end of the update ring.
#[derive(Debug)]
pub struct UpdateSender {
    ring: Producer<Words>,
    buffer: Vec<u8>,
    bell: Bell,
}

impl UpdateSender {
    /// Takes the ring's one writing end.
    pub fn new(region: &Region, bell: Bell) -> Self {
        Self { ring: region.updates.clone().producer(), buffer: Vec::new(), bell }
    }

    /// Publishes one update.
    pub fn send(&mut self, update: &Update) -> Result<(), ChannelError> {
        update.encode(&mut self.buffer)?;
        Ok(self.ring.push(0, &self.buffer)?)
    }

    /// Tells the data plane that updates wait.
    pub fn notify(&self) {
        self.bell.ring();
    }
}

/// The data plane's end of the update ring.
#[derive(Debug)]
pub struct UpdateReceiver {
    ring: Consumer<Words>,
    buffer: Vec<u8>,
    ports: usize,
}

impl UpdateReceiver {
    /// Takes the ring's one reading end.
    pub fn new(region: &Region) -> Self {
        Self { ring: region.updates.clone().consumer(), buffer: Vec::new(), ports: region.ports() }
    }

    /// The oldest update, checked.
    pub fn receive(&mut self) -> Result<Option<Update>, ChannelError> {
        match self.ring.pop(&mut self.buffer)? {
            Some(_) => Ok(Some(Update::decode(&self.buffer, self.ports)?)),
            None => Ok(None),
        }
    }
}

/// The free bytes below which a ring of control frames is congested: a quarter of it.
const CONGESTED: usize = 1 << 20;

/// A worker's end of its ring of control frames.
///
/// While the ring is congested, a port may add only as much to it as would then remain free. So one
/// that floods it takes half of the rest, two take a third each, and there is room for the others.
#[derive(Debug)]
pub struct FrameSender {
    ring: Producer<Words>,
    bell: Bell,
    /// The bytes that each port has added in the present congestion, and whether there is one.
    added: Vec<usize>,
    congested: bool,
}

impl FrameSender {
    /// Takes the one writing end of each worker's ring.
    pub fn all(region: &Region, bell: &Bell) -> Vec<Self> {
        let sender = |ring: &Ring<Words>| {
            let (ring, added) = (ring.clone().producer(), vec![0; region.ports()]);
            Self { ring, bell: bell.clone(), added, congested: false }
        };
        region.frames.iter().map(sender).collect()
    }

    /// Publishes an IP packet, without its Ethernet header, that arrived on `port`.
    pub fn send(&mut self, port: PortId, packet: &[u8]) -> Result<(), RingError> {
        self.send_from(port, LinkId(0), packet)
    }

    /// Likewise, for one that a peer sent on a logical subnet.
    pub fn send_from(
        &mut self,
        port: PortId,
        peer: LinkId,
        packet: &[u8],
    ) -> Result<(), RingError> {
        let room = self.ring.room();
        if !std::mem::replace(&mut self.congested, room < CONGESTED) && self.congested {
            self.added.fill(0);
        }
        if let Some(added) = self.added.get_mut(port.index()).filter(|_| self.congested) {
            let more = *added + ring::record_bytes(packet.len());
            *added = Some(more).filter(|more| *more <= room).ok_or(RingError::Full)?;
        }
        self.ring.push(u32::from(peer.0) << 16 | u32::from(port.0), packet)
    }

    /// Tells the control plane that frames wait.
    pub fn notify(&self) {
        self.bell.ring();
    }
}

/// A control message, as a worker hands it over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ControlFrame<'a> {
    /// Where it arrived.
    pub port: PortId,
    /// On a logical subnet, the link of the peer that sent it.
    pub peer: Option<LinkId>,
    /// The IP packet, unchecked and perhaps padded.
    pub packet: &'a [u8],
}

/// The control plane's end of one worker's ring of control frames.
#[derive(Debug)]
pub struct FrameReceiver {
    ring: Consumer<Words>,
    buffer: Vec<u8>,
    ports: usize,
}

impl FrameReceiver {
    /// Takes the one reading end of each worker's ring.
    pub fn all(region: &Region) -> Vec<Self> {
        let (rings, ports) = (region.frames.iter().cloned(), region.ports());
        rings.map(|ring| Self { ring: ring.consumer(), buffer: Vec::new(), ports }).collect()
    }

    /// The oldest IP packet, unchecked and perhaps padded, and the port on which it arrived.
    pub fn receive(&mut self) -> Result<Option<(PortId, &[u8])>, RingError> {
        Ok(self.receive_from()?.map(|frame| (frame.port, frame.packet)))
    }

    /// Likewise, with the peer that sent it.
    pub fn receive_from(&mut self) -> Result<Option<ControlFrame<'_>>, RingError> {
        let Some(tag) = self.ring.pop(&mut self.buffer)? else { return Ok(None) };
        let (port, link) = (PortId(tag as u16), LinkId((tag >> 16) as u16));
        if port.index() >= self.ports {
            return Err(RingError::Corrupt);
        }
        let peer = link.port().is_none().then_some(link);
        Ok(Some(ControlFrame { port, peer, packet: &self.buffer }))
    }
}

/// A worker's end of its ring of signals. They are announced by [`FrameSender::notify`].
#[derive(Debug)]
pub struct SignalSender(Producer<Words>);

impl SignalSender {
    /// Takes the one writing end of each worker's ring.
    pub fn all(region: &Region) -> Vec<Self> {
        region.signals.iter().map(|ring| Self(ring.clone().producer())).collect()
    }

    /// Publishes a signal.
    pub fn send(&mut self, signal: &Signal) -> Result<(), RingError> {
        let mut buffer = [0; size_of::<Signal>() + 4];
        self.0.push(0, postcard::to_slice(signal, &mut buffer).or(Err(RingError::TooLarge))?)
    }
}

/// The control plane's end of one worker's ring of signals.
#[derive(Debug)]
pub struct SignalReceiver {
    ring: Consumer<Words>,
    buffer: Vec<u8>,
}

impl SignalReceiver {
    /// Takes the one reading end of each worker's ring.
    pub fn all(region: &Region) -> Vec<Self> {
        let rings = region.signals.iter().cloned();
        rings.map(|ring| Self { ring: ring.consumer(), buffer: Vec::new() }).collect()
    }

    /// The oldest signal.
    pub fn receive(&mut self) -> Result<Option<Signal>, RingError> {
        let record = self.ring.pop(&mut self.buffer)?;
        record.map(|_| postcard::from_bytes(&self.buffer).or(Err(RingError::Corrupt))).transpose()
    }
}
