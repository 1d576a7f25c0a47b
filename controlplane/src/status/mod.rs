//! What `pith show` reports. The field names are the JSON's, and stay as they are.

pub mod explain;

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

/// A prefix as the reports write it: a single address has no length.
pub fn prefix(prefix: Ipv4Net) -> String {
    if prefix.prefix_len() == 32 { prefix.addr().to_string() } else { prefix.to_string() }
}

/// A configured interface.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Interface {
    /// The device's name.
    pub name: String,
    /// `up`, `down`, `no-address`, or `waiting` for a device that does not exist.
    pub state: String,
    /// `cbt`, `pim` or `none`.
    pub protocol: String,
    /// Its addresses, with their prefix lengths.
    pub addresses: Vec<String>,
    /// Its MTU.
    pub mtu: Option<u32>,
    /// Whether the link carries multicast.
    pub multicast: bool,
    /// The link's designated router.
    pub dr: Option<Ipv4Addr>,
    /// Whether that is this router.
    pub is_dr: bool,
    /// The link's IGMP querier.
    pub querier: Option<Ipv4Addr>,
    /// What the configuration says of it.
    #[serde(default)]
    pub description: Option<String>,
}

/// A tree or a static route.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Group {
    /// A bare address or a prefix; `0.0.0.0` stands for all the groups of `core`.
    pub group: String,
    /// A bare address or a prefix; null is any source.
    pub source: Option<String>,
    /// `(*,G)`, `(S,G)`, `(*,Core)` or `static`.
    pub kind: String,
    /// `core`, `on-tree`, `joining`, `no-route`, `no-core` or `static`.
    pub state: String,
    /// The tree's core.
    pub core: Option<Ipv4Addr>,
    /// The interface towards the core, or that a static route accepts from.
    pub parent: Option<String>,
    /// The router there.
    pub parent_address: Option<Ipv4Addr>,
    /// The interfaces that get a copy.
    pub children: Vec<String>,
    /// The interfaces from which traffic is taken, but to which none is sent.
    pub pruned: Vec<String>,
    /// The interfaces that have member hosts.
    pub members: Vec<String>,
    /// The interfaces that have downstream routers.
    pub routers: Vec<String>,
    /// The downstream routers on links without multicast.
    pub peers: Vec<Ipv4Addr>,
    /// What only PIM's state has; absent from CBT's trees and from static routes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pim: Option<Box<PimState>>,
}

impl Group {
    /// The senders to which it applies.
    pub fn sources(&self) -> Ipv4Net {
        let read = |text: &str| text.parse().or(text.parse::<Ipv4Addr>().map(Ipv4Net::from)).ok();
        self.source.as_deref().and_then(read).unwrap_or_default()
    }
}

/// The rest of a [`Group`] that is PIM's. Its `core` is the RP, and its `state` is `rp`, `joined`,
/// `not-joined`, `first-hop`, `no-rp`, `no-route`, `no-neighbor` or `boundary`.
/// The CBT side of a border router
/// counts as one interface, named `(cbt)`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PimState {
    /// Whether the source arrives by its own tree.
    pub spt: bool,
    /// Whether we have pruned the source off the shared tree.
    pub rpt_pruned: bool,
    /// At the source's DR: `join` while it registers, `prune` or `join-pending` once stopped.
    pub register: Option<String>,
    /// Whether the source has sent within the keepalive period.
    pub active: bool,
    /// The interfaces on which we have won an Assert.
    pub asserts_won: Vec<String>,
    /// The interfaces on which another router has, and that router.
    pub asserts_lost: Vec<(String, Ipv4Addr)>,
}

/// The election among the border routers that own one core address.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Border {
    /// The address.
    pub core: Ipv4Addr,
    /// This router's part: `designated`, `standby` or `electing`.
    pub role: String,
    /// The designated border router, if it is another.
    pub designated: Option<Ipv4Addr>,
    /// The other border routers.
    pub peers: Vec<Ipv4Addr>,
}

/// A group's membership on one interface.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    /// The interface.
    pub interface: String,
    /// The group.
    pub group: Ipv4Addr,
    /// The oldest IGMP version in use for it.
    pub version: u8,
    /// `include` or `exclude`.
    pub mode: String,
    /// The sources wanted, or unwanted.
    pub sources: Vec<Ipv4Addr>,
    /// The host that reported last; null for a static join.
    pub reporter: Option<Ipv4Addr>,
    /// Seconds until it expires; null for a static join.
    pub expires_in: Option<f64>,
}

