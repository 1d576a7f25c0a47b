//! Logical subnets, between the protocols and the cache, and this machine's own programs.
//!
//! The protocols name peers by overlay address, and a whole subnet for its shared circuit. The
//! cache names them by underlay address, and the subnet's own link reaches only programs here.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use pith_ipc::{Key, LinkId, PortId};

use super::{Phase, Router};
use crate::cache::{Forwarding, Side};
use crate::igmp::{Filter, Listeners};
use crate::lis::{Circuit, Lesson};
use crate::network::{Link, Neighbor};
use crate::pim::PROGRAMS;
use crate::scope::{ANY, Groups};
use crate::{Packet, Time, status};

impl Router {
    /// Like [`Self::handle_packet`], for one that came from a peer on a logical subnet.
    pub fn handle_peer_packet(&mut self, now: Time, peer: LinkId, packet: Packet) {
        if !self.admits(now, &packet) {
            return;
        }
        let peer = self.network.subnets.peer(peer).filter(|it| Some(it.port) == packet.port);
        if let Some(peer) = peer.filter(|_| !self.network.is_local(packet.source)) {
            match self.network.subnets.learn(peer, packet.source) {
                Lesson::Known => {}
                Lesson::Refused => return self.refused_addresses += 1,
                Lesson::New => self.place_strays(now),
                Lesson::Moved => self.refresh_all(now),
            }
        }
        self.dispatch(now, packet);
    }

    /// Puts into the entries the overlay addresses whose peers have become known.
    pub(super) fn place_strays(&mut self, now: Time) {
        let is_known = |overlay: &Neighbor| self.network.subnets.owner(*overlay).is_some();
        if self.unplaced.extract_if(.., is_known).count() > 0 {
            self.refresh_all(now);
        }
    }

    fn refresh_all(&mut self, now: Time) {
        self.cache.groups().into_iter().for_each(|groups| self.refresh(now, groups));
    }

    /// Says what the programs on this machine have joined.
    pub fn set_listeners(&mut self, now: Time, listeners: BTreeMap<PortId, Listeners>) {
        let old = std::mem::replace(&mut self.listeners, listeners);
        if self.phase == Phase::Starting {
            return;
        }
        let (mut changed, none) = (BTreeSet::new(), Listeners::new());
        for &port in old.keys().chain(self.listeners.keys()).collect::<BTreeSet<_>>() {
            let [old, new] = [&old, &self.listeners].map(|all| all.get(&port).unwrap_or(&none));
            if self.network.subnets.get(port).is_none() {
                self.igmp.set_listeners(port, new);
            } else {
                changed
                    .extend(old.keys().chain(new.keys()).filter(|it| old.get(it) != new.get(it)));
            }
        }
        // On a subnet we serve them ourselves, whoever the DR is.
        for group in changed {
            self.pim.set_members(PROGRAMS, group, self.listened(Side::Pim, group).as_ref());
            self.hold_tree(now, group);
            self.refresh(now, group.into());
        }
        let all = self.listeners.iter().flat_map(|(port, it)| it.keys().map(|it| (*port, *it)));
        self.cache.set_listeners(all.collect());
        self.wake();
    }

    /// The subnets on which programs have joined a group, and what they want there.
    fn listening(&self, group: Ipv4Addr) -> impl Iterator<Item = (PortId, &Filter)> {
        let on_subnets =
            self.listeners.iter().filter(|it| self.network.subnets.get(*it.0).is_some());
        on_subnets.filter_map(move |(port, listeners)| Some((*port, listeners.get(&group)?)))
    }

    /// What programs want of a group on the subnets of one side.
    pub(super) fn listened(&self, side: Side, group: Ipv4Addr) -> Option<Filter> {
        let filters = self.listening(group).filter(|(port, _)| self.side(*port) == side);
        filters.map(|(_, filter)| filter.clone()).reduce(Filter::union)
    }

