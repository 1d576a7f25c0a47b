//! The ports without sockets, which are VLANs and logical subnets, and the helpers that carry them.
//!
//! A trunk or an underlay device that is no configured interface is opened as a helper: a port
//! numbered after the configured ones, on which only tagged frames and VXLAN are ours. Trunks are
//! known at the start. Underlays follow the kernel's routes, so a few places are kept for them.

use std::io;
use std::time::Instant;

use pith_ebpf::{Hook, Hooked};
use pith_ipc::{MAX_PORTS, Mac, PortId, Update};

use super::device::Device;
use super::kernel_vlan::{self, device_name};
use super::port::Port;
use super::ports::Ports;
use super::tap::Tap;
use crate::cache::{Links, Medium};
use crate::conduit::{Conduit, Reader};
use crate::{Error, Settings};

/// The places for underlays beyond one for each subnet.
const SPARE_UNDERLAYS: usize = 2;
/// The frames from this machine's programs that may wait for a worker.
const CONDUIT_QUEUE: i32 = 8192;

/// Every port, closed: the configured ones, then the helpers.
pub fn plan(settings: &Settings) -> Result<Vec<Port>, Error> {
    let names = (0..).map(PortId).zip(&settings.interfaces);
    let mut all: Vec<_> = names.map(|(id, name)| Port::new(id, name.clone())).collect();
    let helper = |place, name| Port::new(PortId(place as u16), name).into_helper();
    for index in 0..all.len() {
        let given = settings.vlans.iter().find(|vlan| vlan.port.index() == index);
        let real = kernel_vlan::find(&all[index].name);
        let wanted = given.map(|vlan| (vlan.parent.clone(), vlan.tag)).or(real.clone());
        if settings.subnets.contains(&all[index].id) {
            all[index].medium = Medium::Subnet;
        } else if let Some((parent, tag)) = wanted {
            let trunk = all.iter().position(|port| port.name == parent).unwrap_or_else(|| {
                all.push(helper(all.len(), parent));
                all.len() - 1
            });
            all[index].medium = Medium::Vlan { trunk: all[trunk].id, tag };
            all[index].own = given.filter(|_| real.is_none()).cloned();
        }
    }
    if all.len() > MAX_PORTS {
        let cause = io::Error::other(format!("with the interfaces they are over {MAX_PORTS}"));
        return Err(Error::System("open the trunks", cause));
    }
    if !settings.subnets.is_empty() {
        let end = MAX_PORTS.min(all.len() + settings.subnets.len() + SPARE_UNDERLAYS);
        all.extend((all.len()..end).map(|place| helper(place, String::new())));
    }
    Ok(all)
}

/// The conduit and all that serves it. Dropping this removes the device.
pub struct OpenConduit {
    _reader: Reader,
    _hook: Hooked,
}

impl Ports {
    /// Joins this machine's programs to the workers.
    pub fn open_conduit(&mut self) -> Result<OpenConduit, Box<dyn std::error::Error>> {
        let tap = Tap::create("pith%d").map_err(|error| format!("cannot make a tap: {error}"))?;
        let hook = self.steering.hook(Hook::Deliver, &tap.name).map_err(no_hook)?;
        tap.set_queue_length(CONDUIT_QUEUE)?;
        // So that it has no address and sends nothing. A kernel may have no IPv6.
        let _ = std::fs::write(format!("/proc/sys/net/ipv6/conf/{}/disable_ipv6", tap.name), "1");
        tap.set_up()?;
        let conduit = Conduit(tap.file);
        for worker in &self.workers {
            let conduit = conduit.clone();
            worker.call(move |worker| worker.set_conduit(conduit))?;
        }
        let reader = Reader::spawn(conduit, self.workers[0].mailbox.clone())?;
        self.steering.set_conduit(self.devices.find(&tap.name)?.ifindex)?;
        self.hooking = true;
        Ok(OpenConduit { _reader: reader, _hook: hook })
    }

