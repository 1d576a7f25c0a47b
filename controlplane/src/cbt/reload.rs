//! New settings: timers, cores, originations and policy. A tree that none of them concerns is left
//! as it is.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use pith_ipc::{PortId, Rendezvous};

use super::tree::{Child, Origin, Wish, push_exact};
use super::{Cbt, Context, NOWHERE, Timer};
use crate::Time;
use crate::network::{Link, Neighbor};
use crate::policy::Policy;
use crate::scope::Groups;
use crate::settings::{CbtTimers, Origination, OriginationKind, Settings};

impl Cbt {
    /// Applies what differs. `learned` is what core discovery now knows.
    pub(crate) fn reconfigure(
        &mut self,
        cx: Context,
        settings: &Settings,
        policy: &Policy,
        learned: BTreeMap<Ipv4Net, Rendezvous>,
    ) {
        let config = &settings.cbt;
        (self.max_groups, self.capacity) = (settings.max_groups, settings.capacity());
        self.learning_interval = config.bootstrap.as_ref().map(|own| own.interval);
        if self.timers != config.timers {
            self.retime(cx.now, config.timers);
        }
        for (id, interface) in (0..).map(PortId).zip(&settings.interfaces) {
            let preference = interface.hello_preference;
            self.run_election(cx, id, |it| it.reconfigure(cx.now, config.timers, preference));
        }
        self.configured_cores.clone_from(&config.cores);
        self.set_learned_cores(cx, learned);
        self.originate(cx, &config.originations);
        if self.policy != *policy {
            let old = std::mem::replace(&mut self.policy, policy.clone());
            self.enforce(cx);
            // A boundary that has come or gone changes the way to a core.
            let moved =
                |id: &PortId| old.port(*id).guard.boundary != policy.port(*id).guard.boundary;
            if self.ports.keys().any(moved) {
                self.forest.mark_dirty(self.forest.all());
            }
        }
    }

    /// Every running timer starts again, so that a shorter one does not expire what is alive.
    fn retime(&mut self, now: Time, timers: CbtTimers) {
        (self.timers, self.outbox.timers) = (timers, timers);
        let mut links = BTreeSet::new();
        for groups in self.forest.all() {
            let Some(tree) = self.forest.edit(groups) else { continue };
            tree.children.iter_mut().for_each(|child| child.refreshed = now);
            tree.uplinks.iter_mut().for_each(|uplink| uplink.refresh(now));
            links.extend(tree.uplinks.iter().map(|uplink| uplink.link));
        }
        links.into_iter().for_each(|link| self.ask_now(now, link));
        for id in self.ports() {
            if self.deadlines.get(Timer::Introduce(id)).is_some() {
                self.deadlines.set_earlier(Timer::Introduce(id), now + timers.hello_interval);
            }
        }
    }

    /// Replaces the joins and prunes that the configuration makes.
    fn originate(&mut self, cx: Context, originations: &[Origination]) {
        let old = std::mem::replace(&mut self.originations, originations.to_vec());
        for (groups, gone) in old.iter().filter(|it| !originations.contains(it)).filter_map(child) {
            // Originations that differ only in the core that they name share one child.
            let mut new = originations.iter().filter_map(child);
            if !new.any(|(kept, child)| kept == groups && is_same(&child, &gone)) {
                self.forest.plant(groups).children.retain(|child| !is_same(child, &gone));
            }
        }
        self.plant_originations(originations.iter().filter(|it| !old.contains(it)));
        for (groups, core) in std::mem::replace(&mut self.pinned_cores, pinned(originations)) {
            self.leave_core(cx, groups, Some(core));
        }
        for groups in Vec::from_iter(self.pinned_cores.keys().copied()) {
            self.leave_core(cx, groups, self.cores.core_of(groups));
        }
    }

    pub(super) fn plant_originations<'a>(&mut self, new: impl Iterator<Item = &'a Origination>) {
        for (groups, child) in new.filter_map(child) {
            let children = &mut self.forest.plant(groups).children;
            if !children.iter().any(|it| is_same(it, &child)) {
                push_exact(children, child);
            }
        }
    }

    /// Gives up the neighbours and the joins that the policy forbids.
    pub(super) fn enforce(&mut self, cx: Context) {
        for id in self.ports() {
            let known = self.ports.get(&id).into_iter().flat_map(|port| port.neighbors.keys());
            let allowed = &self.policy.port(id).neighbors;
            for address in Vec::from_iter(known.copied().filter(|it| !allowed.permits(*it))) {
                let neighbor = Neighbor { port: id, address };
                self.handle_failure(cx, neighbor);
                self.flush_if_unserved(cx.now, neighbor);
            }
            for link in self.forest.links_of_port(id) {
                let forbidden = self.forest.on_link(link).filter(|it| !self.may_join(id, *it));
                for groups in Vec::from_iter(forbidden) {
                    self.drop_routers(cx.now, groups, link);
                }
            }
        }
    }

    /// Quits the parents and flushes the children on a port that is about to go.
    pub(crate) fn retire(&mut self, cx: Context, id: PortId) {
        for link in self.forest.links_of_port(id) {
            for groups in Vec::from_iter(self.forest.on_link(link)) {
                self.drop_routers(cx.now, groups, link);
                self.amend(groups, |cbt, tree| {
                    cbt.quit_uplinks(cx.now, groups, tree, |it| {
                        it.link == link && it.wish != Wish::Prune
                    });
                });
            }
        }
        self.encode_outbox();
    }
}

fn groups(origination: &Origination) -> Option<Groups> {
    origination.groups.map(Groups::Range).or(origination.core.map(Groups::Core))
}

fn child(origination: &Origination) -> Option<(Groups, Child)> {
    let wish = match origination.kind {
        OriginationKind::Join => Wish::Receive,
        OriginationKind::Unidirectional => Wish::Send,
        OriginationKind::Prune => Wish::Prune,
    };
    let link = origination.port.map_or(NOWHERE, Link::from);
    let child = Child::new(Time::ZERO, link, origination.source, Origin::Configured, wish);
    Some((groups(origination)?, child))
}

fn is_same(one: &Child, other: &Child) -> bool {
    (one.origin, one.link, one.source, one.wish)
        == (other.origin, other.link, other.source, other.wish)
}

/// The cores that originations name for themselves. A group that is pruned from a (*,Core) join
/// stays with the core that it maps to, which may be another.
pub(super) fn pinned(originations: &[Origination]) -> BTreeMap<Groups, Ipv4Addr> {
    let joins = || originations.iter().filter(|it| it.kind != OriginationKind::Prune);
    let pins = |it: &&Origination| match it.groups {
        Some(group) if it.kind == OriginationKind::Prune && group.prefix_len() == 32 => joins()
            .any(|join| {
                join.core == it.core && join.groups.is_some_and(|wide| wide.contains(&group))
            }),
        _ => true,
    };
    originations.iter().filter(pins).filter_map(|it| Some((groups(it)?, it.core?))).collect()
}
