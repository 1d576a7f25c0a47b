//! The ports without sockets, which are VLANs and logical subnets, and the helpers that carry them.
//!
//! A trunk or an underlay device that is no configured interface is opened as a helper: a port on
//! which only tagged frames and VXLAN are ours.

use std::io;

use ipnet::Ipv4Net;
use pith_ebpf::{Hook, Hooked};
use pith_ipc::{Mac, PortId, Update};

use super::kernel::device::Device;
use super::kernel::link;
use super::kernel::tap::Tap;
use super::port::Port;
use super::ports::Ports;
use super::roster::Kind;
use crate::cache::{Links, Medium};
use crate::packet::ETHERNET;
use crate::worker::LONGEST_FRAME;
use crate::worker::conduit::{Conduit, Reader};

/// The frames from this machine's programs that may wait for a worker.
const CONDUIT_QUEUE: i32 = 8192;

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
        // The kernel drops what is redirected to a device with a smaller MTU.
        tap.set_mtu((LONGEST_FRAME - ETHERNET) as u32)?;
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

    /// Leaves a port's device with the hooks that it needs.
    pub(super) fn hook(&mut self, index: usize) -> Result<(), String> {
        let is_trunk = self.vlans_of(self.all[index].id).next().is_some();
        let Port { member, hooks, .. } = &mut self.all[index];
        let wanted = [(Hook::Sent, !member.helper), (Hook::Tagged, is_trunk)];
        for (held, (hook, wanted)) in hooks.iter_mut().zip(wanted) {
            if !(wanted && self.hooking) {
                *held = None;
            } else if held.is_none() {
                *held = Some(self.steering.hook(hook, &member.name).map_err(no_hook)?);
            }
        }
        Ok(())
    }

    /// What carries a port, by the numbers that the ports have now.
    pub(super) fn medium_of(&self, index: usize) -> Medium {
        let kind = &self.all[index].member.kind;
        let tagged = kind.vlan().and_then(|(parent, tag)| {
            Some(Medium::Vlan { trunk: self.in_use().find(|it| it.member.name == parent)?.id, tag })
        });
        tagged.unwrap_or(if *kind == Kind::Subnet { Medium::Subnet } else { Medium::Wire })
    }

    pub(super) fn vlans_of(&self, id: PortId) -> impl Iterator<Item = &Port> {
        let rides =
            move |port: &&Port| matches!(port.medium, Medium::Vlan { trunk, .. } if trunk == id);
        self.all.iter().filter(rides)
    }

    /// The helpers that are no trunks.
    pub(super) fn open_underlays(&self) -> impl Iterator<Item = &Port> {
        self.in_use().filter(|port| port.member.helper && self.vlans_of(port.id).next().is_none())
    }

    /// For how many more frames must be kept, if there may be `most`.
    pub(super) fn underlays_to_come(&self, most: usize) -> u32 {
        most.saturating_sub(self.open_underlays().count()) as u32
    }

    /// Follows the device of a VLAN or a subnet.
    pub(super) fn look_at_logical(&mut self, index: usize) -> Result<(), String> {
        let found = match self.all[index].medium {
            Medium::Vlan { trunk, tag } => self.find_vlan(index, trunk.index(), tag),
            _ => self.devices.find(&self.all[index].member.name),
        };
        let port = &mut self.all[index];
        let old = std::mem::replace(&mut port.logical, found.as_ref().ok().copied());
        if let Some(old) = old.filter(|old| Some(old.ifindex) != port.logical.map(|it| it.ifindex))
        {
            port.hooks = Default::default();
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
    pub(super) fn tell_vlans(&mut self) -> Result<(), pith_ebpf::Error> {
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
        let Port { member, problem, medium, .. } = &self.all[trunk];
        let (parent, name) = (member.name.clone(), self.all[index].member.name.clone());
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
        if let Kind::OwnVlan { address, .. } = self.all[index].member.kind {
            if !self.hooking {
                return Err("a VLAN of pith's own needs Linux 6.6 and /dev/net/tun".into());
            }
            self.provide(index, under, address).map_err(|error| match error.raw_os_error() {
                Some(libc::EBUSY) => "another device has this name".to_owned(),
                _ => format!("cannot make the device: {error}"),
            })?;
        } else if link::vlan(&name) != Some((parent.clone(), tag)) {
            self.devices.find(&name)?;
            return Err(format!("the device is not VLAN {tag} of {parent}"));
        }
        self.devices.find(&name)
    }

    /// Makes a VLAN's device if it has none, and has it follow its trunk.
    fn provide(&mut self, index: usize, trunk: Device, address: Option<Ipv4Net>) -> io::Result<()> {
        let Port { member, tap, logical, hooks, .. } = &mut self.all[index];
        let name = &member.name;
        let present = self.devices.find(name).ok();
        let tap = match tap {
            Some(tap) if present.is_some() => tap,
            _ => {
                let new = Tap::create(name)?;
                new.set_mtu(trunk.mtu)?;
                address.into_iter().try_for_each(|it| new.set_address(it))?;
                logical.take().inspect(|old| self.steering.remove_port(old.ifindex));
                *hooks = Default::default();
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
        self.all.iter().filter(|port| port.member.helper).filter_map(update).collect()
    }
}

fn no_hook(error: pith_ebpf::Error) -> String {
    let cause = error.cause().map_or(error.to_string(), io::Error::to_string);
    format!("cannot attach a traffic-control program, which needs Linux 6.6: {cause}")
}
