//! What each host on a logical subnet wants (RFC 2337, 4.1).
//!
//! Every host has a [`Table`] of its own, beside the link's. Nobody else can want what it gives
//! up, so its leave takes effect at once.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use pith_ipc::PortId;

use super::membership::Membership;
use super::table::Table;
use super::{Event, Filter, Output, Subject};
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

    /// A host's table, which may be empty.
    pub fn table(&self, host: Ipv4Addr) -> &Table {
        static EMPTY: Table = Table::EMPTY;
        self.tables.get(&host).unwrap_or(&EMPTY)
    }

    /// Whether a subnet that may have `most` hosts can have this one.
    pub fn has_room_for(&self, host: Ipv4Addr, most: usize) -> bool {
        self.tables.len() < most || self.tables.contains_key(&host)
    }

    pub fn filter(&self, host: Ipv4Addr, group: Ipv4Addr) -> Option<Filter> {
        Some(self.table(host).gist(group)?.filter)
    }

    pub fn tables(&self) -> impl Iterator<Item = &Table> {
        self.tables.values()
    }

    /// Every membership, with its host and group.
    pub fn iter(&self) -> impl Iterator<Item = (Neighbor, Ipv4Addr, &Membership)> {
        self.tables.iter().flat_map(|(&address, table)| {
            let host = Neighbor { port: self.port, address };
            table.groups().iter().map(move |(group, membership)| (host, *group, &**membership))
        })
    }

    /// Changes a membership, and announces it if that changes what is forwarded.
    pub fn update(
        &mut self,
        (host, group): (Ipv4Addr, Ipv4Addr),
        out: &mut Output,
        change: impl FnOnce(&mut Membership),
    ) {
        let table = self.tables.entry(host).or_default();
        let before = table.gist(group);
        table.update(group, change);
        let after = table.gist(group);
        if table.groups().is_empty() {
            self.tables.remove(&host);
        }
        if after != before {
            out.changed.mark(Subject::Membership { port: self.port, host: Some(host), group });
        }
        if after.map(|it| it.filter) != before.map(|it| it.filter) {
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
