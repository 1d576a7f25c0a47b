//! Following the mapping of groups to cores as it changes.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use pith_ipc::Rendezvous;

use super::cores::CoreMap;
use super::scope::Groups;
use super::{Cbt, Context, Event, Timer};

const MAX_FORMER_MAPS: usize = 4;

impl Cbt {
    /// Replaces the learned cores. The trees whose core has changed move (RFC 2189, 8.1).
    pub fn set_learned_cores(&mut self, cx: Context, learned: BTreeMap<Ipv4Net, Rendezvous>) {
        let old = std::mem::replace(&mut self.cores, CoreMap::new(&self.configured_cores, learned));
        if old == self.cores {
            return;
        }
        let cores: BTreeSet<Ipv4Addr> = old.cores().chain(self.cores.cores()).collect();
        self.events.extend(cores.into_iter().map(|core| Event::Forwarding(Groups::Core(core))));
        self.leave_cores_of(cx, &old);
        // A join sent on the old mapping may yet build a tree that nothing else would move.
        self.former_cores.drain(..self.former_cores.len().saturating_sub(MAX_FORMER_MAPS - 1));
        self.former_cores.push(old);
        self.deadlines.set(Timer::Remap, cx.now + self.skew);
    }

    pub(super) fn sweep_former_cores(&mut self, cx: Context) {
        for old in std::mem::take(&mut self.former_cores) {
            self.leave_cores_of(cx, &old);
        }
    }

    fn leave_cores_of(&mut self, cx: Context, old: &CoreMap) {
        let moved = |groups: &Groups| old.core_of(*groups) != self.cores.core_of(*groups);
        let moved: Vec<Groups> =
            self.forest.iter(None).map(|(groups, _)| groups).filter(moved).collect();
        for groups in moved {
            let mut tree = self.forest.check_out(groups);
            if let Some(core) = self.core_of(groups)
                && tree.core == old.core_of(groups)
            {
                self.move_to_core(cx, groups, &mut tree, core);
            }
            *self.forest.plant(groups) = *tree;
        }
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
