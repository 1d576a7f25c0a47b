//! All the memberships of one link, in the order of their groups and of their deadlines.
//!
//! Each membership has one place in `deadlines`, under its earliest timer. That place is derived
//! from the membership and not stored, so every change goes through [`Table::update`].

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use super::membership::{Gist, Membership};
use crate::Time;

#[derive(Debug, Default)]
pub struct Table {
    /// Boxed, since groups that come in order leave the map's nodes half empty.
    groups: BTreeMap<Ipv4Addr, Box<Membership>>,
    deadlines: BTreeSet<(Time, Ipv4Addr)>,
    sources: usize,
    excluding: usize,
}

impl Table {
    pub const EMPTY: Self =
        Self { groups: BTreeMap::new(), deadlines: BTreeSet::new(), sources: 0, excluding: 0 };

    pub fn groups(&self) -> &BTreeMap<Ipv4Addr, Box<Membership>> {
        &self.groups
    }

    pub fn get(&self, group: Ipv4Addr) -> Option<&Membership> {
        self.groups.get(&group).map(Box::as_ref)
    }

    pub fn gist(&self, group: Ipv4Addr) -> Option<Gist> {
        self.groups.get(&group)?.gist()
    }

    /// The source records of all groups together.
    pub fn source_count(&self) -> usize {
        self.sources
    }

    /// How many memberships are in EXCLUDE mode.
    pub fn exclude_count(&self) -> usize {
        self.excluding
    }

    /// The earliest deadline, and its group.
    pub fn next(&self) -> Option<(Time, Ipv4Addr)> {
        self.deadlines.first().copied()
    }

    /// Changes a group's membership, which starts out empty and is dropped if it ends so.
    pub fn update<T>(&mut self, group: Ipv4Addr, change: impl FnOnce(&mut Membership) -> T) -> T {
        let membership = self.groups.entry(group).or_default();
        if let Some(deadline) = membership.timers().min() {
            self.deadlines.remove(&(deadline, group));
        }
        self.sources -= membership.source_count();
        self.excluding -= usize::from(membership.is_exclude());
        let result = change(membership);
        if let Some(deadline) = membership.timers().min() {
            self.deadlines.insert((deadline, group));
            self.sources += membership.source_count();
            self.excluding += usize::from(membership.is_exclude());
        } else {
            self.groups.remove(&group);
        }
        result
    }
}
