//! All that the settings and the policy say about one port.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use pith_ipc::PortId;

use super::membership::Membership;
use super::table::Table;
use super::{Filter, Settings, Version};
use crate::network::Device;
use crate::policy::{Policy, PortPolicy};
use crate::settings::{self, Interface, Routing};

/// Each source can take a cache entry, so by default a port's get only this fraction of the cache,
const SOURCES_DIVISOR: usize = 4;
/// but at least this many.
const MIN_SOURCES: usize = 16;
/// How many hosts a logical subnet may have for each of its peers.
const HOSTS_PER_PEER: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rules {
    pub name: String,
    pub settings: Settings,
    pub version: Version,
    pub protocol: Routing,
    pub fast_leave: bool,
    pub static_joins: BTreeMap<Ipv4Addr, Filter>,
    pub policy: PortPolicy,
    /// Present on a logical subnet.
    pub max_hosts: Option<usize>,
    /// The most groups of all ports together.
    pub capacity: usize,
    max_groups: usize,
    max_sources: usize,
    /// Groups, sources and what others have `taken` must together leave the other ports some of the
    /// cache.
    max_entries: usize,
    /// Even a group in INCLUDE mode has an entry of its own, as it does on a CBT tree.
    is_on_tree: bool,
}

impl Rules {
    /// The rules of every interface that may run IGMP.
    pub fn all(settings: &settings::Settings, policy: &Policy) -> BTreeMap<PortId, Self> {
        let interfaces = (0..).map(PortId).zip(&settings.interfaces);
        let interfaces = interfaces.filter(|(_, it)| it.multicast && !it.is_vacant());
        interfaces.map(|(port, it)| (port, Self::new(settings, it, policy.port(port)))).collect()
    }

    fn new(settings: &settings::Settings, interface: &Interface, policy: &PortPolicy) -> Self {
        let mut static_joins = BTreeMap::new();
        for join in &interface.igmp.static_joins {
            let earlier = static_joins.remove(&join.group).into_iter();
            let filter = earlier.fold(Filter::joining(join.sources.clone()), Filter::union);
            static_joins.insert(join.group, filter);
        }
        let share = (settings.max_groups / SOURCES_DIVISOR).max(MIN_SOURCES);
        let max_groups = policy.limits.groups.unwrap_or(settings.max_groups);
        let max_sources = policy.limits.sources.unwrap_or(share);
        Self {
            name: interface.name.clone(),
            settings: settings.igmp,
            version: interface.igmp.version,
            // CBT elects no DR on a logical subnet, so its hosts are served as on a port of their
            // own.
            protocol: match interface.protocol {
                Routing::Cbt if interface.lis.is_some() => Routing::None,
                protocol => protocol,
            },
            fast_leave: interface.igmp.fast_leave,
            static_joins,
            policy: policy.clone(),
            max_hosts: interface.lis.as_ref().map(|it| it.peers.len().max(1) * HOSTS_PER_PEER),
            capacity: settings.capacity(),
            max_groups,
            max_sources,
            max_entries: settings.max_groups.max(max_groups).max(max_sources),
            is_on_tree: interface.protocol != Routing::Pim
                && (settings.speaks(Routing::Cbt) || !settings.speaks(Routing::Pim)),
        }
    }

    /// Whether no routing protocol runs on the port, which takes an address.
    pub fn is_hosts_only(&self, device: &Device) -> bool {
        self.protocol == Routing::None || device.address().is_none()
    }

    /// The most cache entries that a table's memberships can take.
    fn entries(&self, table: &Table) -> usize {
        table.source_count()
            + if self.is_on_tree { table.groups().len() } else { table.exclude_count() }
    }

    /// Whether the port's table, or one host's, can hold a group.
    pub fn has_room_for(&self, table: &Table, group: Ipv4Addr, taken: usize) -> bool {
        table.groups().contains_key(&group)
            || (table.groups().len() < self.max_groups
                && self.entries(table) + taken < self.max_entries)
    }

    /// How many sources a group may have in such a table, given what the others hold.
    pub fn source_limit(&self, table: &Table, group: Ipv4Addr, taken: usize) -> usize {
        let own = table.get(group).map_or(0, Membership::source_count);
        let sources = self.max_sources.saturating_sub(table.source_count() - own);
        let newcomer = usize::from(self.is_on_tree && !table.groups().contains_key(&group));
        let entries = self.max_entries.saturating_sub(self.entries(table) + newcomer + taken - own);
        self.settings.max_sources.min(sources).min(entries)
    }
}
