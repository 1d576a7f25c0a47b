//! What a tracer asks for, and what it is told.

use std::net::Ipv4Addr;
use std::time::SystemTime;

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

use crate::counters::Counter;
use crate::{Entry, Key, LinkId, PortId};

/// The packets to trace. The default is the next ten of any kind, whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Filter {
    /// Their destination, inside any tag or tunnel. That of a control message is what its IP header
    /// says, not a group that it names.
    pub group: Ipv4Net,
    /// Their source, likewise.
    pub source: Ipv4Net,
    /// Their [`wire`](Record::wire) or their [`port`](Record::port).
    pub port: Option<PortId>,
    /// Whether to take only those that are dropped, or of which a copy is.
    pub drops_only: bool,
    /// How many.
    pub count: u64,
    /// The most bytes that are kept of each frame.
    pub snap: u16,
}

impl Default for Filter {
    fn default() -> Self {
        let any = Ipv4Net::default();
        Self { group: any, source: any, port: None, drops_only: false, count: 10, snap: u16::MAX }
    }
}

impl Filter {
    /// Whether it takes these addresses, on some port.
    #[inline]
    pub fn covers(&self, source: Ipv4Addr, group: Ipv4Addr) -> bool {
        self.group.contains(&group) && self.source.contains(&source)
    }

    pub(super) fn matches(&self, record: &Record) -> bool {
        self.covers(record.source, record.group)
            && self.port.is_none_or(|port| [record.wire, record.port].contains(&port))
            && (!self.drops_only || record.has_drop())
    }
}

/// One packet's way through a worker.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    /// When the worker took it.
    pub time: SystemTime,
    /// The worker's place in the [`Description`](crate::description::Description).
    pub worker: usize,
    /// The port whose queue had the frame.
    pub wire: PortId,
    /// The port on which it counts as arriving: the same, or a VLAN or a logical subnet.
    pub port: PortId,
    /// Whether a program on this machine sent it.
    pub originated: bool,
    /// Its source, inside any tag or tunnel. It is 0.0.0.0 if there is no IP header.
    pub source: Ipv4Addr,
    /// Its destination, likewise.
    pub group: Ipv4Addr,
    /// Its TTL on arrival, likewise.
    pub ttl: u8,
    /// The frame's whole length.
    pub length: usize,
    /// The frame as it arrived, from its Ethernet header on, cut to the snap length.
    #[serde(skip)]
    pub frame: Vec<u8>,
    /// The entry that applied, if it came as far as a lookup and one did.
    #[serde(skip)]
    pub entry: Option<(Key, Entry)>,
    /// The verdict.
    pub outcome: Outcome,
    /// Each copy, in the order in which they were made.
    pub copies: Vec<Fate>,
}

impl Record {
    /// Whether the packet was dropped, or any copy of it.
    pub fn has_drop(&self) -> bool {
        matches!(self.outcome, Outcome::Dropped(_))
            || self.copies.iter().any(|copy| copy.dropped.is_some())
    }
}

impl Default for Record {
    fn default() -> Self {
        Self {
            time: SystemTime::UNIX_EPOCH,
            worker: 0,
            wire: PortId(0),
            port: PortId(0),
            originated: false,
            source: Ipv4Addr::UNSPECIFIED,
            group: Ipv4Addr::UNSPECIFIED,
            ttl: 0,
            length: 0,
            frame: Vec::new(),
            entry: None,
            outcome: Outcome::Forwarded,
            copies: Vec::new(),
        }
    }
}

/// The verdict on a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    /// An entry took it. Single copies may still have been dropped.
    Forwarded,
    /// It was handed to the control plane.
    Control,
    /// It is a fragment of a tunnel packet, and waits for the rest.
    Held,
    /// It was dropped.
    Dropped(Counter),
}

/// What became of one copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fate {
    /// The entry's output.
    pub link: LinkId,
    /// The port that the link is or lies on, unless the link is not known.
    pub port: Option<PortId>,
    /// How the link is reached.
    pub route: Route,
    /// Whether it was cut to fit the MTU.
    pub fragmented: bool,
    /// Why it was dropped. If it was not, the driver or the worker that owns the port has it.
    pub dropped: Option<Counter>,
}

/// How a copy leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Route {
    /// As multicast.
    Native,
    /// To one router's Ethernet address.
    Peer,
    /// In IP-in-IP to this core.
    Tunnel(Ipv4Addr),
    /// In a Register to this RP.
    Register(Ipv4Addr),
    /// In VXLAN to this peer.
    Vxlan(Ipv4Addr),
    /// To this machine's own programs.
    Local,
    /// By a peer or tunnel whose next hop is not known.
    Unknown,
}