    /// Puts on a port's device the hooks that it needs, unless it has them.
    pub(super) fn hook(&mut self, index: usize) -> Result<(), String> {
        let is_trunk = self.vlans_of(self.all[index].id).next().is_some();
        let port = &mut self.all[index];
        if self.hooking && port.hooks.is_empty() {
            let wanted = [(!port.helper).then_some(Hook::Sent), is_trunk.then_some(Hook::Tagged)];
            let hooks = wanted.into_iter().flatten().map(|it| self.steering.hook(it, &port.name));
            port.hooks = hooks.collect::<Result<_, _>>().map_err(no_hook)?;
        }
        Ok(())
    }

    pub(super) fn vlans_of(&self, id: PortId) -> impl Iterator<Item = &Port> {
        let rides =
            move |port: &&Port| matches!(port.medium, Medium::Vlan { trunk, .. } if trunk == id);
        self.all.iter().filter(rides)
    }

    /// Follows the device of a VLAN or a subnet.
    pub(super) fn look_at_logical(&mut self, index: usize) -> Result<(), String> {
        let found = match self.all[index].medium {
            Medium::Vlan { trunk, tag } => self.find_vlan(index, trunk.index(), tag),
            _ => self.devices.find(&self.all[index].name),
        };
        let port = &mut self.all[index];
        let old = std::mem::replace(&mut port.logical, found.as_ref().ok().copied());
        if let Some(old) = old.filter(|old| Some(old.ifindex) != port.logical.map(|it| it.ifindex))
        {
            port.hooks.clear();
            self.steering.remove_port(old.ifindex);
        }
        let cannot_steer = |error| format!("cannot steer the device: {error}");
        self.tell_program(index).map_err(cannot_steer)?;
        self.tell_vlans().map_err(cannot_steer)?;
        found?;
        self.hook(index)?;
        match &self.all[index].tap {
            // Only now, or the kernel's first ARP requests would be lost.
            Some(tap) if old.is_none() => tap.set_up().map_err(|error| error.to_string()),
            _ => Ok(()),
        }
    }

    /// Tells the program of every VLAN that has a device and a trunk, if they have changed.
    fn tell_vlans(&mut self) -> Result<(), pith_ebpf::Error> {
        let vlan = |port: &Port| {
            let Medium::Vlan { trunk, tag } = port.medium else { return None };
            Some((self.serving(trunk.index())?.ifindex, tag, port.logical?.ifindex))
        };
        let vlans: Vec<_> = self.all.iter().filter_map(vlan).collect();
        if vlans != self.vlans {
            self.steering.set_vlans(vlans.iter().copied())?;
            self.vlans = vlans;
        }
        Ok(())
    }

    fn find_vlan(&mut self, index: usize, trunk: usize, tag: u16) -> Result<Device, String> {
        let Port { name: parent, problem, medium, .. } = &self.all[trunk];
        let (parent, name) = (parent.clone(), self.all[index].name.clone());
        let Some(under) = self.serving(trunk) else {
            let problem = problem.as_deref().filter(|_| *medium == Medium::Wire);
            let problem = format!("{parent}: {}", problem.unwrap_or("it cannot be a trunk"));
            // Its routes stay, as they would on a VLAN whose trunk is down.
            self.all[index].tap.iter().for_each(|tap| _ = tap.set_carrier(false));
            return Err(problem);
        };
        if self.devices.strips_vlan_tags(&parent) {
            return Err(format!("{parent} strips VLAN tags: run `ethtool -K {parent} rxvlan off`"));
        }
        if self.all[index].own.is_some() {
            if !self.hooking {
                return Err("a VLAN of pith's own needs Linux 6.6 and /dev/net/tun".into());
            }
            self.provide(index, under).map_err(|error| match error.raw_os_error() {
                Some(libc::EBUSY) => "another device has this name".to_owned(),
                _ => format!("cannot make the device: {error}"),
            })?;
        } else if kernel_vlan::find(&name) != Some((parent.clone(), tag)) {
            self.devices.find(&name)?;
            return Err(format!("the device is not VLAN {tag} of {parent}"));
        }
        self.devices.find(&name)
    }

