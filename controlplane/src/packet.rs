//! A control packet, on its way into or out of the protocols.

use std::net::Ipv4Addr;

use pith_ipc::PortId;

/// The protocol that a payload belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// IP protocol 2. Sent with the Router Alert option.
    Igmp,
    /// IP protocol 7.
    Cbt,
    /// IP protocol 103.
    Pim,
    /// Single-hop BFD, to UDP port 3784.
    Bfd,
}

/// A control message with what matters of its IP header.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    /// What the payload is.
    pub protocol: Protocol,
    /// The port that it arrived on or must leave by. With `None` it arrived on a device that is
    /// not configured, or the kernel is to route it.
    pub port: Option<PortId>,
    /// The IP source.
    pub source: Ipv4Addr,
    /// The IP destination.
    pub destination: Ipv4Addr,
    /// The IP time to live.
    pub ttl: u8,
    /// What follows the IP header (for BFD, the UDP header), without link padding.
    pub payload: Vec<u8>,
}

impl Packet {
    /// A packet for the kernel to route.
    pub fn routed(
        protocol: Protocol,
        source: Ipv4Addr,
        destination: Ipv4Addr,
        payload: Vec<u8>,
    ) -> Self {
        Self { protocol, port: None, source, destination, ttl: 64, payload }
    }

    /// A packet for one link alone.
    pub fn on_link(
        protocol: Protocol,
        port: PortId,
        source: Ipv4Addr,
        destination: Ipv4Addr,
        payload: Vec<u8>,
    ) -> Self {
        // RFC 5881, 5: a receiver proves that BFD came from the link by its undiminished TTL.
        let ttl = if protocol == Protocol::Bfd { u8::MAX } else { 1 };
        Self { protocol, port: Some(port), source, destination, ttl, payload }
    }
}
