//! A tree seen together with the wider trees that contain it.
//!
//! Nothing is copied from a wide tree into a narrow one. Inheritance (version 3, 4.5) is worked
//! out here whenever it is needed, so it stays right when the wide tree changes later.

use std::collections::BTreeSet;
use std::mem::discriminant;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use super::forest::Forest;
use super::tree::{Carrier, Child, Origin, Tree, Uplink, Wish};
use crate::network::Link;
use crate::scope::Groups;

/// A fact's precedence, as the workers' longest match has it: its tree's depth, then the length of
/// its source prefix.
pub type Rank = (usize, u8);

/// Trees that contain one another, widest first.
#[derive(Debug)]
pub struct Lineage<'a> {
    trees: Vec<&'a Tree>,
}

impl<'a> Lineage<'a> {
    /// `tree`, which is for `groups`, and the trees above it.
    pub fn new(forest: &'a Forest, groups: Groups, tree: &'a Tree) -> Self {
        let wider = forest.wider(groups, tree.core).map(|(_, tree)| tree);
        Self { trees: wider.chain([tree]).collect() }
    }

    /// The same for a tree that may not exist.
    pub fn of(forest: &'a Forest, groups: Groups, core: Option<Ipv4Addr>) -> Self {
        let own = forest.get(groups);
        let wider = forest.wider(groups, own.and_then(|tree| tree.core).or(core));
        Self { trees: wider.map(|(_, tree)| tree).chain(own).collect() }
    }

    /// The rank of the narrowest tree's facts about `source`.
    pub fn rank(&self, source: Ipv4Net) -> Rank {
        (self.trees.len().saturating_sub(1), source.prefix_len())
    }

    pub fn children(&self) -> impl Iterator<Item = (Rank, &'a Child)> + Clone {
        self.trees.iter().enumerate().flat_map(|(depth, tree)| {
            tree.children.iter().map(move |child| ((depth, child.source.prefix_len()), child))
        })
    }

    pub fn uplinks(&self) -> impl Iterator<Item = (Rank, &'a Uplink)> + Clone {
        self.trees.iter().enumerate().flat_map(|(depth, tree)| {
            tree.uplinks.iter().map(move |uplink| ((depth, uplink.source.prefix_len()), uplink))
        })
    }

    pub fn carriers(&self) -> impl Iterator<Item = &'a Carrier> {
        self.trees.iter().flat_map(|tree| &tree.carriers)
    }

    /// Every source prefix that a fact names, shortest first.
    pub fn sources(&self) -> Vec<Ipv4Net> {
        let children = self.children().map(|(_, child)| child.source);
        let uplinks = self.uplinks().map(|(_, uplink)| uplink.source);
        let all = children.chain(uplinks).chain(self.carriers().map(|carrier| carrier.source));
        let mut sources: Vec<Ipv4Net> = all.collect();
        sources.sort_unstable_by_key(|source| (source.prefix_len(), source.addr()));
        sources.dedup();
        sources
    }

    /// Whether we are on the tree for `source`, by uplinks that `counts` admits.
    pub fn is_anchored_by(&self, source: Ipv4Net, counts: impl Fn(Rank, &Uplink) -> bool) -> bool {
        self.trees.iter().enumerate().any(|(depth, tree)| {
            let counts = |uplink: &Uplink| counts((depth, uplink.source.prefix_len()), uplink);
            let anchors = |uplink: &Uplink| {
                Some(uplink.link) == tree.parent
                    && uplink.is_anchor()
                    && uplink.source.contains(&source)
            };
            tree.root || tree.uplinks.iter().any(|uplink| anchors(uplink) && counts(uplink))
        })
    }

    pub fn is_anchored(&self, source: Ipv4Net) -> bool {
        self.is_anchored_by(source, |_, _| true)
    }

    /// The parent link: trees that overlap share it.
    pub fn parent(&self) -> Option<Link> {
        self.trees.iter().find_map(|tree| tree.parent)
    }

    /// The core towards which the parent was, or would be, chosen.
    pub fn core(&self) -> Option<Ipv4Addr> {
        let leading = self.trees.iter().find(|tree| tree.parent.is_some() || tree.root);
        leading.or(self.trees.last())?.core
    }

    /// Whether `link` is a branch for any source of these groups.
    pub fn has_branch(&self, link: Link) -> bool {
        self.children().any(|(_, child)| child.link == link && child.is_branch())
    }

    /// The links of the children that `counts` admits.
    pub fn links(&self, counts: impl Fn(Rank, &Child) -> bool) -> BTreeSet<Link> {
        self.children().filter(|(rank, child)| counts(*rank, child)).map(|(_, c)| c.link).collect()
    }

    /// What `link` wants of `source`, by the children that `counts` admits. Members, configuration
    /// and routers are heard separately, so that a router's prune never cuts off a member.
    pub fn wish(
        &self,
        link: Link,
        source: Ipv4Net,
        counts: impl Fn(Rank, &Child) -> bool,
    ) -> Option<Wish> {
        let origins = [Origin::Members, Origin::Configured, Origin::SOME_ROUTER];
        let of = |origin: &Origin| {
            let children = self.children().filter(|(rank, child)| {
                child.link == link
                    && discriminant(&child.origin) == discriminant(origin)
                    && child.source.contains(&source)
                    && counts(*rank, child)
            });
            resolve(children.map(|(rank, child)| (rank, child.wish)))
        };
        origins.iter().filter_map(of).max()
    }

    /// The most that any link wants of `source`.
    pub fn demand(&self, source: Ipv4Net, counts: impl Fn(Rank, &Child) -> bool) -> Option<Wish> {
        self.links(&counts).into_iter().filter_map(|link| self.wish(link, source, &counts)).max()
    }

    /// What the upstream router on `link` concludes about `source` from our uplinks that `counts`
    /// admits.
    pub fn stated(
        &self,
        link: Link,
        source: Ipv4Net,
        counts: impl Fn(Rank, &Uplink) -> bool,
    ) -> Option<Wish> {
        let uplinks = self.uplinks().filter(|(rank, uplink)| {
            uplink.link == link && uplink.source.contains(&source) && counts(*rank, uplink)
        });
        resolve(uplinks.map(|(rank, uplink)| (rank, uplink.wish)))
    }
}

/// Any join puts a link on the tree. The most specific of its full joins and prunes says whether
/// it receives; a uni-directional join has no say in that, since a sibling may want more.
fn resolve(wishes: impl Iterator<Item = (Rank, Wish)> + Clone) -> Option<Wish> {
    wishes.clone().find(|(_, wish)| *wish != Wish::Prune)?;
    match wishes.filter(|(_, wish)| *wish != Wish::Send).max() {
        Some((_, Wish::Receive)) => Some(Wish::Receive),
        _ => Some(Wish::Send),
    }
}