impl Member {
    /// Whether it wants a source.
    pub fn wants(&self, source: Ipv4Addr) -> bool {
        self.sources.contains(&source) == (self.mode == "include")
    }
}

/// Another router on one of our links.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Neighbor {
    /// The interface.
    pub interface: String,
    /// Its address.
    pub address: Ipv4Addr,
    /// The CBT version that it speaks; null if only BFD knows it.
    pub version: Option<u8>,
    /// Whether that version is not ours, so that its messages are dropped.
    pub version_mismatch: bool,
    /// The preference in its last HELLO.
    pub preference: Option<u8>,
    /// Whether it is the link's designated router.
    pub is_dr: bool,
    /// Seconds since its last CBT message. A quiet router is not dead: HELLOs are suppressed.
    pub last_heard: Option<f64>,
    /// The state of its BFD session.
    pub bfd: Option<String>,
    /// What its PIM Hellos say; absent from other neighbours.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pim: Option<PimNeighbor>,
}

/// The rest of a [`Neighbor`] that speaks PIM.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PimNeighbor {
    /// Its claim to be the DR.
    pub dr_priority: Option<u32>,
    /// A number that changes when it restarts.
    pub generation_id: Option<u32>,
    /// Seconds until it expires; null if it never does.
    pub expires_in: Option<f64>,
}

impl Neighbor {
    /// A router of which only the address is known.
    pub fn unknown(interface: &str, address: Ipv4Addr) -> Self {
        let (version, preference, last_heard, bfd) = Default::default();
        let interface = interface.to_owned();
        Self {
            interface,
            address,
            version,
            version_mismatch: false,
            preference,
            is_dr: false,
            last_heard,
            bfd,
            pim: None,
        }
    }
}

/// A core for a range of groups.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Core {
    /// The range.
    pub groups: String,
    /// The core.
    pub address: Ipv4Addr,
    /// `configured` or `bootstrap`.
    pub origin: String,
    /// Whether this router owns the address.
    pub local: bool,
    /// The interface by which trees reach it.
    pub interface: Option<String>,
    /// The next hop there.
    pub next_hop: Option<Ipv4Addr>,
    /// A learned candidate's priority; the lowest wins.
    pub priority: Option<u8>,
    /// The bootstrap router from which it was learned.
    pub bsr: Option<Ipv4Addr>,
    /// Seconds until a learned candidate expires.
    pub expires_in: Option<f64>,
}

/// A logical subnet.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Subnet {
    /// Its interface's name.
    pub name: String,
    /// As that of an [`Interface`].
    pub state: String,
    /// `cbt` or `pim`.
    pub protocol: String,
    /// Our address inside it, with the prefix length.
    pub address: String,
    /// Its VXLAN network identifier.
    pub vni: u32,
    /// Our underlay address.
    pub local: Ipv4Addr,
    /// Its MTU.
    pub mtu: Option<u32>,
    /// What carries data: `dedicated` or `shared`.
    pub circuit: String,
    /// The underlay addresses of its other members.
    pub peers: Vec<Ipv4Addr>,
}

/// Another member of a logical subnet.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Peer {
    /// The subnet.
    pub subnet: String,
    /// Its underlay address.
    pub peer: Ipv4Addr,
    /// `resolved`, `unresolved` while the next hop does not answer ARP, or `no-route`.
    pub state: String,
    /// Its addresses inside the subnet, from which it has sent IGMP, PIM or CBT.
    pub addresses: Vec<Ipv4Addr>,
    /// The device towards it.
    pub device: Option<String>,
    /// The next hop there.
    pub next_hop: Option<Ipv4Addr>,
}

/// The peers that get a copy of some traffic.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Circuit {
    /// The subnet.
    pub subnet: String,
    /// `dedicated` or `shared`.
    pub kind: String,
    /// A bare address or a prefix; null is the control messages.
    pub group: Option<String>,
    /// A bare address or a prefix; null is any source.
    pub source: Option<String>,
    /// Their underlay addresses.
    pub peers: Vec<Ipv4Addr>,
}
