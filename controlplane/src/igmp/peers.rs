//! What each host on a logical subnet wants (RFC 2337, 4.1).
//!
//! Every host has a [`Table`] of its own, beside the link's. Nobody else can want what it gives
//! up, so its leave takes effect at once.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use pith_ipc::PortId;

use super::membership::Membership;
use super::table::Table;
use super::{Event, Filter, Output};
use crate::Time;
use crate::network::Neighbor;

#[derive(Debug)]
pub struct Peers {
    port: PortId,
    /// None is empty.
    tables: BTreeMap<Ipv4Addr, Table>,
}

impl Peers {
    pub fn new(port: PortId) -> Self {
        Self { port, tables: BTreeMap::new() }
    }

    pub fn filter(&self, host: Ipv4Addr, group: Ipv4Addr) -> Option<Filter> {
        self.tables.get(&host)?.groups().get(&group)?.filter()
    }

    /// Every membership, with its host and group.
    pub fn iter(&self) -> impl Iterator<Item = (Neighbor, Ipv4Addr, &Membership)> {
        self.tables.iter().flat_map(|(&address, table)| {
            let host = Neighbor { port: self.port, address };
            table.groups().iter().map(move |(group, membership)| (host, *group, membership))
        })
    }

    /// Changes a membership, and announces it if that changes what is forwarded.
    pub fn update(
        &mut self,
        (host, group): (Ipv4Addr, Ipv4Addr),
        out: &mut Output,
        change: impl FnOnce(&mut Membership),
    ) {
        let (before, table) = (self.filter(host, group), self.tables.entry(host).or_default());
        table.update(group, change);
        if table.groups().is_empty() {
            self.tables.remove(&host);
        }
        if self.filter(host, group) != before {
            out.events.push_back(Event::Peer(Neighbor { port: self.port, address: host }, group));
        }
    }

    /// The earliest deadline, with its host and group.
    pub fn next(&self) -> Option<(Time, (Ipv4Addr, Ipv4Addr))> {
        let earliest = |(host, table): (&Ipv4Addr, &Table)| {
            table.next().map(|(deadline, group)| (deadline, (*host, group)))
        };
        self.tables.iter().filter_map(earliest).min()
    }
}
