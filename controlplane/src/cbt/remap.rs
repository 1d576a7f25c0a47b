//! Following the mapping of groups to cores as it changes.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use pith_ipc::Rendezvous;

use super::{Cbt, Context, Event, Subject, Timer};
use crate::cores::CoreMap;
use crate::scope::Groups;

const MAX_FORMER_MAPS: usize = 4;

impl Cbt {
    /// Replaces the learned cores. The trees whose core has changed move (RFC 2189, 8.1).
    pub fn set_learned_cores(&mut self, cx: Context, learned: BTreeMap<Ipv4Net, Rendezvous>) {
        let old = std::mem::replace(&mut self.cores, CoreMap::new(&self.configured_cores, learned));
        if old != self.cores {
            self.follow_cores(cx, old);
        }
    }

    pub(super) fn learns_cores(&self) -> bool {
        self.learning_interval.is_some()
    }

    /// Draws the consequences of a new mapping.
    pub(super) fn follow_cores(&mut self, cx: Context, old: CoreMap) {
        self.changed.mark(Subject::Cores);
        let departed = old.cores().filter(|old| !self.cores.cores().any(|core| core == *old));
        self.events.extend(departed.map(|core| Event::Forwarding(Groups::Core(core))));
        self.leave_cores_of(cx, &old);
        // A join sent on the old mapping may yet build a tree that nothing else would move.
        self.former_cores.drain(..self.former_cores.len().saturating_sub(MAX_FORMER_MAPS - 1));
        self.former_cores.push(old);
        // A bootstrap message can be lost, and the next is an interval later.
        let skew = self.learning_interval.map_or(self.timers.join_timeout, |it| it * 5 / 2);
        self.deadlines.set(Timer::Remap, cx.now + skew);
    }

    /// Whether a join names a core that we have lately learned is no longer that of its groups. Its
    /// sender will soon learn so too, and the branch would lie beside the new core's tree meanwhile.
    pub(super) fn is_outdated(&self, groups: Groups, core: Ipv4Addr) -> bool {
        self.learns_cores()
            && self.former_cores.iter().any(|old| old.core_of(groups) == Some(core))
            && self.core_of(groups).is_some_and(|own| own != core)
    }

    pub(super) fn sweep_former_cores(&mut self, cx: Context) {
        for old in std::mem::take(&mut self.former_cores) {
            self.leave_cores_of(cx, &old);
        }
    }

    fn leave_cores_of(&mut self, cx: Context, old: &CoreMap) {
        let moved = |groups: &Groups| old.core_of(*groups) != self.cores.core_of(*groups);
        for groups in Vec::from_iter(self.forest.all().into_iter().filter(moved)) {
            self.leave_core(cx, groups, old.core_of(groups));
        }
    }

    /// Moves a tree to the core that its groups now have, if it was built towards `old`.
    pub(super) fn leave_core(&mut self, cx: Context, groups: Groups, old: Option<Ipv4Addr>) {
        self.amend(groups, |cbt, tree| match cbt.core_of(groups) {
            _ if tree.core != old => {}
            Some(core) => cbt.move_to_core(cx, groups, tree, core),
            // A learned core may only have been forgotten, and other routers' joins name their own.
            None if cbt.learns_cores() || tree.children.iter().any(|it| it.is_router()) => {}
            None => {
                cbt.quit_uplinks(cx.now, groups, tree, |_| true);
                (tree.core, tree.parent, tree.root) = (None, None, false);
            }
        });
    }

    /// The ranges of groups and their cores, configured and learned.
    pub fn rendezvous(&self) -> &BTreeMap<Ipv4Net, Rendezvous> {
        &self.cores.ranges
    }

    /// The core that our own joins for `groups` name.
    pub fn core_of(&self, groups: Groups) -> Option<Ipv4Addr> {
        self.pinned_cores.get(&groups).copied().or_else(|| self.cores.core_of(groups))
    }
}
