//! The ports that settings ask for, and how they differ from those that there are.
//!
//! A port is known by its name and its kind. One that stays keeps its number, wherever the settings
//! list it; one whose kind changes is removed and added again.

use ipnet::Ipv4Net;
use pith_ipc::MAX_PORTS;

use super::kernel::link;
use crate::Settings;

/// The underlays that may be open beyond one for each subnet.
const SPARE_UNDERLAYS: usize = 2;
/// The fewest places that are kept for ports to come.
const SPARE_PLACES: usize = 64;

/// What a port is made of.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    /// A device with queues.
    #[default]
    Wire,
    /// The kernel's vxlan device for a logical subnet.
    Subnet,
    /// A VLAN whose device is the kernel's.
    KernelVlan { parent: String, tag: u16 },
    /// A VLAN whose device is ours to make.
    OwnVlan { parent: String, tag: u16, address: Option<Ipv4Net> },
}

impl Kind {
    /// A VLAN's parent and tag.
    pub fn vlan(&self) -> Option<(&str, u16)> {
        match self {
            Self::KernelVlan { parent, tag } | Self::OwnVlan { parent, tag, .. } => {
                Some((parent, *tag))
            }
            Self::Wire | Self::Subnet => None,
        }
    }
}

/// What a port is. With no name, its place is vacant.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Member {
    pub name: String,
    pub kind: Kind,
    /// Whether it is no configured interface, and only carries other ports.
    pub helper: bool,
}

impl Member {
    pub fn helper(name: &str) -> Self {
        Self { name: name.into(), kind: Kind::Wire, helper: true }
    }

    pub fn is_vacant(&self) -> bool {
        self.name.is_empty()
    }

    /// Whether it needs sockets, and so frames.
    pub fn is_wire(&self) -> bool {
        self.kind == Kind::Wire && !self.is_vacant()
    }

    pub fn is_same_port(&self, other: &Self) -> bool {
        self.name == other.name && self.kind == other.kind
    }
}

/// The configured ports in their order, and then the trunks that are none of them.
///
/// A VLAN of the kernel's whose device is away for the moment stays what it is in `present`.
pub fn members(settings: &Settings, present: &[&Member]) -> Vec<Member> {
    let member = |(index, name): (usize, &String)| {
        let given = settings.vlans.iter().find(|vlan| vlan.port.index() == index);
        let kind = match (given.cloned(), link::vlan(name)) {
            _ if settings.subnets.iter().any(|port| port.index() == index) => Kind::Subnet,
            (Some(it), None) => {
                Kind::OwnVlan { parent: it.parent, tag: it.tag, address: it.address }
            }
            (Some(it), Some(_)) => Kind::KernelVlan { parent: it.parent, tag: it.tag },
            (None, Some((parent, tag))) => Kind::KernelVlan { parent, tag },
            (None, None) => {
                let known = present.iter().find(|it| it.name == *name).map(|it| it.kind.clone());
                let is_away =
                    |kind: &Kind| matches!(kind, Kind::KernelVlan { .. }) && !link::exists(name);
                known.filter(is_away).unwrap_or_default()
            }
        };
        Member { name: name.clone(), kind, helper: false }
    };
    let mut all: Vec<_> = settings.interfaces.iter().enumerate().map(member).collect();
    for index in 0..all.len() {
        if let Some((parent, _)) = all[index].kind.vlan()
            && all.iter().all(|member| member.name != parent)
        {
            all.push(Member::helper(parent));
        }
    }
    all
}

/// The most devices that are opened only because they lead to VXLAN peers.
pub fn underlays(settings: &Settings) -> usize {
    if settings.subnets.is_empty() { 0 } else { settings.subnets.len() + SPARE_UNDERLAYS }
}

/// The port numbers that a data plane has for life, if it starts with this many ports.
pub fn places(ports: usize) -> usize {
    MAX_PORTS.min(ports + ports.max(SPARE_PLACES))
}

/// What makes one roster into another.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Difference {
    /// The places to vacate.
    pub removed: Vec<usize>,
    /// The places whose ports become helpers, or cease to be.
    pub recast: Vec<usize>,
    pub added: Vec<Member>,
}

impl Difference {
    pub fn between(present: &[&Member], wanted: &[Member]) -> Self {
        let mut difference = Self::default();
        for (index, old) in present.iter().enumerate().filter(|(_, it)| !it.is_vacant()) {
            match wanted.iter().find(|new| new.is_same_port(old)) {
                None => difference.removed.push(index),
                Some(new) if new.helper != old.helper => difference.recast.push(index),
                Some(_) => {}
            }
        }
        let is_new = |new: &&Member| !present.iter().any(|old| old.is_same_port(new));
        difference.added = wanted.iter().filter(is_new).cloned().collect();
        difference
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}
