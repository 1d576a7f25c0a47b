//! What the kernel knows of devices, addresses, routes and neighbours, as the protocols see it.

pub(crate) mod subnets;

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use pith_ipc::{Mac, PortId};
use serde::{Deserialize, Serialize};

use self::subnets::{Subnets, Way};
use crate::Time;
use crate::settings::Interface;

/// The device behind a configured interface.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Device {
    /// The kernel's index.
    pub ifindex: u32,
    /// Whether it is up and has carrier.
    pub up: bool,
    /// Whether the kernel flags it as able to multicast.
    pub multicast: bool,
    /// Its Ethernet address.
    pub mac: Mac,
    /// The largest IP packet that it sends.
    pub mtu: u32,
    /// Its addresses, the primary one first.
    pub addresses: Vec<Address>,
}

/// One address of a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    /// Ours.
    pub local: Ipv4Addr,
    /// The subnet that it puts on the link; with a peer address, the peer's prefix.
    pub subnet: Ipv4Net,
}

impl Device {
    /// The source of our control messages, while the device can carry any.
    pub fn address(&self) -> Option<Ipv4Addr> {
        self.addresses.first().filter(|_| self.up).map(|address| address.local)
    }

    /// Whether `address` is on one of the device's subnets.
    pub fn is_on_link(&self, address: Ipv4Addr) -> bool {
        self.addresses.iter().any(|own| own.subnet.contains(&address))
    }
}

/// One way of a route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Path {
    /// The way out. `None` is a device that is not configured, or a route that discards.
    pub port: Option<PortId>,
    /// The next router; `None` when the destination is on the link.
    pub gateway: Option<Ipv4Addr>,
    /// The route's metric.
    pub metric: u32,
}

/// A router on one of our links.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Neighbor {
    /// The link.
    pub port: PortId,
    /// Its address there.
    pub address: Ipv4Addr,
}

/// What a tree may have as its parent or child: a whole port, or one peer on a port that has no
/// multicast.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Link {
    /// The port.
    pub port: PortId,
    /// The peer.
    pub peer: Option<Ipv4Addr>,
}

impl From<PortId> for Link {
    fn from(port: PortId) -> Self {
        Self { port, peer: None }
    }
}

impl From<Neighbor> for Link {
    fn from(Neighbor { port, address }: Neighbor) -> Self {
        Self { port, peer: Some(address) }
    }
}

/// Every prefix that contains `prefix`, longest first.
pub fn covering(prefix: Ipv4Net) -> impl Iterator<Item = Ipv4Net> {
    std::iter::successors(Some(prefix), Ipv4Net::supernet)
}

/// A routing table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Table {
    /// The kernel's main table. Tunnels follow it, and trees where the other has no route.
    Unicast,
    /// The optional table for multicast, which trees follow first.
    Multicast,
}

/// One change in the kernel.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// An interface's device changed, appeared or went.
    Device(PortId, Option<Device>),
    /// Every unicast address of this machine, on any device, but for 127.0.0.0/8.
    LocalAddresses(BTreeSet<Ipv4Addr>),
    /// All the live paths to a prefix, best first. With none, the route is gone.
    Route(Table, Ipv4Net, Vec<Path>),
    /// A neighbour's Ethernet address was learned, or found to be unknown.
    Mac(Neighbor, Option<Mac>),
    /// The way to the underlay address of a peer on a logical subnet.
    Underlay(Ipv4Addr, Option<Way>),
    /// The underlay address at which the kernel has found a neighbour on a logical subnet.
    Station(Neighbor, Ipv4Addr),
}

/// What every handler of a protocol may consult.
#[derive(Clone, Copy, Debug)]
pub struct Context<'a> {
    /// The time.
    pub now: Time,
    /// The kernel's state.
    pub network: &'a Network,
}

/// The sum of all changes so far.
#[derive(Debug, Default)]
pub struct Network {
    devices: BTreeMap<PortId, Device>,
    local: BTreeSet<Ipv4Addr>,
    routes: BTreeMap<(Table, Ipv4Net), Vec<Path>>,
    macs: BTreeMap<Neighbor, Mac>,
    /// Neighbours that BFD has found dead, whatever the routes still say.
    failed: BTreeSet<Neighbor>,
    /// The logical subnets and their peers.
    pub subnets: Subnets,
}

impl Network {
    /// Nothing yet, but the peers that `interfaces` name.
    pub fn new(interfaces: &[Interface]) -> Self {
        Self { subnets: Subnets::new(interfaces), ..Self::default() }
    }

