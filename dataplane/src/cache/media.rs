//! The links that have no sockets of their own: VLANs, and the peers of logical subnets.
//!
//! All here but each port's [`Medium`] is derived from the ports and adjacencies, whenever they
//! change, so that a worker finds a link's headers ready.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use hashbrown::{HashMap, HashSet};
use pith_ipc::counters::Counter;
use pith_ipc::{Adjacency, LinkId, Mac, Peer, Port, PortId, VXLAN_OVERHEAD};

use crate::packet::envelope::Envelope;

/// What carries a port's frames.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Medium {
    /// Its own device's queues.
    #[default]
    Wire,
    /// Another port, under a tag.
    Vlan { trunk: PortId, tag: u16 },
    /// VXLAN, to each peer.
    Subnet,
}

/// The way out by a link.
#[derive(Clone, Copy, Debug)]
pub struct Way {
    /// The port whose queues take the frames.
    pub wire: PortId,
    /// The largest IP packet that may be sent.
    pub mtu: usize,
    pub envelope: Envelope,
}

#[derive(Clone, Debug, Default)]
pub struct Media {
    /// Of the ports that are not wires.
    media: HashMap<PortId, Medium>,
    /// For each VLAN and peer, its port and its way or why it has none.
    ways: HashMap<LinkId, (PortId, Result<Way, Counter>)>,
    vlans: HashMap<(PortId, u16), PortId>,
    trunks: HashSet<PortId>,
    senders: HashMap<(u32, Ipv4Addr), (PortId, LinkId)>,
    /// Each subnet's peers, sorted.
    members: HashMap<PortId, Vec<LinkId>>,
    /// The inner Ethernet address from which each peer last sent a control message. Any worker may
    /// write it.
    stations: HashMap<LinkId, Arc<AtomicU64>>,
}

impl Media {
    pub fn medium(&self, port: PortId) -> Medium {
        self.media.get(&port).copied().unwrap_or_default()
    }

    pub(super) fn set_medium(&mut self, port: PortId, medium: Medium) {
        self.vlans.retain(|_, vlan| *vlan != port);
        match medium {
            Medium::Wire => self.media.remove(&port),
            _ => self.media.insert(port, medium),
        };
        if let Medium::Vlan { trunk, tag } = medium {
            self.vlans.insert((trunk, tag), port);
        }
    }

    /// For a VLAN or a peer, its port and its way out.
    #[inline]
    pub fn way(&self, link: LinkId) -> Option<&(PortId, Result<Way, Counter>)> {
        self.ways.get(&link)
    }

    /// Whether a port carries any VLAN.
    #[inline]
    pub fn is_trunk(&self, port: PortId) -> bool {
        self.trunks.contains(&port)
    }

    pub fn vlan(&self, trunk: PortId, tag: u16) -> Option<PortId> {
        self.vlans.get(&(trunk, tag)).copied()
    }

    /// The subnet and the link on which VXLAN from `remote` arrives.
    pub fn sender(&self, vni: u32, remote: Ipv4Addr) -> Option<(PortId, LinkId)> {
        self.senders.get(&(vni, remote)).copied()
    }

    pub fn members(&self, subnet: PortId) -> &[LinkId] {
        self.members.get(&subnet).map_or(&[], Vec::as_slice)
    }

    /// Notes that a station is behind a peer.
    pub fn learn(&self, peer: LinkId, station: Mac) {
        self.stations.get(&peer).inspect(|known| known.store(number(station), Relaxed));
    }

    /// The peer that has a station, or all of them while that is unknown (RFC 7348, 4.1).
    pub fn towards(&self, subnet: PortId, station: Mac) -> &[LinkId] {
        let has =
            |peer| self.stations.get(peer).is_some_and(|at| at.load(Relaxed) == number(station));
        let all = self.members(subnet);
        all.iter().find(|peer| has(*peer)).map_or(all, std::slice::from_ref)
    }

    pub(super) fn derive(&mut self, ports: &[Option<Port>], links: &HashMap<LinkId, Adjacency>) {
        let vlans = self.vlans.values().map(|&id| (id.into(), (id, self.ethernet(ports, id))));
        self.ways = vlans.collect();
        self.trunks = self.vlans.keys().map(|(trunk, _)| *trunk).collect();
        self.senders.clear();
        self.members.clear();
        for (&link, adjacency) in links {
            let Adjacency::Vxlan(peer) = adjacency else { continue };
            self.ways.insert(link, (peer.port, self.tunnel(ports, peer)));
            self.senders.insert((peer.vni, peer.remote), (peer.port, link));
            self.members.entry(peer.port).or_default().push(link);
            self.stations.entry(link).or_default();
        }
        self.members.values_mut().for_each(|members| members.sort_unstable());
        self.stations.retain(|link, _| self.ways.contains_key(link));
    }

    fn ethernet(&self, ports: &[Option<Port>], id: PortId) -> Result<Way, Counter> {
        let port = up(ports, id)?;
        let (wire, tag) = match self.medium(id) {
            Medium::Wire => (id, None),
            Medium::Vlan { trunk, tag } => (trunk, Some(tag)),
            Medium::Subnet => return Err(Counter::UnknownNextHop),
        };
        let mtu = port.mtu.min(up(ports, wire)?.mtu) as usize;
        Ok(Way { wire, mtu, envelope: Envelope::ethernet(port.mac, tag) })
    }

    fn tunnel(&self, ports: &[Option<Port>], peer: &Peer) -> Result<Way, Counter> {
        let subnet = up(ports, peer.port)?;
        let is_underlay =
            |port: &Option<Port>| port.as_ref().is_some_and(|it| Some(it.ifindex) == peer.underlay);
        let found = ports.iter().position(is_underlay).zip(peer.next_hop);
        let (underlay, next_hop) = found.ok_or(Counter::UnknownNextHop)?;
        let Way { wire, mtu, envelope } = self.ethernet(ports, PortId(underlay as u16))?;
        let mtu = mtu.saturating_sub(VXLAN_OVERHEAD as usize).min(subnet.mtu as usize);
        Ok(Way { wire, mtu, envelope: envelope.vxlan(next_hop, peer, subnet.mac) })
    }
}

fn up(ports: &[Option<Port>], id: PortId) -> Result<&Port, Counter> {
    ports.get(id.index()).and_then(Option::as_ref).filter(|port| port.up).ok_or(Counter::PortDown)
}

fn number(Mac([a, b, c, d, e, f]): Mac) -> u64 {
    u64::from_be_bytes([0, 1, a, b, c, d, e, f])
}
