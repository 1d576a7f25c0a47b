//! The small, slowly changing part of the cache: ports, adjacencies and rendezvous ranges.
//!
//! The workers share one immutable copy, which the compiler replaces whole.

use std::net::Ipv4Addr;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use ipnet::Ipv4Net;
use pith_ipc::{Adjacency, Home, LinkId, Mac, Peer, Port, PortId, Rendezvous};

use super::media::{Media, Medium};
use super::prefixes::Prefixes;
use super::{Ingress, Side};

/// Everything but the entries.
#[derive(Clone, Debug, Default)]
pub struct Links {
    ports: Vec<Option<Port>>,
    adjacencies: HashMap<LinkId, Adjacency>,
    /// The peers among `adjacencies`, sorted.
    peers: Vec<(PortId, [u8; 6], LinkId)>,
    /// Each side's cores or RPs.
    ranges: [Prefixes<Rendezvous>; 2],
    homes: Arc<Prefixes<Home>>,
    local_addresses: Arc<HashSet<Ipv4Addr>>,
    /// What this machine's programs have joined, sorted.
    listeners: Arc<[(PortId, Ipv4Addr)]>,
    media: Media,
}

impl Links {
    pub(super) fn new(ports: usize) -> Self {
        Self { ports: vec![None; ports], ..Self::default() }
    }

    /// What is known of a port.
    #[inline]
    pub fn port(&self, port: PortId) -> Option<&Port> {
        self.ports.get(port.index())?.as_ref()
    }

    /// Where a link that is not a port leads.
    pub fn adjacency(&self, link: LinkId) -> Option<&Adjacency> {
        self.adjacencies.get(&link)
    }

    /// The VLANs and the peers of logical subnets.
    #[inline]
    pub(crate) fn media(&self) -> &Media {
        &self.media
    }

    pub(crate) fn vxlan_peers(&self) -> impl Iterator<Item = &Peer> {
        self.adjacencies.values().filter_map(|adjacency| match adjacency {
            Adjacency::Vxlan(peer) => Some(peer),
            _ => None,
        })
    }

    /// Whether a program on this machine has joined any group on `port`.
    #[inline]
    pub fn has_listeners(&self, port: PortId) -> bool {
        self.listeners.binary_search_by_key(&port, |(port, _)| *port).is_ok()
    }

    /// Whether one has joined this group there.
    pub fn listens(&self, port: PortId, group: Ipv4Addr) -> bool {
        self.listeners.binary_search(&(port, group)).is_ok()
    }

    pub(super) fn set_listeners(&mut self, listeners: &[(PortId, Ipv4Addr)]) {
        let mut sorted = listeners.to_vec();
        sorted.sort_unstable();
        self.listeners = sorted.into();
    }

    pub(super) fn set_medium(&mut self, port: PortId, medium: Medium) {
        self.media.set_medium(port, medium);
    }

    /// Brings up to date all that follows from the ports and adjacencies.
    pub(super) fn derive(&mut self) {
        self.media.derive(&self.ports, &self.adjacencies);
    }

    /// The port and the link on which a datagram arrives, unless it comes out of a tunnel.
    #[inline]
    pub(super) fn landing(&self, ingress: Ingress) -> Option<(PortId, LinkId)> {
        match ingress {
            Ingress::Port { port, from } => Some((port, self.arrival(port, from))),
            Ingress::Peer { port, link } => Some((port, link)),
            Ingress::Host { port } => Some((port, port.into())),
            Ingress::Decapsulated | Ingress::Register { .. } => None,
        }
    }

    /// Whether any frame on `port` could arrive on a link other than the port's own.
    #[inline]
    pub fn has_peers(&self, port: PortId) -> bool {
        self.peers.binary_search_by_key(&port, |(port, ..)| *port).is_ok()
    }

    /// The link on which a frame from `from` arrives.
    #[inline]
    pub fn arrival(&self, port: PortId, from: Mac) -> LinkId {
        let found = self.peers.binary_search_by_key(&(port, from.0), |peer| (peer.0, peer.1));
        found.map_or(port.into(), |place| self.peers[place].2)
    }

    /// The side on which a port's datagrams are looked up.
    #[inline]
    pub(crate) fn side_of(&self, port: PortId) -> Side {
        if self.port(port).is_some_and(|port| port.pim) { Side::Pim } else { Side::Plain }
    }

    #[inline]
    pub(super) fn side(&self, ingress: Ingress) -> Side {
        match ingress {
            Ingress::Port { port, .. } | Ingress::Peer { port, .. } | Ingress::Host { port } => {
                self.side_of(port)
            }
            Ingress::Decapsulated => Side::Plain,
            Ingress::Register { .. } => Side::Pim,
        }
    }

    /// The longest range around `group`.
    pub(super) fn range(&self, side: Side, group: Ipv4Addr) -> Option<&Rendezvous> {
        self.ranges[side as usize].longest(group)
    }

    /// Whether an address is this machine's.
    pub fn is_local(&self, address: Ipv4Addr) -> bool {
        self.local_addresses.contains(&address)
    }

    pub(super) fn set_local_addresses(&mut self, addresses: &[Ipv4Addr]) {
        self.local_addresses = Arc::new(addresses.iter().copied().collect());
    }

    pub(super) fn home(&self, source: Ipv4Addr) -> Home {
        self.homes.longest(source).copied().unwrap_or(Home::Elsewhere)
    }

    pub(super) fn set_homes(&mut self, homes: &[(Ipv4Net, Home)]) {
        let mut table = Prefixes::default();
        homes.iter().for_each(|(prefix, home)| table.set(*prefix, Some(*home)));
        self.homes = Arc::new(table);
    }

    pub(super) fn set_port(&mut self, port: PortId, state: Option<Port>) {
        if let Some(slot) = self.ports.get_mut(port.index()) {
            *slot = state;
        }
    }

    pub(super) fn set_adjacency(&mut self, link: LinkId, adjacency: Option<Adjacency>) {
        self.peers.retain(|peer| peer.2 != link);
        if let Some(Adjacency::Peer { port, mac }) = adjacency {
            let peer = (port, mac.0, link);
            self.peers.insert(self.peers.partition_point(|other| *other < peer), peer);
        }
        match adjacency {
            Some(adjacency) => self.adjacencies.insert(link, adjacency),
            None => self.adjacencies.remove(&link),
        };
    }

    pub(super) fn set_range(&mut self, (side, groups): (Side, Ipv4Net), roots: Option<Rendezvous>) {
        self.ranges[side as usize].set(groups, roots);
    }

    pub(super) fn adjacency_keys(&self) -> impl Iterator<Item = LinkId> {
        self.adjacencies.keys().copied()
    }

    pub(super) fn range_keys(&self) -> impl Iterator<Item = (Side, Ipv4Net)> {
        let keys = |side| self.ranges[side as usize].keys().map(move |groups| (side, groups));
        keys(Side::Plain).chain(keys(Side::Pim))
    }
}
