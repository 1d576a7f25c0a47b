//! What other routers may make us hold: the operator's policy, and the limits.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use log::warn;
use pith_ipc::{Allowed, PortId};

use super::lineage::Lineage;
use super::tree::Tree;
use super::{Cbt, Context, Counter, Sender};
use crate::network::Link;
use crate::scope::{ANY, Groups, Scope};

/// The most sources in one tree, and the most trees of several groups, that other routers can make
/// us hold. Settling a tree compares these with one another.
const MAX_SOURCES: usize = 128;
const MAX_WIDE_TREES: usize = 1024;

impl Cbt {
    /// Whether a port is a scope boundary for all of `groups`. The workers see to the part of a
    /// wider state that lies in a scope.
    pub(super) fn is_boundary(&self, port: PortId, groups: Groups) -> bool {
        groups.is_within(&self.policy.port(port).guard.boundary)
    }

    /// Whether the routers on a port may join `groups`.
    pub(super) fn may_join(&self, port: PortId, groups: Groups) -> bool {
        let allowed = &self.policy.port(port).join;
        groups.range().map_or(*allowed == Allowed::Any, |range| allowed.covers(range))
            && !self.is_boundary(port, groups)
    }

    /// Whether to take a join. A refusal is counted.
    pub(super) fn admits(
        &mut self,
        cx: Context,
        from: Sender,
        scope: Scope,
        core: Ipv4Addr,
    ) -> bool {
        let (link, port, groups) = (from.link, from.link.port, scope.groups);
        let is_child = self.forest.get(groups).is_some_and(|tree| tree.has_routers(link));
        let is_known =
            self.ports.get(&port).is_some_and(|it| it.neighbors.contains_key(&from.address));
        let limits = self.policy.port(port).limits;
        let limit = limits.pending_joins.or(limits.groups).unwrap_or(self.max_groups);
        let must_wait = || {
            !cx.network.is_local(core)
                && !Lineage::of(&self.forest, groups, Some(core)).is_anchored(scope.source)
                && !is_child
        };
        if !self.may_join(port, groups) {
            self.refuse(Counter::RefusedByPolicy, port, scope, "it may not be joined there")
        } else if !is_known && !is_child {
            self.refuse(Counter::TooManyNeighbors, port, scope, "limits.neighbors is reached")
        } else if self.forest.load(port).pending >= limit && must_wait() {
            self.refuse(
                Counter::TooManyPendingJoins,
                port,
                scope,
                "limits.pending_joins is reached",
            )
        } else {
            self.has_room_for_child(link, scope)
        }
    }

    /// Whether the routers on `link` may become a child for `scope`. A refusal is counted.
    pub(super) fn has_room_for_child(&mut self, link: Link, scope: Scope) -> bool {
        let is_held = self.forest.get(scope.groups).is_some_and(|tree| tree.serves(link.port));
        self.has_room(link.port, scope, is_held)
    }

    /// Whether to note that another router carries `scope` over `link`. A tree that we hold anyway
    /// needs to know, whatever the port's limit.
    pub(super) fn has_room_for_carrier(&mut self, link: Link, scope: Scope) -> bool {
        self.has_room(link.port, scope, self.forest.get(scope.groups).is_some())
    }

    fn has_room(&mut self, port: PortId, scope: Scope, is_held: bool) -> bool {
        let (limits, load) = (self.policy.port(port).limits, self.forest.load(port));
        let tree = self.forest.get(scope.groups);
        let sources = tree.filter(|_| scope.source != ANY).map(Tree::sources);
        let sources: BTreeSet<_> = sources.into_iter().flatten().collect();
        let is_new_source = scope.source != ANY && !(is_held && sources.contains(&scope.source));
        let is_wide = scope.groups.single().is_none();
        let reason = if !is_held && load.trees >= limits.groups.unwrap_or(self.max_groups) {
            "limits.groups is reached"
        } else if is_new_source && load.sources >= limits.sources.unwrap_or(self.max_groups) {
            "limits.sources is reached"
        } else if (is_new_source || !is_held) && load.entries >= self.max_groups {
            "its groups and sources together have reached max_groups"
        } else if sources.len() >= MAX_SOURCES && !sources.contains(&scope.source) {
            "its groups have too many sources"
        } else if tree.is_none() && self.forest.len() >= self.capacity {
            "max_groups is reached"
        } else if tree.is_none() && is_wide && self.forest.wide_len() >= MAX_WIDE_TREES {
            "there are too many wide states"
        } else {
            return true;
        };
        self.refuse(Counter::TooManyTrees, port, scope, reason)
    }

    fn refuse(&mut self, counter: Counter, port: PortId, scope: Scope, reason: &str) -> bool {
        self.counters.count(counter);
        let name = self.ports.get(&port).map_or("", |port| &port.name);
        warn!("{name}: refused CBT state for {scope}: {reason}");
        false
    }
}
