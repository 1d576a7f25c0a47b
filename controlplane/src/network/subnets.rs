//! Logical IP subnets (RFC 2337) over VXLAN: who their peers are, and the way to each.
//!
//! A peer has two kinds of address. The configuration and the forwarding cache know it by its
//! *underlay* address, to which copies are sent. The protocols know it by its *overlay* addresses,
//! inside the subnet. A control message shows both, which is how one is mapped to the other. One that
//! comes by the kernel, before the workers have the underlay, does not: then ARP and what the
//! kernel's device has learned must stand in.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use pith_ipc::{LinkId, Mac, Peer, PortId};

use super::Neighbor;
use crate::journal::Changed;
use crate::settings::Interface;
use crate::settings::lis::Settings;

/// The most overlay addresses remembered for one peer.
const MAX_ADDRESSES: usize = 16;

/// The kernel's route to an underlay address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Way {
    /// The device, which need not be a configured interface.
    pub ifindex: u32,
    /// Its name.
    pub device: String,
    /// Its MTU.
    pub mtu: u32,
    /// The gateway, or the address itself.
    pub next_hop: Ipv4Addr,
    /// The next hop's Ethernet address.
    pub mac: Option<Mac>,
}

/// What a control message taught of its sender's overlay address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lesson {
    /// Nothing.
    Known,
    /// Whose it is.
    New,
    /// That another peer has it now.
    Moved,
    /// That its peer has too many.
    Refused,
}

/// The peers of all subnets.
#[derive(Debug, Default)]
pub struct Subnets {
    settings: BTreeMap<PortId, Settings>,
    /// By underlay address, in the order of the configuration.
    peers: Vec<Neighbor>,
    /// The link of each: at first in that order, and then for as long as it is a peer.
    pub(crate) links: BTreeMap<LinkId, Neighbor>,
    ways: BTreeMap<Ipv4Addr, Way>,
    /// The underlay address behind each overlay address.
    owners: BTreeMap<Neighbor, Ipv4Addr>,
    /// The same by the kernel's first word, until a control message confirms or corrects it.
    presumed: BTreeMap<Neighbor, Ipv4Addr>,
    /// The overlay addresses whose owner has changed.
    changed: Changed<Neighbor>,
}

impl Subnets {
    /// Those among `interfaces`.
    pub fn new(interfaces: &[Interface]) -> Self {
        let mut subnets = Self::default();
        subnets.reconfigure(interfaces);
        let links = (LinkId::FIRST_ADJACENCY.0..u16::MAX).map(LinkId);
        subnets.links = links.zip(subnets.peers.iter().copied()).collect();
        subnets
    }

    /// Follows new settings, and forgets the addresses of former peers. The links stay as they are.
    pub(crate) fn reconfigure(&mut self, interfaces: &[Interface]) {
        let ports = (0..).map(PortId).zip(interfaces);
        self.settings = ports.filter_map(|(port, it)| Some((port, it.lis.clone()?))).collect();
        let peers = self.settings.iter().flat_map(|(&port, subnet)| {
            subnet.peers.iter().map(move |&address| Neighbor { port, address })
        });
        self.peers = peers.collect();
        let is_stale = |overlay: &Neighbor, remote: &mut Ipv4Addr| {
            !self.settings.get(&overlay.port).is_some_and(|it| it.peers.contains(remote))
        };
        self.presumed.extract_if(.., is_stale).for_each(drop);
        self.owners.extract_if(.., is_stale).for_each(|(overlay, _)| self.changed.mark(overlay));
    }

    /// Starts the journal, and takes up the owners of overlay addresses that a predecessor knew.
    pub(crate) fn recover(&mut self, owners: Vec<(Neighbor, Ipv4Addr)>) {
        self.changed.start();
        for (overlay, address) in owners {
            self.changed.mark(overlay);
            if self.get(overlay.port).is_some_and(|it| it.peers.contains(&address)) {
                self.learn(Neighbor { address, ..overlay }, overlay.address);
            }
        }
    }

    /// The next overlay address whose owner may have changed, and that owner.
    pub(crate) fn poll_memory(&mut self) -> Option<(Neighbor, Option<(Neighbor, Ipv4Addr)>)> {
        let overlay = self.changed.pop()?;
        Some((overlay, self.owners.get(&overlay).map(|owner| (overlay, *owner))))
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.settings.is_empty()
    }

