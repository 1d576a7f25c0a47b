//! What the bootstrap mechanism hands to its caller.

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;
use pith_ipc::PortId;

use crate::network::Neighbor;

/// A message body to put behind a header and send.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Transmit {
    /// A bootstrap message for every router on a link.
    Flood {
        /// The link.
        port: PortId,
        /// The body, which leaves room for the headers within the link's MTU.
        body: Vec<u8>,
    },
    /// A bootstrap message for one router, by unicast.
    Prime {
        /// The router.
        to: Neighbor,
        /// The body.
        body: Vec<u8>,
    },
    /// An advertisement, to be routed.
    Advertise {
        /// The IP source, which is one of ours.
        from: Ipv4Addr,
        /// The IP destination.
        bsr: Ipv4Addr,
        /// The body.
        body: Vec<u8>,
    },
}

/// A change that routing must follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// [`Bootstrap::rendezvous`](super::Bootstrap::rendezvous) has changed.
    CoresChanged,
}

/// A core that the bootstrap router has listed for a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Candidate {
    /// The range.
    pub groups: Ipv4Net,
    /// The core.
    pub address: Ipv4Addr,
    /// The lowest wins.
    pub priority: u8,
    /// How long it stands unless it is listed again.
    pub expires_in: Duration,
}
