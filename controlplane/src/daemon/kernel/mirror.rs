//! A copy of the kernel's state, and the [`Change`]s by which the protocols follow it.
//!
//! [`Mirror`] holds what the kernel has said, by device index. [`Published`] holds what the
//! protocols have been told, by port. Only differences between the two are passed on, so a dump
//! that finds nothing new costs the protocols nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::Ipv4Addr;

use netlink_packet_route::link::LinkFlags;
use nix::libc::RT_TABLE_MAIN;
use pith_ipc::{Mac, PortId};

use super::message::{Arp, Assigned, Link, Message};
use super::routes::{Destination, Hop, Routes};
use crate::lis::Way;
use crate::network::{Change, Device, Neighbor, Path, Table};
use crate::settings::Interface;

/// What the kernel has said.
#[derive(Debug, Default)]
pub struct Mirror {
    multicast_table: Option<u32>,
    links: BTreeMap<u32, Link>,
    addresses: BTreeMap<u32, Vec<Assigned>>,
    routes: Routes,
    neighbours: BTreeMap<(u32, Ipv4Addr), Arp>,
    stations: BTreeMap<(u32, [u8; 6]), Ipv4Addr>,
    touched: Touched,
    /// Whether the kernel may have changed routes without notice. It does so when a device, an
    /// address or a next-hop object changes.
    pub stale: bool,
}

/// What may differ from what was published.
#[derive(Debug, Default)]
struct Touched {
    everything: bool,
    devices: bool,
    routes: BTreeSet<Destination>,
    neighbours: BTreeSet<(u32, Ipv4Addr)>,
}

impl Mirror {
    /// An empty mirror, which once filled replaces all that was published.
    pub fn new(multicast_table: Option<u32>) -> Self {
        let touched = Touched { everything: true, ..Touched::default() };
        Self { multicast_table, touched, ..Self::default() }
    }

    /// Takes a message in.
    pub fn apply(&mut self, message: Message) {
        match message {
            Message::Link(ifindex, link) => self.set_link(ifindex, link),
            Message::Address { ifindex, assigned, present } => {
                self.set_address(ifindex, assigned, present);
            }
            Message::Route { table, prefix, route, placement } => {
                let table = match table {
                    _ if table == u32::from(RT_TABLE_MAIN) => Table::Unicast,
                    _ if Some(table) == self.multicast_table => Table::Multicast,
                    _ => return,
                };
                self.routes.edit((table, prefix), route, placement);
                self.touched.routes.insert((table, prefix));
            }
            Message::NextHop(id, object) => {
                let is_new = !self.routes.objects.contains_key(&id);
                self.stale |= set(&mut self.routes.objects, id, object) && !is_new;
            }
            Message::Neighbour(ifindex, address, arp) => {
                set(&mut self.neighbours, (ifindex, address), arp);
                self.touched.neighbours.insert((ifindex, address));
            }
            Message::Station(ifindex, mac, remote) => {
                set(&mut self.stations, (ifindex, mac), remote);
                let all = (ifindex, Ipv4Addr::UNSPECIFIED)..=(ifindex, Ipv4Addr::BROADCAST);
                let there = self.neighbours.range(all).filter(|(_, arp)| arp.mac == Some(Mac(mac)));
                self.touched.neighbours.extend(there.map(|(key, _)| *key));
            }
        }
    }

    fn set_link(&mut self, ifindex: u32, link: Option<Link>) {
        let shape = |link: &Link| {
            let flags = LinkFlags::Up | LinkFlags::LowerUp | LinkFlags::Running;
            (link.name.clone(), link.flags & flags, link.carrier_losses)
        };
        self.stale |= self.links.get(&ifindex).map(shape) != link.as_ref().map(shape);
        if link.is_none() {
            self.addresses.remove(&ifindex);
        }
        self.touched.devices |= set(&mut self.links, ifindex, link);
    }

    fn set_address(&mut self, ifindex: u32, assigned: Assigned, present: bool) {
        let list = self.addresses.entry(ifindex).or_default();
        if present && list.contains(&assigned) {
            return;
        }
        list.retain(|other| other.address != assigned.address);
        if present {
            list.insert(list.partition_point(|other| other.rank <= assigned.rank), assigned);
        }
        (self.stale, self.touched.devices) = (true, true);
    }

    /// Takes a device down ahead of the kernel's notice.
    pub fn lose_carrier(&mut self, ifindex: u32) {
        if let Some(link) = self.links.get_mut(&ifindex) {
            link.flags.remove(LinkFlags::LowerUp);
            (self.stale, self.touched.devices) = (true, true);
        }
    }

    /// A device.
    pub fn link(&self, ifindex: u32) -> Option<&Link> {
        self.links.get(&ifindex)
    }

    /// The device of a name, and its index.
    pub fn named(&self, name: &str) -> Option<(u32, &Link)> {
        self.links.iter().find(|(_, link)| link.name == name).map(|(index, link)| (*index, link))
    }

    /// The way to an address, by any device that is up.
    pub fn way(&self, address: Ipv4Addr) -> Option<Way> {
        let Hop { ifindex, gateway, .. } = self.routes.lookup(address)?;
        let (link, next_hop) =
            (self.link(ifindex).filter(|it| it.is_up())?, gateway.unwrap_or(address));
        let mac = self.arp(ifindex, next_hop).and_then(|arp| arp.mac);
        Some(Way { ifindex, device: link.name.clone(), mtu: link.mtu, next_hop, mac })
    }

    /// A neighbour's entry.
    pub fn arp(&self, ifindex: u32, address: Ipv4Addr) -> Option<Arp> {
        self.neighbours.get(&(ifindex, address)).copied()
    }

