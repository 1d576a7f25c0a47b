//! The small, slowly changing part of the cache: ports, adjacencies, guards and rendezvous ranges.
//!
//! The workers share one immutable copy, which the compiler replaces whole.

use std::net::Ipv4Addr;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use ipnet::Ipv4Net;
use pith_ipc::counters::Counter;
use pith_ipc::{Adjacency, Allowed, Guard, Home, LinkId, Mac, Peer, Port, PortId, Rendezvous};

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
    /// Of the ports that refuse anything.
    guards: HashMap<PortId, Arc<Guard>>,
    encapsulators: Arc<Allowed>,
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

    /// The port that a link is or lies on.
    pub fn port_of(&self, link: LinkId) -> Option<PortId> {
        link.port().or_else(|| self.adjacency(link).map(Adjacency::port))
    }

    /// What a port refuses, unless that is nothing.
    #[inline]
    pub fn guard(&self, port: PortId) -> Option<&Guard> {
        self.guards.get(&port).map(Arc::as_ref)
    }

    /// Checks that a group's data may arrive on a port.
    #[inline]
    pub fn admit(&self, port: PortId, group: Ipv4Addr) -> Result<(), Counter> {
        match self.guard(port) {
            Some(guard) if guard.bounds(group) => Err(Counter::ScopeBoundary),
            Some(guard) if !guard.send.permits(group) => Err(Counter::SendRefused),
            _ => Ok(()),
        }
    }

    /// Checks that data is taken out of a tunnel from this address.
    pub fn admit_encapsulator(&self, from: Ipv4Addr) -> Result<(), Counter> {
        self.encapsulators.permits(from).then_some(()).ok_or(Counter::EncapsulatorRefused)
    }

    /// The port by which a link leaves, and its guard, if it is a scope boundary for any group.
    #[inline]
    pub fn boundary(&self, link: LinkId) -> Option<(PortId, &Guard)> {
        if self.guards.is_empty() {
            return None;
        }
        let port = self.port_of(link)?;
        Some((port, self.guard(port).filter(|guard| !guard.boundary.is_empty())?))
    }

    /// Whether a link leaves by a scope boundary for this group.
    #[inline(never)]
    pub fn bounds(&self, link: LinkId, group: Ipv4Addr) -> bool {
        self.boundary(link).is_some_and(|(_, guard)| guard.bounds(group))
    }

    /// Why no datagram of a group can leave by a link, if none can.
    pub fn obstacle(&self, link: LinkId, group: Ipv4Addr) -> Option<Counter> {
        match (self.port_of(link), self.media.way(link)) {
            _ if self.bounds(link, group) => Some(Counter::ScopeBoundary),
            (None, _) => Some(Counter::UnknownNextHop),
            (_, Some((_, way))) => way.err(),
            (Some(port), None) => {
                self.port(port).is_none_or(|it| !it.up).then_some(Counter::PortDown)
            }
        }
    }

    pub(super) fn set_guard(&mut self, port: PortId, guard: Option<&Guard>) {
        match guard.filter(|guard| **guard != Guard::default()) {
            Some(guard) => self.guards.insert(port, Arc::new(guard.clone())),
            None => self.guards.remove(&port),
        };
    }

    pub(super) fn set_encapsulators(&mut self, allowed: Allowed) {
        self.encapsulators = Arc::new(allowed);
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

    /// Whether an adjacency or a listener is on a port.
    pub(super) fn names(&self, port: PortId) -> bool {
        self.has_listeners(port) || self.adjacencies.values().any(|it| it.port() == port)
    }

    pub(super) fn guard_keys(&self) -> impl Iterator<Item = PortId> {
        self.guards.keys().copied()
    }

    pub(super) fn adjacency_keys(&self) -> impl Iterator<Item = LinkId> {
        self.adjacencies.keys().copied()
    }

    pub(super) fn range_keys(&self) -> impl Iterator<Item = (Side, Ipv4Net)> {
        let keys = |side| self.ranges[side as usize].keys().map(move |groups| (side, groups));
        keys(Side::Plain).chain(keys(Side::Pim))
    }
}
