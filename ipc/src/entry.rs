//! Forwarding cache entries and their keys.

use std::fmt;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

use crate::{LinkId, PortId};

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
}

/// The fate of a datagram from a local sender whose port is not on the tree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Senders {
    /// It is dropped.
    #[default]
    Drop,
    /// It is put on the tree, as if accepted.
    Forward,
    /// It is sent to this [`Adjacency::Tunnel`](crate::Adjacency::Tunnel) alone.
    Tunnel(LinkId),
}
