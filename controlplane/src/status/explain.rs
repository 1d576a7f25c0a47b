//! What the control plane tells `pith explain` about one group. Interfaces are given by name.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

use super::{Border, Group, Interface, Member, Neighbor};

/// The most rows of any one kind: a group may have thousands of sources.
pub const MAX_ROWS: usize = 256;

/// All that bears on one group, or on one source of it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Facts {
    /// Every interface.
    pub interfaces: Vec<Interface>,
    /// Those of them whose policy forbids something of the group.
    pub restrictions: Vec<Restriction>,
    /// Whether the group can only be joined by source.
    pub source_specific: bool,
    /// Its memberships.
    pub members: Vec<Member>,
    /// The recent joins of hosts that came to nothing.
    pub refusals: Vec<Refusal>,
    /// Its core, its RP, or on a border router both.
    pub roots: Vec<Root>,
    /// The way to the source, if one was named.
    pub to_source: Option<Way>,
    /// The election among the border routers that own its core.
    pub border: Option<Border>,
    /// The routers that speak another version of CBT.
    pub mismatched: Vec<Neighbor>,
    /// The static routes and the trees that cover it.
    pub states: Vec<Group>,
    /// Whether a CBT join for it has had to be sent again.
    pub join_repeated: bool,
    /// The cache entries that its datagrams meet, those that take precedence first.
    pub entries: Vec<Entry>,
}

/// What the policy of one interface forbids of the group.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Restriction {
    /// The interface.
    pub interface: String,
    /// Whether the group is outside the ranges that may be joined.
    pub no_join: bool,
    /// Whether it is outside those that may be sent to.
    pub no_send: bool,
    /// Whether the interface is a scope boundary for it.
    pub boundary: bool,
}

/// A host's join that was refused or ignored.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Refusal {
    /// Where it arrived.
    pub interface: String,
    /// Who sent it.
    pub host: Ipv4Addr,
    /// The counter that counted it.
    pub reason: String,
    /// Seconds since then.
    pub age: f64,
}

/// Where one protocol's tree for the group is rooted.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Root {
    /// Whether this is PIM's RP, and not CBT's core.
    pub is_rp: bool,
    /// The way to it; null if none is known for the group.
    pub way: Option<Way>,
}

/// The way that a branch takes to an address.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Way {
    /// The address.
    pub to: Ipv4Addr,
    /// Whether this router owns it.
    pub local: bool,
    /// The configured interface by which the kernel's route leaves.
    pub interface: Option<String>,
    /// The next hop there, which is the address itself if that is on the link.
    pub next_hop: Option<Ipv4Addr>,
    /// Whether a join can go that way: the interface speaks the protocol, and under PIM the next
    /// hop has sent a Hello.
    pub usable: bool,
}

/// One entry of the forwarding cache. A link is an interface's name, and for one peer on it also
/// `:` and the peer's address; a tunnel is `tunnel:` or `register:` and its far end.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// Its key, as in `(*,239.1.1.1)`.
    pub key: String,
    /// The senders to which it applies.
    pub sources: Ipv4Net,
    /// The links from which it takes datagrams.
    pub accept: Vec<String>,
    /// The links that get a copy.
    pub outputs: Vec<String>,
    /// What becomes of local senders on other links: `drop`, `forward`, `register` or a tunnel.
    pub senders: String,
    /// The links among these whose next hop has no known Ethernet address.
    pub unresolved: Vec<String>,
    /// Whether it waits for room in the cache, so that the workers do not have it.
    pub waiting: bool,
}