    /// Takes a change in.
    pub fn apply(&mut self, change: Change) {
        fn set<K: Ord, V>(map: &mut BTreeMap<K, V>, key: K, value: Option<V>) {
            match value {
                Some(value) => map.insert(key, value),
                None => map.remove(&key),
            };
        }
        match change {
            Change::Device(port, device) => set(&mut self.devices, port, device),
            Change::LocalAddresses(addresses) => self.local = addresses,
            Change::Route(table, prefix, paths) => {
                set(
                    &mut self.routes,
                    (table, prefix),
                    Some(paths).filter(|paths| !paths.is_empty()),
                );
            }
            Change::Mac(neighbor, mac) => set(&mut self.macs, neighbor, mac),
            Change::Underlay(remote, way) => self.subnets.set_way(remote, way),
            Change::Station(overlay, remote) => self.subnets.presume(overlay, remote),
        }
    }

    /// Takes a neighbour out of every route, or puts it back.
    pub fn set_failed(&mut self, neighbor: Neighbor, failed: bool) {
        if failed {
            self.failed.insert(neighbor);
        } else {
            self.failed.remove(&neighbor);
        }
    }

    /// A port's device, if it exists.
    pub fn device(&self, port: PortId) -> Option<&Device> {
        self.devices.get(&port)
    }

    /// Our address on a port, while it is up.
    pub fn address(&self, port: PortId) -> Option<Ipv4Addr> {
        self.device(port)?.address()
    }

    /// The port that is up and has this address of ours.
    pub fn port_of(&self, address: Ipv4Addr) -> Option<PortId> {
        let owns = |device: &Device| device.addresses.iter().any(|own| own.local == address);
        self.devices.iter().find(|(_, device)| device.up && owns(device)).map(|(port, _)| *port)
    }

    /// This machine's addresses.
    pub fn local_addresses(&self) -> &BTreeSet<Ipv4Addr> {
        &self.local
    }

    /// Whether this machine owns `address`.
    pub fn is_local(&self, address: Ipv4Addr) -> bool {
        self.local.contains(&address)
    }

    /// A neighbour's Ethernet address.
    pub fn mac(&self, neighbor: Neighbor) -> Option<Mac> {
        self.macs.get(&neighbor).copied()
    }

    /// The routers on a port that some route leads through, perhaps more than once.
    pub fn gateways(&self, port: PortId) -> impl Iterator<Item = Ipv4Addr> {
        self.routes
            .values()
            .flatten()
            .filter(move |path| path.port == Some(port))
            .filter_map(|path| path.gateway)
    }

    /// The next hops that a tree may take towards `destination`, best first.
    pub fn tree_hops(&self, destination: Ipv4Addr) -> Vec<Neighbor> {
        let hops = self.hops(Table::Multicast, destination);
        hops.or_else(|| self.hops(Table::Unicast, destination)).unwrap_or_default()
    }

    /// The metric of the best route that a tree may take towards `destination`.
    pub fn tree_metric(&self, destination: Ipv4Addr) -> u32 {
        let best =
            |table| covering(destination.into()).find_map(|it| self.routes.get(&(table, it)));
        let paths = best(Table::Multicast).or_else(|| best(Table::Unicast));
        paths.and_then(|paths| paths.first()).map_or(u32::MAX, |path| path.metric)
    }

    /// Every route that trees follow, with the port of its best path.
    pub fn tree_routes(&self) -> BTreeMap<Ipv4Net, Option<PortId>> {
        let is_hidden =
            |prefix| covering(prefix).any(|it| self.routes.contains_key(&(Table::Multicast, it)));
        let has_two =
            self.routes.last_key_value().is_some_and(|(key, _)| key.0 == Table::Multicast);
        let routes = self.routes.iter().filter(|((table, prefix), _)| {
            *table == Table::Multicast || !(has_two && is_hidden(*prefix))
        });
        routes.map(|((_, prefix), paths)| (*prefix, paths.first().and_then(|it| it.port))).collect()
    }

    /// The next hop of unicast towards `destination`.
    pub fn unicast_hop(&self, destination: Ipv4Addr) -> Option<Neighbor> {
        self.hops(Table::Unicast, destination)?.first().copied()
    }

    /// The usable hops of the longest route that is alive. That route may have none: it discards,
    /// or leaves by a device that is not configured.
    fn hops(&self, table: Table, destination: Ipv4Addr) -> Option<Vec<Neighbor>> {
        covering(destination.into())
            .filter_map(|prefix| self.routes.get(&(table, prefix)))
            .find_map(|paths| {
                let hop = |path: &Path| {
                    Some(Neighbor {
                        port: path.port?,
                        address: path.gateway.unwrap_or(destination),
                    })
                };
                let alive =
                    |hop: &Neighbor| self.address(hop.port).is_some() && !self.failed.contains(hop);
                let hops: Vec<Neighbor> = paths.iter().filter_map(hop).filter(alive).collect();
                (!hops.is_empty() || paths.iter().any(|path| path.port.is_none())).then_some(hops)
            })
    }
}
