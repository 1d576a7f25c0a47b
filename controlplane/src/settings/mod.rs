//! The control plane's configuration, already checked and with every default filled in.

pub(crate) mod bfd;
pub(crate) mod bootstrap;
mod cbt;
pub(crate) mod igmp;
pub(crate) mod lis;
pub(crate) mod pim;

use std::path::PathBuf;

use ipnet::Ipv4Net;
use pith_ipc::PortId;

pub use self::cbt::{Cbt, CbtTimers, Core, Origination, OriginationKind, Version};

/// All that the control plane is told.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// Where the sockets and locks are.
    pub run_dir: PathBuf,
    /// The interfaces, indexed by [`PortId`].
    pub interfaces: Vec<Interface>,
    /// IGMP.
    pub igmp: igmp::Settings,
    /// CBT.
    pub cbt: Cbt,
    /// PIM.
    pub pim: pim::Settings,
    /// The routes that no protocol decides.
    pub static_routes: Vec<StaticRoute>,
    /// The kernel's number for a routing table that trees follow in preference to the main one.
    pub multicast_table: Option<u32>,
    /// The most entries that the forwarding cache holds.
    pub max_groups: usize,
}

impl Settings {
    /// The most groups of all ports together.
    pub fn capacity(&self) -> usize {
        pith_ipc::capacity(self.max_groups)
    }

    /// Whether some interface has this protocol.
    pub fn speaks(&self, protocol: Routing) -> bool {
        self.interfaces.iter().any(|interface| interface.protocol == protocol)
    }

    /// Whether this is a border router: one with both CBT and PIM interfaces.
    pub fn is_border(&self) -> bool {
        self.speaks(Routing::Cbt) && self.speaks(Routing::Pim)
    }
}

/// One interface.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    /// The device's name.
    pub name: String,
    /// What it speaks to other routers.
    pub protocol: Routing,
    /// Its claim to be the DR: 1 is the best, 255 the default.
    pub hello_preference: u8,
    /// Its claim to be PIM's DR: the highest wins.
    pub dr_priority: u32,
    /// False treats the link as having no multicast, whatever the device says.
    pub multicast: bool,
    /// Its own IGMP settings.
    pub igmp: igmp::Interface,
    /// BFD, if the routers on it are to be watched.
    pub bfd: Option<bfd::Settings>,
    /// Its peers, if it is a logical subnet.
    pub lis: Option<lis::Settings>,
}

impl Interface {
    /// A CBT interface with every default.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            protocol: Routing::Cbt,
            hello_preference: u8::MAX,
            dr_priority: 1,
            multicast: true,
            igmp: igmp::Interface::default(),
            bfd: None,
            lis: None,
        }
    }

    /// What holds the place of an interface that a reload has removed, so that the others keep
    /// their numbers. It never has a device.
    pub fn vacant() -> Self {
        Self { protocol: Routing::None, ..Self::new("") }
    }

    /// Whether this is [`Self::vacant`].
    pub fn is_vacant(&self) -> bool {
        self.name.is_empty()
    }
}

/// The routing protocol of an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Routing {
    /// Core Based Trees.
    Cbt,
    /// PIM-SM and SSM.
    Pim,
    /// None: the port has hosts only.
    None,
}

/// Traffic that is forwarded whether or not anyone asks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StaticRoute {
    /// The groups.
    pub group: Ipv4Net,
    /// The senders; `0.0.0.0/0` is any.
    pub source: Ipv4Net,
    /// Where it is accepted.
    pub from: PortId,
    /// Where it goes.
    pub to: Vec<PortId>,
}