    /// The subnet that a port is.
    pub fn get(&self, port: PortId) -> Option<&Settings> {
        self.settings.get(&port)
    }

    /// Every peer, by underlay address.
    pub fn peers(&self) -> &[Neighbor] {
        &self.peers
    }

    /// The peer behind a link.
    pub fn peer(&self, link: LinkId) -> Option<Neighbor> {
        self.links.get(&link).copied()
    }

    /// The route to an underlay address.
    pub fn way(&self, remote: Ipv4Addr) -> Option<&Way> {
        self.ways.get(&remote)
    }

    pub(crate) fn set_way(&mut self, remote: Ipv4Addr, way: Option<Way>) {
        self.ways.remove(&remote);
        self.ways.extend(way.map(|way| (remote, way)));
    }

    /// A peer as the workers know it.
    pub fn adjacency(&self, Neighbor { port, address: remote }: Neighbor) -> Option<Peer> {
        let (&Settings { vni, local, .. }, way) = (self.get(port)?, self.way(remote));
        let (underlay, next_hop) = (way.map(|way| way.ifindex), way.and_then(|way| way.mac));
        Some(Peer { port, vni, local, remote, underlay, next_hop })
    }

    /// The underlay address of the peer that has an overlay address.
    pub fn owner(&self, overlay: Neighbor) -> Option<Ipv4Addr> {
        self.owners.get(&overlay).or(self.presumed.get(&overlay)).copied()
    }

    pub(crate) fn presume(&mut self, overlay: Neighbor, remote: Ipv4Addr) {
        let is_peer = self.get(overlay.port).is_some_and(|it| it.peers.contains(&remote));
        if is_peer && self.owner(overlay).is_none() {
            self.presumed.insert(overlay, remote);
        }
    }

    /// The overlay addresses from which a peer has spoken.
    pub fn addresses(&self, peer: Neighbor) -> impl Iterator<Item = Ipv4Addr> {
        let owned =
            self.owners.iter().filter(move |it| (it.0.port, *it.1) == (peer.port, peer.address));
        owned.map(|(overlay, _)| overlay.address)
    }

    /// Takes in that `peer` has sent a control message from `address`.
    pub fn learn(&mut self, peer: Neighbor, address: Ipv4Addr) -> Lesson {
        let overlay = Neighbor { address, ..peer };
        let is_inside = self.get(peer.port).is_some_and(|it| it.address.contains(&address));
        if !is_inside || self.owners.get(&overlay) == Some(&peer.address) {
            Lesson::Known
        } else if self.addresses(peer).count() >= MAX_ADDRESSES {
            Lesson::Refused
        } else {
            self.changed.mark(overlay);
            let old = self.owners.insert(overlay, peer.address).or(self.presumed.remove(&overlay));
            if old.is_none_or(|old| old == peer.address) { Lesson::New } else { Lesson::Moved }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{lan, subnet, underlay};

    #[test]
    fn an_address_belongs_to_the_peer_that_used_it_last_and_a_peer_has_few() {
        let mut subnets = Subnets::new(&[Interface { lis: Some(subnet()), ..Interface::new("a") }]);
        let [one, other] = [0, 1].map(|index| subnets.peers()[index]);
        assert_eq!(subnets.peer(LinkId(1025)), Some(other));
        let lessons = [one, one, other].map(|peer| subnets.learn(peer, lan(9)));
        assert_eq!(lessons, [Lesson::New, Lesson::Known, Lesson::Moved]);
        assert_eq!(subnets.owner(Neighbor { address: lan(9), ..one }), Some(other.address));
        assert_eq!(subnets.learn(one, underlay(1)), Lesson::Known);
        let silent = Neighbor { address: lan(8), ..one };
        for remote in [underlay(99), one.address] {
            subnets.presume(silent, remote);
        }
        assert_eq!(subnets.owner(silent), Some(one.address));
        assert_eq!(subnets.learn(other, silent.address), Lesson::Moved);
        let last = (100..=116).map(|host| subnets.learn(one, lan(host))).collect::<Vec<_>>().pop();
        assert_eq!((last, subnets.addresses(one).count()), (Some(Lesson::Refused), MAX_ADDRESSES));
    }
}
