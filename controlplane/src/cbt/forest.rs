//! All the trees, with the indices that spare every event a scan of them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::ops::Bound::{Excluded, Included, Unbounded};

use ipnet::Ipv4Net;
use pith_ipc::PortId;

use super::load::{Load, Share};
use super::tree::{Standing, Tree, Wish};
use crate::Time;
use crate::network::Link;
use crate::scope::Groups;

#[derive(Debug)]
struct Slot {
    /// Absent while the tree is checked out.
    tree: Option<Box<Tree>>,
    /// Where the indices hold it.
    links: Box<[(Link, Share)]>,
    core: Option<Ipv4Addr>,
    deadline: Time,
}

impl Default for Slot {
    fn default() -> Self {
        Self { tree: None, links: [].into(), core: None, deadline: Time::NEVER }
    }
}

impl Slot {
    fn names(&self, link: Link) -> bool {
        self.links.binary_search_by_key(&link, |(link, _)| *link).is_ok()
    }
}

/// As much of a wide tree as narrower ones inherit.
#[derive(Debug, Default, PartialEq, Eq)]
struct Legacy {
    parent: (Option<Link>, bool),
    children: Vec<(Link, Ipv4Net, Wish, Standing)>,
    uplinks: Vec<(Link, Ipv4Net, Wish, bool, bool)>,
    carriers: Vec<(Link, Ipv4Net)>,
}

impl Legacy {
    fn of(tree: &Tree) -> Self {
        let uplinks =
            tree.uplinks.iter().map(|u| (u.link, u.source, u.wish, u.is_anchor(), u.retiring));
        Self {
            parent: (tree.parent, tree.root),
            children: tree
                .children
                .iter()
                .map(|c| (c.link, c.source, c.wish, c.standing))
                .collect(),
            uplinks: uplinks.collect(),
            carriers: tree.carriers.iter().map(|carrier| (carrier.link, carrier.source)).collect(),
        }
    }
}

/// The trees. One that is edited becomes dirty, and is indexed again when it has been settled.
#[derive(Debug, Default)]
pub struct Forest {
    slots: BTreeMap<Groups, Slot>,
    /// The trees of more than one group. Only border routers make them, so they are few.
    wide: BTreeMap<Groups, Legacy>,
    by_link: BTreeSet<(Link, Groups)>,
    by_core: BTreeMap<Ipv4Addr, BTreeSet<Groups>>,
    by_deadline: BTreeSet<(Time, Groups)>,
    loads: BTreeMap<PortId, Load>,
    dirty: BTreeSet<Groups>,
}

impl Forest {
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    pub fn wide_len(&self) -> usize {
        self.wide.len()
    }

    pub fn get(&self, groups: Groups) -> Option<&Tree> {
        self.slots.get(&groups)?.tree.as_deref()
    }

    /// A port's load, as of the last time that each tree was settled.
    pub fn load(&self, port: PortId) -> Load {
        self.loads.get(&port).copied().unwrap_or_default()
    }

    pub fn all(&self) -> Vec<Groups> {
        self.slots.keys().copied().collect()
    }

    /// The trees in order, from the one that follows `after`.
    pub fn iter(&self, after: Option<Groups>) -> impl Iterator<Item = (Groups, &Tree)> {
        self.slots
            .range((after.map_or(Unbounded, Excluded), Unbounded))
            .filter_map(|(groups, slot)| Some((*groups, slot.tree.as_deref()?)))
    }

    /// A tree, for a change that has no consequence, such as a later expiry.
    pub fn touch(&mut self, groups: Groups) -> Option<&mut Tree> {
        self.slots.get_mut(&groups)?.tree.as_deref_mut()
    }

    /// A tree, for a change whose consequences must be drawn.
    pub fn edit(&mut self, groups: Groups) -> Option<&mut Tree> {
        let tree = self.slots.get_mut(&groups)?.tree.as_deref_mut()?;
        self.dirty.insert(groups);
        Some(tree)
    }

    /// The same, but only if the change would concern it: an edit costs a settling.
    pub fn edit_if(
        &mut self,
        groups: Groups,
        concerns: impl FnOnce(&Tree) -> bool,
    ) -> Option<&mut Tree> {
        if self.get(groups).is_some_and(concerns) { self.edit(groups) } else { None }
    }

    /// A tree to edit, which is made if there is none.
    pub fn plant(&mut self, groups: Groups) -> &mut Tree {
        self.dirty.insert(groups);
        self.slot(groups).tree.get_or_insert_default()
    }

    fn slot(&mut self, groups: Groups) -> &mut Slot {
        if groups.single().is_none() {
            self.wide.entry(groups).or_default();
        }
        self.slots.entry(groups).or_default()
    }

    /// Notes what the journal is to hold of a tree, and says whether that is news.
    pub fn set_written(&mut self, groups: Groups, digest: u64) -> bool {
        self.touch(groups).is_none_or(|tree| std::mem::replace(&mut tree.written, digest) != digest)
    }

    pub fn mark_dirty(&mut self, groups: impl IntoIterator<Item = Groups>) {
        self.dirty.extend(groups.into_iter().filter(|groups| self.slots.contains_key(groups)));
    }

    /// The trees that contain `groups`, widest first.
    pub fn wider(
        &self,
        groups: Groups,
        core: Option<Ipv4Addr>,
    ) -> impl Iterator<Item = (Groups, &Tree)> {
        let wider = self.wide.keys().filter(move |wide| wide.is_wider_than(groups, core));
        wider.filter_map(|wide| Some((*wide, self.get(*wide)?)))
    }

