//! CBT's part of `pith show`.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use pith_ipc::PortId;

use super::lineage::Lineage;
use super::settle::Route;
use super::tree::{Child, Origin, Standing, Tree, Uplink};
use super::{Cbt, Context};
use crate::network::{Link, Neighbor};
use crate::scope::{ANY, Groups};
use crate::settings::Interface;
use crate::{Time, status};

impl Cbt {
    /// The states of each tree that follows `after`. What we only overhear is not a state of ours.
    pub fn groups(
        &self,
        interfaces: &[Interface],
        after: Option<Groups>,
    ) -> impl Iterator<Item = (Groups, Vec<status::Group>)> {
        self.forest.iter(after).map(move |(groups, _)| (groups, self.states_of(interfaces, groups)))
    }

    /// The states of exactly these groups.
    pub(crate) fn states_of(&self, interfaces: &[Interface], groups: Groups) -> Vec<status::Group> {
        let Some(tree) = self.forest.get(groups) else { return Vec::new() };
        let children = tree.children.iter().filter(|child| child.standing != Standing::Idle);
        let uplinks = tree.uplinks.iter().map(|uplink| uplink.source);
        let sources: BTreeSet<Ipv4Net> = children.map(|it| it.source).chain(uplinks).collect();
        sources.into_iter().map(|source| self.group(interfaces, groups, tree, source)).collect()
    }

    /// Whether a join for these groups has had to be sent again.
    pub(crate) fn join_unanswered(&self, groups: Groups) -> bool {
        let uplinks = self.forest.get(groups).into_iter().flat_map(|tree| &tree.uplinks);
        uplinks.filter_map(Uplink::joining).any(|join| {
            join.sent.is_some_and(|(sent, _)| sent >= join.began + self.timers.rtx_interval)
        })
    }

    fn group(
        &self,
        interfaces: &[Interface],
        groups: Groups,
        tree: &Tree,
        source: Ipv4Net,
    ) -> status::Group {
        let lineage = Lineage::new(&self.forest, groups, tree);
        let name = |port: PortId| Some(interfaces.get(port.index())?.name.clone());
        let names = |links: &BTreeSet<Link>| -> Vec<String> {
            links
                .iter()
                .map(|link| link.port)
                .collect::<BTreeSet<_>>()
                .into_iter()
                .filter_map(name)
                .collect()
        };
        let applies = |child: &Child| child.source.contains(&source);
        let routers =
            lineage.links(|_, child| child.is_router() && child.is_branch() && applies(child));
        let members = lineage
            .links(|_, child| child.origin == Origin::Members && child.standing != Standing::Idle);
        let (accept, outputs) = self.branches(&lineage, source, &[]);
        // Where we only keep another router serving our members, that one is our parent.
        let uplinks = || {
            lineage
                .uplinks()
                .map(|(_, uplink)| uplink)
                .filter(|uplink| uplink.source.contains(&source))
        };
        let uplink =
            uplinks().max_by_key(|uplink| (Some(uplink.link) == tree.parent, uplink.is_anchor()));
        let state = match uplink {
            _ if tree.root => "core",
            Some(uplink) if uplink.is_anchor() => "on-tree",
            Some(_) => "joining",
            None if tree.core.is_none() => "no-core",
            None => "no-route",
        };
        status::Group {
            group: status::prefix(groups.range().unwrap_or(Ipv4Addr::UNSPECIFIED.into())),
            source: (source != ANY).then(|| status::prefix(source)),
            kind: match groups {
                Groups::Core(_) => "(*,Core)",
                Groups::Range(_) if source == ANY => "(*,G)",
                Groups::Range(_) => "(S,G)",
            }
            .into(),
            state: state.into(),
            core: tree.core,
            pim: None,
            parent: uplink.and_then(|uplink| name(uplink.link.port)),
            parent_address: uplink.and_then(|uplink| uplink.router),
            children: names(&outputs),
            pruned: names(&(&accept - &outputs)),
            members: names(&members),
            routers: names(&routers),
            peers: routers.iter().filter_map(|link| link.peer).collect(),
        }
    }

    /// The routers that have spoken on a port.
    pub fn neighbors(&self, now: Time, port: PortId, name: &str) -> Vec<status::Neighbor> {
        let neighbors = self.ports.get(&port).into_iter().flat_map(|port| &port.neighbors);
        let rows = neighbors.map(|(address, heard)| status::Neighbor {
            interface: name.to_owned(),
            address: *address,
            version: Some(heard.version),
            version_mismatch: heard.version != self.version as u8,
            preference: heard.preference,
            is_dr: self.dr(port) == Some(*address),
            last_heard: Some((now - heard.at).as_secs_f64()),
            bfd: None,
            pim: None,
        });
        rows.collect()
    }

    /// The next hop that a new tree would take towards `core`.
    pub fn next_hop(&self, cx: Context, core: Ipv4Addr) -> Option<Neighbor> {
        if let Route::Via(hop) = self.find_route(cx, core) { Some(hop) } else { None }
    }

    /// How many sets of groups we hold any state for, overheard state included.
    pub fn trees(&self) -> usize {
        self.forest.len()
    }
}
