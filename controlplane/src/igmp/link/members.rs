//! What a link's hosts, static joins and listeners want, taken together.

use std::net::Ipv4Addr;

use super::{Filter, Link, Membership};
use crate::{Time, status};

impl Link {
    pub fn filter(&self, group: Ipv4Addr) -> Option<Filter> {
        let reported = self.table.groups().get(&group).and_then(Membership::filter);
        let standing = self.static_joins.get(&group).into_iter().chain(self.listeners.get(&group));
        reported.into_iter().chain(standing.cloned()).reduce(Filter::union)
    }

    /// Whether a group is wanted without any report.
    fn is_standing(&self, group: &Ipv4Addr) -> bool {
        self.static_joins.contains_key(group) || self.listeners.contains_key(group)
    }

    pub fn groups(&self) -> impl Iterator<Item = Ipv4Addr> {
        let listened = self.listeners.keys().filter(|group| !self.static_joins.contains_key(group));
        let reported = self.table.groups().keys().filter(|group| !self.is_standing(group));
        self.static_joins.keys().chain(listened).chain(reported).copied()
    }

    /// One row for each group or, on a logical subnet, for each group of each host.
    pub fn members(&self, now: Time, interface: &str) -> Vec<status::Member> {
        let row = |group, filter: Option<Filter>, reported: Option<&Membership>| {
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
        let whole = |group| row(group, self.filter(group), self.table.groups().get(&group));
        match &self.peers {
            Some(peers) => peers
                .iter()
                .filter_map(|(_, group, it)| row(group, it.filter(), Some(it)))
                .collect(),
            None => self.groups().filter_map(whole).collect(),
        }
    }
}
