//! What IGMP says of itself to `pith show` and `pith explain`.

use std::net::Ipv4Addr;
use std::ops::Bound::{self, Excluded, Included, Unbounded};

use pith_ipc::PortId;

use super::link::Link;
use super::membership::Membership;
use super::table::Table;
use super::{Counter, Filter, Igmp};
use crate::{Time, status};

impl Igmp {
    /// The memberships of the port called `name`, in the order of their groups.
    pub fn members(&self, now: Time, port: PortId, name: &str) -> Vec<status::Member> {
        self.members_from(now, port, name, Ipv4Addr::UNSPECIFIED).collect()
    }

    /// The same, from the group `from` on. A logical subnet has a row for each host of a group.
    pub fn members_from(
        &self,
        now: Time,
        port: PortId,
        name: &str,
        from: Ipv4Addr,
    ) -> impl Iterator<Item = status::Member> {
        self.links.get(&port).into_iter().flat_map(move |link| {
            let next = |group: &Ipv4Addr| link.first_group(Excluded(*group));
            let groups = std::iter::successors(link.first_group(Included(from)), next);
            groups.flat_map(move |group| link.rows(now, name, group))
        })
    }

    /// The joins of a group that were refused lately: where, whose, why and when.
    pub fn refusals(
        &self,
        group: Ipv4Addr,
    ) -> impl Iterator<Item = (PortId, Ipv4Addr, Counter, Time)> {
        self.links.iter().flat_map(move |(port, link)| {
            link.refusals.of(group).map(|it| (*port, it.host, it.reason, it.at))
        })
    }
}

impl Link {
    /// The first group that has a row.
    fn first_group(&self, from: Bound<Ipv4Addr>) -> Option<Ipv4Addr> {
        let first = |table: &Table| table.groups().range((from, Unbounded)).next().map(|it| *it.0);
        if let Some(peers) = &self.peers {
            return peers.tables().filter_map(first).min();
        }
        let standing = [&self.rules.static_joins, &self.listeners].into_iter();
        let standing = standing.filter_map(|groups| groups.range((from, Unbounded)).next());
        standing.map(|(group, _)| *group).chain(first(&self.table)).min()
    }

    fn rows(&self, now: Time, interface: &str, group: Ipv4Addr) -> Vec<status::Member> {
        let row = |filter: Option<Filter>, reported: Option<&Membership>| {
            let (mode, sources) = match filter? {
                Filter::Include(sources) => ("include", sources),
                Filter::Exclude(sources) => ("exclude", sources),
            };
            let expiring = reported.filter(|_| !self.is_standing(&group));
            let expiry = expiring.and_then(|membership| membership.timers().max());
            let program = self.device.address().filter(|_| self.listeners.contains_key(&group));
            Some(status::Member {
                interface: interface.into(),
                group,
                version: self.compatibility(now, group) as u8,
                mode: mode.into(),
                sources,
                reporter: reported.map(|membership| membership.reporter).or(program),
                expires_in: expiry.map(|expiry| (expiry - now).as_secs_f64()),
            })
        };
        match &self.peers {
            Some(peers) => {
                let hosts = peers.tables().filter_map(|table| table.get(group));
                hosts.filter_map(|it| row(it.filter(), Some(it))).collect()
            }
            None => Vec::from_iter(row(self.filter(group), self.table.get(group))),
        }
    }
}
