//! Entries in the protocols' own terms.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use pith_ipc::{Entry, Key, LinkId, Meter, PortId};

use super::adjacencies::Hop;
use crate::network::{Link, Neighbor};

/// One of the cache's two sides. A datagram is looked up on that of the port by which it came.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Side {
    Cbt,
    Pim,
}

impl Side {
    pub fn key(self, group: Ipv4Net, source: Ipv4Net) -> Key {
        match self {
            Self::Cbt => Key::Flow { group, source },
            Self::Pim => Key::Pim { group, source },
        }
    }
}

/// A cache entry, as [`Entry`] describes it, with links named by address.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Forwarding {
    /// The links from which datagrams are taken.
    pub accept: BTreeSet<Link>,
    /// The links that get a copy.
    pub outputs: BTreeSet<Link>,
    /// What becomes of local senders on other ports.
    pub senders: Senders,
    /// The ports on which another router picks the local senders up.
    pub carried: BTreeSet<PortId>,
    /// Whether tunnelled datagrams are taken.
    pub decapsulate: bool,
    /// Whether the group's RP gets a copy.
    pub register: bool,
    /// A router that gets a copy through a tunnel.
    pub relay: Option<Ipv4Addr>,
    /// Whether every datagram is signalled.
    pub watch: bool,
    /// Where the datagrams are counted.
    pub meter: Option<Meter>,
    /// Whether sources on the CBT side are refused.
    pub border: bool,
    /// A port of `accept` whose datagrams get these outputs instead.
    pub switch: Option<(PortId, BTreeSet<Link>)>,
}

/// The fate of a local sender whose port is not on the tree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Senders {
    /// Dropped.
    #[default]
    Drop,
    /// Put on the tree.
    Forward,
    /// Encapsulated to this router.
    Tunnel(Ipv4Addr),
    /// Put on the tree, and registered with the group's RP.
    Register,
    /// Only registered, with this RP.
    RegisterTo(Ipv4Addr),
}

impl Forwarding {
    /// The outputs, and those of the switch.
    pub fn all_outputs(&mut self) -> impl Iterator<Item = &mut BTreeSet<Link>> {
        self.switch.iter_mut().map(|(_, outputs)| outputs).chain([&mut self.outputs])
    }

    /// The workers' form, in which `number` has given each peer and tunnel its number.
    pub(super) fn into_entry(self, mut number: impl FnMut(Hop) -> Option<LinkId>) -> Entry {
        let mut id = |link: &Link| match link.peer {
            Some(address) => number(Hop::Peer(Neighbor { port: link.port, address })),
            None => Some(link.port.into()),
        };
        let mut ids =
            |links: &BTreeSet<Link>| BTreeSet::from_iter(links.iter().filter_map(&mut id));
        let (accept, mut outputs) = (ids(&self.accept), ids(&self.outputs));
        let switch = self.switch.map(|(port, links)| (port.into(), Vec::from_iter(ids(&links))));
        outputs.extend(self.relay.and_then(|router| number(Hop::Tunnel(router))));
        outputs.extend(self.register.then_some(LinkId::REGISTER));
        let mut tunnel = |hop| number(hop).map(pith_ipc::Senders::Tunnel).unwrap_or_default();
        Entry {
            accept: accept.into_iter().collect(),
            outputs: outputs.into_iter().collect(),
            senders: match self.senders {
                Senders::Drop => pith_ipc::Senders::Drop,
                Senders::Forward => pith_ipc::Senders::Forward,
                Senders::Register => pith_ipc::Senders::Register,
                Senders::Tunnel(core) => tunnel(Hop::Tunnel(core)),
                Senders::RegisterTo(rp) => tunnel(Hop::Register(rp)),
            },
            carried: self.carried.into_iter().collect(),
            decapsulate: self.decapsulate,
            watch: self.watch,
            meter: self.meter,
            border: self.border,
            switch,
        }
    }
}
