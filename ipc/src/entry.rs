//! Forwarding cache entries and their keys.
//!
//! The cache has two sides, and a datagram is looked up on the side by which it came. The PIM side
//! ([`Key::Pim`], [`Key::Rp`]) is for ports marked [`pim`](crate::Port::pim) and for what comes out
//! of a Register. The other ([`Key::Flow`], [`Key::Core`]) is for all else. Outputs may be on either
//! side, so nothing crosses a border router unless an entry says so.

use std::fmt;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

use crate::{LinkId, Meter, PortId};

/// How many entries the groups of all ports may take. It is a sixteenth more than `max_groups`, so
/// that a port which has all that it may leaves room for the others.
pub const fn capacity(max_groups: usize) -> usize {
    max_groups + max_groups / 16
}

/// The traffic to which an entry applies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Key {
    /// Datagrams from `source` to `group`. The longest group prefix wins, then the longest source
    /// prefix.
    Flow {
        /// The destination.
        group: Ipv4Net,
        /// The sender; `0.0.0.0/0` is any.
        source: Ipv4Net,
    },
    /// Datagrams that match no flow, of the groups that a [`Rendezvous`](crate::Rendezvous) maps
    /// to this router.
    Core(Ipv4Addr),
    /// As [`Self::Flow`], on the PIM side.
    Pim {
        /// The destination.
        group: Ipv4Net,
        /// The sender; `0.0.0.0/0` is any.
        source: Ipv4Net,
    },
    /// As [`Self::Core`], on the PIM side: the groups that [`Update::Rps`](crate::Update::Rps) maps
    /// to this router.
    Rp(Ipv4Addr),
}

impl Key {
    /// The key (*,G).
    pub fn any_source(group: Ipv4Addr) -> Self {
        Self::Flow { group: group.into(), source: Ipv4Net::default() }
    }
}

impl fmt::Display for Key {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Flow { group, source } if source.prefix_len() == 0 => write!(out, "(*,{group})"),
            Self::Flow { group, source } => write!(out, "({source},{group})"),
            Self::Core(core) => write!(out, "(*,core {core})"),
            &Self::Pim { group, source } => write!(out, "pim {}", Self::Flow { group, source }),
            Self::Rp(rp) => write!(out, "pim (*,rp {rp})"),
        }
    }
}

/// What to do with the traffic of one [`Key`]. Every list is sorted and free of repeats.
///
/// A datagram that arrives on a link in `accept` is copied to every output but that link. One
/// that does not is dropped, unless it comes from a local sender on a designated port that is not
/// in `carried`: then `senders` decides.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Entry {
    /// The links from which datagrams are taken.
    pub accept: Vec<LinkId>,
    /// The links that get a copy.
    pub outputs: Vec<LinkId>,
    /// What becomes of local senders on the ports outside `accept`.
    pub senders: Senders,
    /// The ports on which another router picks up the local senders.
    pub carried: Vec<PortId>,
    /// Whether datagrams tunnelled to this router are taken too.
    pub decapsulate: bool,
    /// Whether every datagram that matches raises a [`Signal`](crate::Signal), taken or not.
    pub watch: bool,
    /// Where the datagrams that are taken are counted, whether or not they have an output.
    pub meter: Option<Meter>,
    /// Whether sources that are [`Home::Inside`] are refused.
    pub border: bool,
    /// One link of `accept` whose datagrams get these outputs instead: the way to a source that
    /// still comes by the shared tree too.
    pub switch: Option<(LinkId, Vec<LinkId>)>,
}

impl Entry {
    /// Every port that it names, some perhaps more than once.
    pub fn ports(&self) -> impl Iterator<Item = PortId> {
        let switched = self.switch.iter().flat_map(|(link, outputs)| outputs.iter().chain([link]));
        let links = self.accept.iter().chain(&self.outputs).chain(switched);
        links.filter_map(|link| link.port()).chain(self.carried.iter().copied())
    }
}

/// Where a source lives. This router forwards the sources that are next to it, or on its other
/// side, as they come, so it must refuse the copies that come back by way of the RP.
///
/// It is asked only under [`Senders::Register`], of a datagram out of a Register, and of an accepted
/// one that is not from a local sender of the port on which it arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Home {
    /// Somewhere in the PIM domain, as is a source that no prefix covers.
    Elsewhere,
    /// On a subnet of a PIM port. Refused.
    Attached,
    /// On the other side of this router. Refused by a [`border`](Entry::border) entry.
    Inside,
}

/// The fate of a datagram from a local sender whose port is not on the tree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Senders {
    /// It is dropped.
    #[default]
    Drop,
    /// It is put on the tree, as if accepted.
    Forward,
    /// It is sent to this tunnel or Register [`Adjacency`](crate::Adjacency) alone.
    Tunnel(LinkId),
    /// It is put on the tree from any port, designated or not. From a designated one, even one in
    /// `accept`, it is also sent to [`LinkId::REGISTER`].
    Register,
}