    /// Puts an entry of the protocols' into the cache's terms.
    pub(super) fn place(&mut self, groups: Groups, entry: &mut Forwarding) {
        if self.network.subnets.is_empty() {
            return;
        }
        let subnets = &self.network.subnets;
        let mut unplaced = Vec::new();
        let mut owner = |link: Link| match link.peer.filter(|_| subnets.get(link.port).is_some()) {
            Some(address) => {
                let overlay = Neighbor { port: link.port, address };
                let owner = subnets.owner(overlay);
                unplaced.extend(owner.is_none().then_some(overlay));
                owner.map(|address| Link::from(Neighbor { address, ..overlay }))
            }
            None => Some(link),
        };
        entry.accept = entry.accept.iter().copied().filter_map(&mut owner).collect();
        for outputs in entry.all_outputs() {
            for link in std::mem::take(outputs) {
                if link.port == PROGRAMS {
                    let ports = groups.single().into_iter().flat_map(|it| self.listening(it));
                    outputs.extend(ports.map(|(port, _)| Link::from(port)));
                } else if let (Some(subnet), None) = (subnets.get(link.port), link.peer) {
                    outputs.extend(subnet.peers.iter().map(|it| Link { peer: Some(*it), ..link }));
                } else {
                    outputs.extend(owner(link));
                }
            }
        }
        unplaced.iter().for_each(|overlay| self.cache.resolve(*overlay));
        self.unplaced.extend(unplaced);
    }

    /// The logical subnets.
    pub fn subnets(&self) -> Vec<status::Subnet> {
        let rows = self.ports().zip(self.interfaces()).filter_map(|((_, interface), row)| {
            let subnet = interface.lis.as_ref()?;
            Some(status::Subnet {
                name: row.name,
                state: row.state,
                protocol: row.protocol,
                address: subnet.address.to_string(),
                vni: subnet.vni,
                local: subnet.local,
                mtu: row.mtu,
                circuit: subnet.circuit.to_string(),
                peers: subnet.peers.clone(),
            })
        });
        rows.collect()
    }

    /// Their peers.
    pub fn peers(&self) -> Vec<status::Peer> {
        let subnets = &self.network.subnets;
        let row = |peer: &Neighbor| {
            let way = subnets.way(peer.address);
            status::Peer {
                subnet: self.name(peer.port).unwrap_or_default(),
                peer: peer.address,
                state: match way.map(|way| way.mac) {
                    None => "no-route",
                    Some(None) => "unresolved",
                    Some(Some(_)) => "resolved",
                }
                .into(),
                addresses: subnets.addresses(*peer).collect(),
                device: way.map(|way| way.device.clone()),
                next_hop: way.map(|way| way.next_hop),
            }
        };
        subnets.peers().iter().map(row).collect()
    }

    /// The circuits that begin here, `limit` cache entries at a time. Without a key in return,
    /// this page is the last.
    pub fn circuits_page(
        &self,
        after: Option<Key>,
        limit: usize,
    ) -> (Vec<status::Circuit>, Option<Key>) {
        let row = |port, kind: Circuit, peers| status::Circuit {
            subnet: self.name(port).unwrap_or_default(),
            kind: kind.to_string(),
            group: None,
            source: None,
            peers,
        };
        let subnets = self.ports().filter_map(|(port, it)| Some((port, it.lis.as_ref()?)));
        let subnets: Vec<_> = subnets.collect();
        let shared = subnets.iter().filter(|_| after.is_none());
        let mut rows =
            Vec::from_iter(shared.map(|(port, it)| row(*port, Circuit::Shared, it.peers.clone())));
        let mut last = None;
        for (key, entry) in self.cache.entries(after).take(limit) {
            last = Some(key);
            let (Key::Flow { group, source } | Key::Pim { group, source }) = key else { continue };
            let leaves = entry.outputs.iter().filter_map(|link| self.network.subnets.peer(*link));
            for (port, subnet) in &subnets {
                let peers = leaves.clone().filter(|it| it.port == *port).map(|it| it.address);
                let named = |prefix: Ipv4Net| (prefix != ANY).then(|| status::prefix(prefix));
                let circuit = row(*port, subnet.circuit, peers.collect());
                if !circuit.peers.is_empty() {
                    rows.push(status::Circuit {
                        group: named(group),
                        source: named(source),
                        ..circuit
                    });
                }
            }
        }
        (rows, last)
    }
}
