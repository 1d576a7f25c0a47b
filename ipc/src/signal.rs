//! What the workers tell the control plane about data: signals of its arrival, and counts of it.

use std::net::Ipv4Addr;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use crate::memory::Words;
use crate::{LinkId, PortId};

/// A datagram has arrived that PIM must know of. One is raised by
///
/// - any datagram that matches an entry with [`watch`](crate::Entry::watch);
/// - any Register;
/// - on the PIM side, one that arrives on an output of its entry and is not accepted;
/// - on the PIM side, one from a local sender whose entry has
///   [`Senders::Register`](crate::Senders::Register), designated or not, or is its RP's.
///
/// A worker repeats a signal once a second at most, unless the entry has changed, and bounds their
/// total rate. A signal that is held back is raised again by a later datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Signal {
    /// The datagram's source.
    pub source: Ipv4Addr,
    /// Its destination.
    pub group: Ipv4Addr,
    /// How it came.
    pub arrival: Arrival,
}

/// How a signalled datagram came.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Arrival {
    /// In a frame of its own.
    Port(PortId),
    /// From a peer on a logical subnet.
    Peer(PortId, LinkId),
    /// In IP-in-IP.
    Tunnel,
    /// In a Register.
    Register {
        /// The outer source: the sender's DR.
        from: Ipv4Addr,
        /// The outer destination: one of this router's addresses.
        to: Ipv4Addr,
    },
}

/// The number of a count of datagrams, which the control plane gives to an entry. Counts are never
/// reset, so only their differences have a meaning.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Meter(pub u32);

impl Meter {
    /// How many there are. Only the pages of those in use take memory.
    pub const COUNT: usize = 1 << 20;
}

/// One worker's share of every [`Meter`].
#[derive(Clone, Debug)]
pub struct Meters(pub(crate) Words);

impl Meters {
    /// Adds to a meter. Only the block's one writer may.
    #[inline]
    pub fn add(&self, meter: Meter, datagrams: u64) {
        if let Some(word) = self.0.get(meter.0 as usize) {
            word.store(word.load(Relaxed).wrapping_add(datagrams), Relaxed);
        }
    }

    /// Reads a meter.
    pub fn get(&self, meter: Meter) -> u64 {
        self.0.get(meter.0 as usize).map_or(0, |word| word.load(Relaxed))
    }
}