    /// Makes a VLAN's device if it has none, and has it follow its trunk.
    fn provide(&mut self, index: usize, trunk: Device) -> io::Result<()> {
        let Port { name, tap, own, logical, hooks, .. } = &mut self.all[index];
        let present = self.devices.find(name).ok();
        let tap = match tap {
            Some(tap) if present.is_some() => tap,
            _ => {
                let new = Tap::create(name)?;
                new.set_mtu(trunk.mtu)?;
                own.iter().filter_map(|own| own.address).try_for_each(|it| new.set_address(it))?;
                logical.take().inspect(|old| self.steering.remove_port(old.ifindex));
                hooks.clear();
                tap.insert(new)
            }
        };
        if present.is_none_or(|own| own.mac != trunk.mac) {
            tap.set_mac(trunk.mac)?;
        }
        if present.is_some_and(|own| own.mtu > trunk.mtu) {
            tap.set_mtu(trunk.mtu)?;
        }
        tap.set_carrier(trunk.running)
    }

    /// Tells the program who the peers are, and finds a port for each device that leads to one.
    pub fn follow_peers(&mut self, links: &Links) -> Result<(), Error> {
        let mut peers: Vec<_> =
            links.vxlan_peers().map(|it| (*it, self.all[it.port.index()].pim)).collect();
        peers.sort_unstable_by_key(|(peer, _)| (peer.vni, peer.remote));
        if peers == self.peers {
            return Ok(());
        }
        let roles: Vec<_> =
            peers.iter().map(|(it, _)| (it.vni, it.remote, self.role(it.port.index()))).collect();
        if let Err(error) = self.steering.set_peers(roles.into_iter()) {
            log::error!("cannot steer {} VXLAN peers: {error}", peers.len());
        }
        let mut wanted: Vec<_> = peers.iter().filter_map(|(peer, _)| peer.underlay).collect();
        wanted.sort_unstable();
        wanted.dedup();
        self.peers = peers;
        let wanted: Vec<_> = wanted.into_iter().filter_map(device_name).collect();
        wanted.iter().try_for_each(|name| self.adopt(name, &wanted))
    }

    /// Makes a device a helper unless it is a port. One that is no longer `wanted` keeps its place
    /// until that is needed, since its route may come back.
    fn adopt(&mut self, name: &str, wanted: &[String]) -> Result<(), Error> {
        if self.all.iter().any(|port| port.name == name) {
            return Ok(());
        }
        let is_idle = |port: &Port| {
            port.helper && !wanted.contains(&port.name) && self.vlans_of(port.id).next().is_none()
        };
        let vacant = self.all.iter().position(|port| port.name.is_empty());
        let Some(index) = vacant.or_else(|| self.all.iter().position(is_idle)) else {
            log::error!(
                "{name} leads to a VXLAN peer, as do too many others: make it an [[interface]]"
            );
            return Ok(());
        };
        self.close(index)?;
        (self.all[index].name, self.all[index].due) = (name.to_owned(), Instant::now());
        self.all[index].problem = Some("not opened yet".into());
        Ok(())
    }

    /// What the control plane would say of the helpers, where `links` has something else.
    pub fn helper_updates(&self, links: &Links) -> Vec<Update> {
        let update = |port: &Port| {
            let state = self.serving(port.id.index()).map(|device| pith_ipc::Port {
                ifindex: device.ifindex,
                up: true,
                mac: Mac(device.mac),
                mtu: device.mtu,
                subnets: Vec::new(),
                designated: false,
                pim: false,
            });
            (links.port(port.id) != state.as_ref()).then_some(Update::Port(port.id, state))
        };
        self.all.iter().rev().take_while(|port| port.helper).filter_map(update).collect()
    }
}

fn no_hook(error: pith_ebpf::Error) -> String {
    let cause = error.cause().map_or(error.to_string(), io::Error::to_string);
    format!("cannot attach a traffic-control program, which needs Linux 6.6: {cause}")
}
