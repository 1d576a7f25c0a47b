//! What a link's hosts, static joins and listeners want, taken together.

use std::net::Ipv4Addr;

use super::{Filter, Link, Membership};

impl Link {
    pub fn filter(&self, group: Ipv4Addr) -> Option<Filter> {
        let reported = self.table.get(group).and_then(Membership::filter);
        let standing =
            self.rules.static_joins.get(&group).into_iter().chain(self.listeners.get(&group));
        reported.into_iter().chain(standing.cloned()).reduce(Filter::union)
    }

    /// Whether a group is wanted without any report.
    pub fn is_standing(&self, group: &Ipv4Addr) -> bool {
        self.rules.static_joins.contains_key(group) || self.listeners.contains_key(group)
    }

    pub fn groups(&self) -> impl Iterator<Item = Ipv4Addr> {
        let listened =
            self.listeners.keys().filter(|group| !self.rules.static_joins.contains_key(group));
        let reported = self.table.groups().keys().filter(|group| !self.is_standing(group));
        self.rules.static_joins.keys().chain(listened).chain(reported).copied()
    }

    /// The group of every membership that was reported, with its host if it is one host's own.
    pub fn memberships(&self) -> Vec<(Option<Ipv4Addr>, Ipv4Addr)> {
        let hosts = self.peers.iter().flat_map(|peers| peers.iter());
        let hosts = hosts.map(|(host, group, _)| (Some(host.address), group));
        self.table.groups().keys().map(|group| (None, *group)).chain(hosts).collect()
    }
}
