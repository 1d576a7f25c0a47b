//! Where frames come from and go to: ports, and the peers and tunnels reached through them.

use std::fmt;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

/// The most interfaces that one router may have.
pub const MAX_PORTS: usize = 1024;

/// The UDP port of VXLAN (RFC 7348, 5).
pub const VXLAN_PORT: u16 = 4789;
/// By how much a logical subnet's MTU is less than its underlay's.
pub const VXLAN_OVERHEAD: u32 = 50;

/// A configured interface, numbered by its place in the configuration file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PortId(pub u16);

impl PortId {
    /// The port's place in per-port tables.
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

/// A member of an entry's accept or output set.
///
/// Numbers below [`MAX_PORTS`] are the ports themselves, with native multicast. The rest are
/// [`Adjacency`]s, so that a next hop can change without a change to any entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LinkId(pub u16);

impl LinkId {
    /// The lowest number that names an adjacency.
    pub const FIRST_ADJACENCY: Self = Self(MAX_PORTS as u16);
    /// The group's RP: the [`Senders::Tunnel`](crate::Senders::Tunnel) of the group's
    /// [`Key::Rp`](crate::Key::Rp). Where there is none, this output makes no copy.
    pub const REGISTER: Self = Self(u16::MAX);

    /// The port that this link is, or `None` for an adjacency.
    pub const fn port(self) -> Option<PortId> {
        if self.0 < Self::FIRST_ADJACENCY.0 { Some(PortId(self.0)) } else { None }
    }
}

impl From<PortId> for LinkId {
    fn from(port: PortId) -> Self {
        Self(port.0)
    }
}

/// An Ethernet address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    /// The address to which a group's datagrams are sent (RFC 1112, 6.4).
    pub const fn of_group(group: Ipv4Addr) -> Self {
        let [_, b, c, d] = group.octets();
        Self([0x01, 0x00, 0x5e, b & 0x7f, c, d])
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, f] = self.0;
        write!(out, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}

/// What the data plane needs to know about a port whose device exists.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Port {
    /// The kernel's index. A new one means that the device was recreated.
    pub ifindex: u32,
    /// Whether the device is up and has carrier.
    pub up: bool,
    /// The source address of every frame sent.
    pub mac: Mac,
    /// The largest IP packet that may be sent.
    pub mtu: u32,
    /// The port's own subnets: a source inside one is a local sender.
    pub subnets: Vec<Ipv4Net>,
    /// Whether this router acts for the port's local senders.
    pub designated: bool,
    /// Whether what arrives is looked up on the PIM side of the cache.
    pub pim: bool,
}

/// One neighbour, reached through a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Adjacency {
    /// A router on a link without multicast. Copies go to its own Ethernet address, and frames
    /// from that address arrive on this link rather than on the port's.
    Peer {
        /// The port that it is on.
        port: PortId,
        /// Its address.
        mac: Mac,
    },
    /// An IP-in-IP tunnel (RFC 2003). It only sends.
    Tunnel {
        /// The port towards `remote`.
        port: PortId,
        /// The next hop's address.
        mac: Mac,
        /// The outer source.
        local: Ipv4Addr,
        /// The outer destination.
        remote: Ipv4Addr,
    },
    /// A tunnel of PIM Register messages (RFC 7761, 4.9.3). It only sends.
    Register {
        /// The port towards `remote`.
        port: PortId,
        /// The next hop's address.
        mac: Mac,
        /// The outer source.
        local: Ipv4Addr,
        /// The RP.
        remote: Ipv4Addr,
    },
    /// A member of a logical subnet, reached by VXLAN (RFC 7348).
    Vxlan(Peer),
}

/// The far end of a VXLAN tunnel.
///
/// What it sends arrives on its own link, and is accepted if that link or the subnet's port is. As
/// an output, the subnet's port reaches no peer: only this machine's
/// [`Listeners`](crate::Update::Listeners).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Peer {
    /// The subnet, whose device is one of the kernel's vxlan devices.
    pub port: PortId,
    /// The subnet's VXLAN network identifier.
    pub vni: u32,
    /// The outer source.
    pub local: Ipv4Addr,
    /// The outer destination.
    pub remote: Ipv4Addr,
    /// The kernel's index of the device towards `remote`. The data plane opens it if it is no port.
    pub underlay: Option<u32>,
    /// The next hop's address on that device. Without it, the link only receives.
    pub next_hop: Option<Mac>,
}

impl Adjacency {
    /// The port on which it is a neighbour.
    pub const fn port(&self) -> PortId {
        match *self {
            Self::Peer { port, .. } | Self::Tunnel { port, .. } | Self::Register { port, .. } => {
                port
            }
            Self::Vxlan(peer) => peer.port,
        }
    }
}
