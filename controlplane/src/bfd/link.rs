//! One port: its sessions, and with whom it may have them.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use pith_ipc::Allowed;

use super::Settings;
use super::session::Session;
use crate::Time;
use crate::network::Device;
use crate::policy::PortPolicy;
use crate::reader::is_unicast;

#[derive(Debug, Default)]
pub struct Link {
    /// Present while the port is configured for BFD.
    settings: Option<Settings>,
    neighbors: Allowed,
    /// The most sessions. Peers that we do not watch may start only half of them.
    pub limit: usize,
    /// The device, while it is up and has an address.
    pub device: Option<Device>,
    pub peers: BTreeMap<Ipv4Addr, Peer>,
}

#[derive(Debug)]
pub struct Peer {
    pub session: Session,
    /// Our address in the session.
    pub local: Ipv4Addr,
    pub idle_at: Time,
}

impl Link {
    pub fn configure(&mut self, settings: Option<Settings>, policy: &PortPolicy) {
        self.settings = settings;
        (self.neighbors, self.limit) = (policy.neighbors.clone(), policy.limits.neighbors);
    }

    /// The settings of a session with `peer`, if there may be one.
    pub fn settings_for(&self, peer: Ipv4Addr) -> Option<Settings> {
        self.settings.filter(|_| self.neighbors.permits(peer))
    }

    pub fn owns(&self, address: Ipv4Addr) -> bool {
        self.device.iter().flat_map(|device| &device.addresses).any(|own| own.local == address)
    }

    /// The address from which to start a session with `peer`, if that can be another router.
    pub fn source_for(&self, peer: Ipv4Addr) -> Option<Ipv4Addr> {
        let device = self.device.as_ref().filter(|_| is_unicast(peer) && !self.owns(peer))?;
        let shared = device.addresses.iter().find(|own| own.subnet.contains(&peer));
        shared.map(|own| own.local).or(device.address())
    }
}
