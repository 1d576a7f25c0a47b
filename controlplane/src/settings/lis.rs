//! What the configuration says of a logical subnet.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

/// The most peers of all subnets together.
pub const MAX_PEERS: usize = 4096;

/// What makes an interface a logical subnet.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Settings {
    /// Our overlay address, with the subnet's prefix length.
    pub address: Ipv4Net,
    /// The VXLAN network identifier.
    pub vni: u32,
    /// Our underlay address.
    pub local: Ipv4Addr,
    /// The underlay addresses of the other members.
    pub peers: Vec<Ipv4Addr>,
    /// The MTU, unless it is to follow the underlay's.
    pub mtu: Option<u32>,
    /// What carries PIM's data.
    pub circuit: Circuit,
}

/// The peers to which a datagram is copied.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Circuit {
    /// Those that asked for it (4.1).
    Dedicated,
    /// All of them, if any asked (4).
    Shared,
}