    /// The trees that `groups` contains.
    pub fn narrower(&self, groups: Groups) -> Vec<Groups> {
        match groups {
            _ if groups.single().is_some() => Vec::new(),
            Groups::Core(core) => {
                self.of_core(core).into_iter().filter(|other| *other != groups).collect()
            }
            Groups::Range(range) => {
                let inside = (Excluded(groups), Included(range.broadcast().into()));
                self.slots.range(inside).map(|(groups, _)| *groups).collect()
            }
        }
    }

    /// The (*,Core) trees.
    pub fn whole_cores(&self) -> Vec<Groups> {
        self.wide.keys().copied().filter(|groups| matches!(groups, Groups::Core(_))).collect()
    }

    /// The trees with a fact about `link`.
    pub fn on_link(&self, link: Link) -> impl Iterator<Item = Groups> {
        let from = self.by_link.range((link, Groups::WILDCARD)..);
        from.take_while(move |(other, _)| *other == link).map(|(_, groups)| *groups)
    }

    /// The links of `port` about which a tree has a fact.
    pub fn links_of_port(&self, port: PortId) -> Vec<Link> {
        let next = |from| self.by_link.range(from..).next().map(|(link, _)| *link);
        let last = Groups::from(Ipv4Addr::BROADCAST);
        let links = std::iter::successors(next((port.into(), Groups::WILDCARD)), |link| {
            next((*link, last))
        });
        links.take_while(|link| link.port == port).collect()
    }

    pub fn of_core(&self, core: Ipv4Addr) -> Vec<Groups> {
        self.by_core.get(&core).into_iter().flatten().copied().collect()
    }

    pub fn has_core(&self, core: Ipv4Addr) -> bool {
        self.by_core.contains_key(&core)
    }

    /// The cores that some tree leads to.
    pub fn cores(&self) -> impl Iterator<Item = Ipv4Addr> {
        self.by_core.keys().copied()
    }

    /// When a tree next needs settling.
    pub fn deadline(&self) -> Option<Time> {
        let timer = self.by_deadline.first().map(|(deadline, _)| *deadline);
        if self.dirty.is_empty() { timer } else { Some(Time::ZERO) }
    }

    /// The next tree that is dirty or due.
    pub fn next_unsettled(&self, now: Time) -> Option<Groups> {
        let due =
            || self.by_deadline.first().filter(|(at, _)| *at <= now).map(|(_, groups)| *groups);
        self.dirty.first().copied().or_else(due)
    }

    /// Takes a tree out, or makes it. It must be checked in again.
    pub fn check_out(&mut self, groups: Groups) -> Box<Tree> {
        self.dirty.remove(&groups);
        self.slot(groups).tree.take().unwrap_or_default()
    }

    /// Puts a tree back to be settled later.
    pub fn put_back(&mut self, groups: Groups, tree: Box<Tree>) {
        self.dirty.insert(groups);
        self.slot(groups).tree = Some(tree);
    }

    /// Puts a settled tree back, or drops it if it is empty. Returns the links that no tree names
    /// any more.
    pub fn check_in(&mut self, groups: Groups, tree: Box<Tree>, deadline: Time) -> Vec<Link> {
        let keep = !tree.is_empty();
        if let Some(legacy) = self.wide.get_mut(&groups) {
            let current = Legacy::of(&tree);
            if *legacy != current {
                *legacy = current;
                self.mark_dirty(self.narrower(groups));
            }
        }
        let mut links: Vec<Link> = tree.links().collect();
        links.sort_unstable();
        links.dedup();
        let mut port = None;
        let with_share = |link: Link| {
            let is_first = port.replace(link.port) != Some(link.port);
            (link, if is_first { Share::of(&tree, link.port) } else { Share::default() })
        };
        let slot = Slot {
            links: links.into_iter().map(with_share).collect(),
            core: tree.core.filter(|_| keep),
            deadline: if keep { deadline } else { Time::NEVER },

            tree: Some(tree),
        };
        let old = self.slots.get_mut(&groups).map(std::mem::take).unwrap_or_default();
        self.reindex(groups, &old, &slot);
        if keep {
            self.slots.insert(groups, slot);
        } else {
            self.slots.remove(&groups);
            self.wide.remove(&groups);
        }
        let unused = |link: &Link| self.on_link(*link).next().is_none();
        old.links.iter().map(|(link, _)| *link).filter(unused).collect()
    }

    fn reindex(&mut self, groups: Groups, old: &Slot, new: &Slot) {
        for &(link, share) in &old.links {
            self.loads.entry(link.port).or_default().combine(share, usize::saturating_sub);
            if !new.names(link) {
                self.by_link.remove(&(link, groups));
            }
        }
        for &(link, share) in &new.links {
            self.loads.entry(link.port).or_default().combine(share, usize::saturating_add);
            if !old.names(link) {
                self.by_link.insert((link, groups));
            }
        }
        if old.deadline != new.deadline {
            self.by_deadline.remove(&(old.deadline, groups));
            self.by_deadline
                .extend((new.deadline != Time::NEVER).then_some((new.deadline, groups)));
        }
        if old.core != new.core {
            if let Some(core) = old.core
                && let Some(trees) = self.by_core.get_mut(&core)
                && trees.remove(&groups)
                && trees.is_empty()
            {
                self.by_core.remove(&core);
            }
            if let Some(core) = new.core {
                self.by_core.entry(core).or_default().insert(groups);
            }
        }
    }
}
