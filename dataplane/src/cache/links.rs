//! The small, slowly changing part of the cache: ports, adjacencies and rendezvous ranges.
//!
//! The workers share one immutable copy, which the compiler replaces whole.

use std::net::Ipv4Addr;

use hashbrown::HashMap;
use ipnet::Ipv4Net;
use pith_ipc::{Adjacency, LinkId, Mac, Port, PortId, Rendezvous};

/// Everything but the entries.
#[derive(Clone, Debug, Default)]
pub struct Links {
    ports: Vec<Option<Port>>,
    adjacencies: HashMap<LinkId, Adjacency>,
    /// The peers among `adjacencies`, sorted.
    peers: Vec<(PortId, [u8; 6], LinkId)>,
    ranges: HashMap<Ipv4Net, Rendezvous>,
    /// The prefix lengths among `ranges`, longest first.
    range_lengths: Vec<u8>,
}

impl Links {
    pub(super) fn new(ports: usize) -> Self {
        Self { ports: vec![None; ports], ..Self::default() }
    }

    /// What is known of a port.
    pub fn port(&self, port: PortId) -> Option<&Port> {
        self.ports.get(port.index())?.as_ref()
    }

    /// Where a link that is not a port leads.
    pub fn adjacency(&self, link: LinkId) -> Option<&Adjacency> {
        self.adjacencies.get(&link)
    }

    /// Whether any frame on `port` could arrive on a link other than the port's own.
    pub fn has_peers(&self, port: PortId) -> bool {
        self.peers.binary_search_by_key(&port, |(port, ..)| *port).is_ok()
    }

    /// The link on which a frame from `from` arrives.
    pub fn arrival(&self, port: PortId, from: Mac) -> LinkId {
        let found = self.peers.binary_search_by_key(&(port, from.0), |peer| (peer.0, peer.1));
        found.map_or(port.into(), |place| self.peers[place].2)
    }

    /// The core that the longest range around `group` selects.
    pub fn core(&self, group: Ipv4Addr) -> Option<Ipv4Addr> {
        let range = |length: &u8| self.ranges.get(&Ipv4Net::new(group, *length).ok()?.trunc());
        self.range_lengths.iter().find_map(range)?.select(group)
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

    pub(super) fn set_range(&mut self, groups: Ipv4Net, rendezvous: Option<Rendezvous>) {
        match rendezvous {
            Some(rendezvous) => self.ranges.insert(groups, rendezvous),
            None => self.ranges.remove(&groups),
        };
        let used = self.ranges.keys().fold(0_u64, |used, range| used | 1 << range.prefix_len());
        self.range_lengths = (0..=32).rev().filter(|length| used & 1 << length != 0).collect();
    }

    pub(super) fn adjacency_keys(&self) -> impl Iterator<Item = LinkId> {
        self.adjacencies.keys().copied()
    }

    pub(super) fn range_keys(&self) -> impl Iterator<Item = Ipv4Net> {
        self.ranges.keys().copied()
    }
}