    fn device(&self, ifindex: u32, link: &Link) -> Device {
        let addresses = self.addresses.get(&ifindex).into_iter().flatten();
        Device {
            ifindex,
            up: link.is_up(),
            multicast: link.flags.contains(LinkFlags::Multicast),
            mac: link.mac,
            mtu: link.mtu,
            addresses: addresses.map(|assigned| assigned.address).collect(),
        }
    }
}

/// What the protocols have been told.
#[derive(Debug, Default)]
pub struct Published {
    ports: BTreeMap<String, PortId>,
    ports_by_ifindex: BTreeMap<u32, PortId>,
    devices: BTreeMap<PortId, Device>,
    carrier_losses: BTreeMap<PortId, u32>,
    local: BTreeSet<Ipv4Addr>,
    routes: BTreeMap<Destination, Vec<Path>>,
    macs: BTreeMap<Neighbor, Mac>,
}

impl Published {
    /// Nothing yet, about these interfaces.
    pub fn new(interfaces: &[Interface]) -> Self {
        let mut published = Self::default();
        published.set_interfaces(interfaces);
        published
    }

    /// Takes other interfaces, and says whether they differ. If so, a new mirror must follow.
    pub fn set_interfaces(&mut self, interfaces: &[Interface]) -> bool {
        let ports = interfaces.iter().zip((0..).map(PortId)).filter(|(it, _)| !it.is_vacant());
        let ports = ports.map(|(interface, port)| (interface.name.clone(), port)).collect();
        mem::replace(&mut self.ports, ports) != self.ports
    }

    /// A port's device.
    pub fn device(&self, port: PortId) -> Option<&Device> {
        self.devices.get(&port)
    }

    /// Takes down the ports that have lost carrier since the last update, even if it is back.
    /// The router at the other end may have seen the loss, and have dropped its branches.
    pub fn flaps(&mut self, mirror: &Mirror) -> Vec<Change> {
        if !(mirror.touched.devices || mirror.touched.everything) {
            return Vec::new();
        }
        let flap = |(port, device): (&PortId, &mut Device)| {
            let link = mirror.link(device.ifindex).filter(|link| device.up && link.is_up())?;
            device.up = link.carrier_losses <= *self.carrier_losses.get(port)?;
            (!device.up).then(|| Change::Device(*port, Some(device.clone())))
        };
        self.devices.iter_mut().filter_map(flap).collect()
    }

    /// Catches up with `mirror`, and says how.
    pub fn update(&mut self, mirror: &mut Mirror) -> Vec<Change> {
        let (mut touched, mut changes) = (mem::take(&mut mirror.touched), Vec::new());
        if touched.devices || touched.everything {
            touched.everything |= self.update_devices(mirror, &mut changes);
        }
        let port = |ifindex| self.ports_by_ifindex.get(&ifindex).copied();
        let neighbor = |&(ifindex, address): &_| Some(Neighbor { port: port(ifindex)?, address });
        let mut neighbors: BTreeSet<_> = touched.neighbours.iter().filter_map(neighbor).collect();
        if touched.everything {
            touched.routes.extend(mirror.routes.destinations().chain(self.routes.keys().copied()));
            neighbors.extend(mirror.neighbours.keys().filter_map(neighbor));
            neighbors.extend(self.macs.keys());
        }
        for to in touched.routes {
            let paths = mirror.routes.paths(to, port);
            if set(&mut self.routes, to, Some(paths.clone()).filter(|paths| !paths.is_empty())) {
                changes.push(Change::Route(to.0, to.1, paths));
            }
        }
        for neighbor in neighbors {
            let device = self.devices.get(&neighbor.port);
            let mac = device.and_then(|device| mirror.arp(device.ifindex, neighbor.address)?.mac);
            if set(&mut self.macs, neighbor, mac) {
                changes.push(Change::Mac(neighbor, mac));
            }
            let remote =
                device.zip(mac).and_then(|(it, mac)| mirror.stations.get(&(it.ifindex, mac.0)));
            changes.extend(remote.map(|remote| Change::Station(neighbor, *remote)));
        }
        changes
    }

    /// Says whether any port has another device than it had.
    fn update_devices(&mut self, mirror: &Mirror, changes: &mut Vec<Change>) -> bool {
        let (mut devices, mut ports_by_ifindex) = (BTreeMap::new(), BTreeMap::new());
        for (ifindex, link) in &mirror.links {
            if let Some(port) = self.ports.get(&link.name) {
                devices.insert(*port, mirror.device(*ifindex, link));
                ports_by_ifindex.insert(*ifindex, *port);
                self.carrier_losses.insert(*port, link.carrier_losses);
            }
        }
        for port in BTreeSet::from_iter(self.devices.keys().chain(devices.keys()).copied()) {
            if self.devices.get(&port) != devices.get(&port) {
                changes.push(Change::Device(port, devices.get(&port).cloned()));
            }
        }
        self.devices = devices;

        let local = mirror.addresses.values().flatten().map(|assigned| assigned.address.local);
        let local: BTreeSet<_> = local.filter(|address| !address.is_loopback()).collect();
        if local != self.local {
            changes.push(Change::LocalAddresses(local.clone()));
            self.local = local;
        }
        mem::replace(&mut self.ports_by_ifindex, ports_by_ifindex) != self.ports_by_ifindex
    }
}

/// Sets or removes a value, and says whether that changed it.
fn set<K: Ord, V: PartialEq>(map: &mut BTreeMap<K, V>, key: K, value: Option<V>) -> bool {
    let changed = map.get(&key) != value.as_ref();
    match value {
        Some(value) => map.insert(key, value),
        None => map.remove(&key),
    };
    changed
}
