//! The programs between the kernel's stack and pith, and what XDP knows of VLANs and VXLAN peers.

use std::collections::HashMap as Wanted;
use std::net::Ipv4Addr;

use aya::Pod;
use aya::maps::{HashMap, MapData};
use aya::programs::tc::{SchedClassifierLink, TcAttachOptions};
use aya::programs::{LinkOrder, SchedClassifier, TcAttachType};

use crate::{Error, Role, Steering, program};

/// A program for a device's traffic-control hooks, which need Linux 6.6.
#[derive(Clone, Copy, Debug)]
pub enum Hook {
    /// On a port: takes the multicast of this machine's programs, and tags for a VLAN of pith's own.
    Sent,
    /// On a trunk: gives tagged frames to their VLANs.
    Tagged,
    /// On the conduit: has the kernel receive a worker's frames on their ports.
    Deliver,
}

impl Hook {
    pub(crate) const ALL: [Self; 3] = [Self::Sent, Self::Tagged, Self::Deliver];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Sent => "pith_sent",
            Self::Tagged => "pith_tagged",
            Self::Deliver => "pith_deliver",
        }
    }
}

/// A [`Hook`] on one device. Dropping this takes it off.
#[derive(Debug)]
pub struct Hooked {
    _link: SchedClassifierLink,
}

impl Steering {
    /// Puts a program on a device, ahead of any others, which still run.
    pub fn hook(&mut self, hook: Hook, device: &str) -> Result<Hooked, Error> {
        let program = program::<SchedClassifier>(&mut self.object, hook.name())?;
        let side = match hook {
            Hook::Sent => TcAttachType::Egress,
            Hook::Tagged | Hook::Deliver => TcAttachType::Ingress,
        };
        let order = TcAttachOptions::TcxOrder(LinkOrder::first());
        let link = program.attach_with_options(device, side, order)?;
        Ok(Hooked { _link: program.take_link(link)? })
    }

    /// Names the tap to which the hooks send what is for the workers.
    pub fn set_conduit(&mut self, ifindex: u32) -> Result<(), Error> {
        Ok(self.conduit.set(0, ifindex, 0)?)
    }

    /// Replaces the VLANs: for a trunk's index and a tag, the index of the VLAN's own device.
    pub fn set_vlans(&mut self, all: impl Iterator<Item = (u32, u16, u32)>) -> Result<(), Error> {
        replace(&mut self.vlans, all.map(|(trunk, tag, own)| ([trunk, tag.into()], own)).collect())
    }

    /// Replaces the VXLAN peers: for a VNI and an underlay address, their subnet.
    pub fn set_peers(
        &mut self,
        all: impl Iterator<Item = (u32, Ipv4Addr, Role)>,
    ) -> Result<(), Error> {
        let mut wanted = Wanted::new();
        for (vni, remote, role) in all {
            wanted.insert([vni, u32::from_ne_bytes(remote.octets())], role.into());
            wanted.insert([vni | ANY_PEER, 0], role.into());
        }
        replace(&mut self.peers, wanted)
    }
}

/// Marks the key that says only that a VNI is ours.
const ANY_PEER: u32 = 1 << 24;

/// Gives a map new contents, with no moment at which a key that stays is missing.
fn replace<V: Pod + PartialEq>(
    map: &mut HashMap<MapData, [u32; 2], V>,
    mut wanted: Wanted<[u32; 2], V>,
) -> Result<(), Error> {
    for (key, value) in map.iter().collect::<Result<Vec<_>, _>>()? {
        match wanted.get(&key) {
            None => map.remove(&key)?,
            Some(new) if *new == value => _ = wanted.remove(&key),
            Some(_) => {}
        }
    }
    Ok(wanted.into_iter().try_for_each(|(key, value)| map.insert(key, value, 0))?)
}
