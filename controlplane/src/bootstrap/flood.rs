//! Sending bootstrap messages on links, each message once (RFC 5059, 3.4 and 3.5).
//!
//! The RPF check alone would let a message multiply over equal-cost paths, and circle for as long
//! as a unicast routing loop lasts. So the fragments that were forwarded lately are remembered.

use std::collections::{BTreeMap, VecDeque};

use std::net::Ipv4Addr;

use pith_ipc::PortId;

use super::Transmit;
use super::wire::Fragment;
use crate::Time;
use crate::digest::digest;
use crate::network::{Neighbor, Network};

/// An IP header, and that of CBT or PIM with room for the longer one of CBT version 3.
const HEADERS_LEN: usize = 20 + 8;
/// More than the fragments of the largest message on a link with an MTU of 576.
const MAX_RECENT: usize = 256;

/// The RPF check (3.1.3). Messages leave from a router's primary address, which need not be the one
/// that routes name. So the port is enough where the bootstrap router is itself on the link, or the
/// link has room for only one neighbour.
pub fn is_upstream(network: &Network, from: Neighbor, bsr: Ipv4Addr) -> bool {
    let point_to_point = network.device(from.port).is_some_and(|device| {
        device.addresses.iter().all(|address| address.subnet.prefix_len() >= 30)
    });
    let mut hops = network.tree_hops(bsr).into_iter().filter(|hop| hop.port == from.port);
    hops.any(|hop| point_to_point || hop.address == from.address || hop.address == bsr)
}

#[derive(Debug, Default)]
pub struct Flood {
    /// The longest body that each port carries.
    ports: BTreeMap<PortId, usize>,
    /// Digests of forwarded bodies, oldest first, with the time at which each is forgotten.
    recent: VecDeque<(Time, u64)>,
    pub queue: VecDeque<Transmit>,
}

impl Flood {
    pub fn set_ports(&mut self, network: &Network, ports: &[PortId]) {
        let mtu = |port: &PortId| Some((*port, network.device(*port)?.mtu as usize));
        let ports = ports.iter().filter_map(mtu);
        self.ports = ports.map(|(port, mtu)| (port, mtu.saturating_sub(HEADERS_LEN))).collect();
    }

    pub fn has_port(&self, port: PortId) -> bool {
        self.ports.contains_key(&port)
    }

    /// Says whether a body is new, and if so remembers it `until` then.
    pub fn is_new(&mut self, now: Time, body: &[u8], until: Time) -> bool {
        let digest = digest(body);
        if self.recent.iter().any(|(until, known)| *known == digest && *until > now) {
            return false;
        }
        while self.recent.pop_front_if(|(until, _)| *until <= now).is_some() {}
        if self.recent.len() == MAX_RECENT {
            self.recent.pop_front();
        }
        self.recent.push_back((until, digest));
        true
    }

    /// Sends a fragment on every port, split further where the MTU is too small for it.
    pub fn flood(&mut self, fragment: &Fragment) {
        for (&port, &max_len) in &self.ports {
            let bodies = fragment.encode(max_len).into_iter();
            self.queue.extend(bodies.map(|body| Transmit::Flood { port, body }));
        }
    }

    pub fn prime(&mut self, to: Neighbor, message: &Fragment) {
        let bodies = self.ports.get(&to.port).map(|max_len| message.encode(*max_len));
        self.queue.extend(bodies.into_iter().flatten().map(|body| Transmit::Prime { to, body }));
    }
}
