//! What the logical subnets need of the kernel: a device each, and the way to every peer.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use log::warn;
use pith_ipc::VXLAN_OVERHEAD;

use super::mirror::Mirror;
use super::netlink::Netlink;
use super::vxlan::Vxlan;
use crate::lis::Way;
use crate::network::Change;
use crate::settings::Interface;

/// The underlay's MTU, while no peer has a route.
const ETHERNET_MTU: u32 = 1500;
/// To remove a device, make it, furnish it, set its MTU, and find it right.
const STEPS: usize = 5;
/// Between attempts to mend a device that the kernel has refused.
const RETRY: Duration = Duration::from_secs(3);

#[derive(Debug)]
pub struct Subnets {
    devices: Vec<Vxlan>,
    /// By underlay address, as last published.
    ways: BTreeMap<Ipv4Addr, Option<Way>>,
    /// Whether the settings have changed since then.
    is_new: bool,
    /// The last failure, and when to try again.
    failure: Option<(String, Instant)>,
}

impl Subnets {
    pub fn new(interfaces: &[Interface]) -> Self {
        let device = |it: &Interface| Some(Vxlan::new(&it.name, it.lis.as_ref()?));
        let devices: Vec<_> = interfaces.iter().filter_map(device).collect();
        let peers = devices.iter().flat_map(|device| &device.settings.peers);
        Self {
            ways: peers.map(|peer| (*peer, None)).collect(),
            devices,
            is_new: false,
            failure: None,
        }
    }

    /// Takes other interfaces, removes the devices that they lack, and says whether any differs.
    /// If so, every way is published again.
    pub fn set_interfaces(&mut self, interfaces: &[Interface], netlink: &mut Netlink) -> bool {
        let new = Self::new(interfaces);
        if new.devices == self.devices {
            return false;
        }
        let mut old = std::mem::replace(self, new);
        old.devices.retain(|old| self.devices.iter().all(|new| new.name != old.name));
        old.remove(netlink);
        self.is_new = true;
        true
    }

    /// Refuses a name that is taken by a device of somebody else's.
    pub fn check(&self) -> io::Result<()> {
        let mut netlink = Netlink::open()?;
        self.devices.iter().try_for_each(|it| it.find_ours(&mut netlink).map(drop).map_err(of(it)))
    }

    pub fn is_empty(&self) -> bool {
        self.devices.is_empty()
    }

    /// Catches up with the kernel's routes and neighbours, and says how. A route into one of the
    /// subnets would have a tunnel carry itself, and counts as none.
    pub fn update(&mut self, mirror: &Mirror) -> Vec<Change> {
        let is_underlay = |way: &Way| self.devices.iter().all(|it| it.name != way.device);
        let (mut changes, is_new) = (Vec::new(), std::mem::take(&mut self.is_new));
        for (peer, old) in &mut self.ways {
            let new = mirror.way(*peer).filter(is_underlay);
            if new != *old || is_new {
                changes.push(Change::Underlay(*peer, new.clone()));
                *old = new;
            }
        }
        changes
    }

    /// The neighbours to keep resolved, by device.
    pub fn next_hops(&self) -> BTreeSet<(u32, Ipv4Addr)> {
        self.ways.values().flatten().map(|way| (way.ifindex, way.next_hop)).collect()
    }

    /// Makes, adopts or mends every device that it can, and returns the first failure.
    pub fn mend(&self, mirror: &Mirror, netlink: &mut Netlink) -> io::Result<()> {
        let mend = |it| self.mend_one(it, mirror, netlink).map_err(of(it));
        Vec::from_iter(self.devices.iter().map(mend)).into_iter().collect()
    }

    fn mend_one(&self, device: &Vxlan, mirror: &Mirror, netlink: &mut Netlink) -> io::Result<()> {
        let ways = device.settings.peers.iter().filter_map(|peer| mirror.way(*peer));
        let least = ways.filter(|way| way.device != device.name).map(|way| way.mtu).min();
        let present = mirror.named(&device.name).map(|(_, link)| link.mtu);
        let mtu = (device.settings.mtu)
            .or(least.map(|mtu| mtu.min(u16::MAX.into()).saturating_sub(VXLAN_OVERHEAD)))
            .or(present)
            .unwrap_or(ETHERNET_MTU - VXLAN_OVERHEAD);
        if mirror.named(&device.name).is_some_and(|(_, link)| device.is_ready(link, mtu)) {
            return Ok(());
        }
        // The mirror lags behind our own requests, so each step begins with a question.
        for _ in 0..STEPS {
            if !device.mend(netlink, mtu)? {
                break;
            }
        }
        Ok(())
    }

    /// The same once the router runs, when a failure is no reason to stop it.
    pub fn maintain(&mut self, mirror: &Mirror, netlink: &mut Netlink) {
        if self.failure.as_ref().is_none_or(|(_, retry)| Instant::now() >= *retry) {
            let old = self.failure.take().map(|(problem, _)| problem);
            let new = self.mend(mirror, netlink).err().map(|error| error.to_string());
            if let Some(problem) = new.as_ref().filter(|_| new != old) {
                warn!("cannot set up the subnet {problem}");
            }
            self.failure = new.map(|problem| (problem, Instant::now() + RETRY));
        }
    }

    /// Removes the devices.
    pub fn remove(&self, netlink: &mut Netlink) {
        for device in &self.devices {
            if let Err(error) = device.remove(netlink) {
                warn!("cannot remove {}: {error}", device.name);
            }
        }
    }
}

fn of(device: &Vxlan) -> impl Fn(io::Error) -> io::Error {
    |error| io::Error::other(format!("{}: {error}", device.name))
}
