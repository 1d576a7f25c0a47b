//! The upstream half of settling: what we must tell each upstream router.
//!
//! An upstream router reads our uplinks by longest match. So for each source we compare what our
//! children want with what it would conclude from our wider uplinks, and state the difference.
//! That gives the forwarding rules of section 4.8 of the version 3 draft.

use std::collections::BTreeSet;
use std::time::Duration;

use ipnet::Ipv4Net;

use super::join::IN_FLIGHT;
use super::lineage::{Lineage, Rank};
use super::tree::{Child, Purpose, Standing, Tree, Uplink, Wish, push_exact};
use super::{Cbt, Counter};
use crate::Time;
use crate::network::Link;
use crate::scope::{ANY, Groups, Scope};
use crate::settings::Version;

/// A repair may take a few quick rounds. Further losses in a row delay the rejoin, doubling.
const FREE_LOSSES: u8 = 4;
const FIRST_BACK_OFF: Duration = Duration::from_millis(50);

impl Cbt {
    /// Brings the uplinks into line with what the children want.
    pub(super) fn state_wishes(&mut self, now: Time, groups: Groups, tree: &mut Tree) {
        let proxied = tree.children.iter().filter(|child| child.standing == Standing::Proxied);
        let links =
            proxied.map(|child| child.link).chain(tree.uplinks.iter().map(|uplink| uplink.link));
        let links: BTreeSet<Link> = links.chain(tree.parent).collect();
        let sources = Lineage::new(&self.forest, groups, tree).sources();
        for link in links {
            for &source in &sources {
                let (wish, quietly) = self.wish_to_state(groups, tree, link, source);
                self.restate(now, Scope { groups, source }, tree, link, (wish, quietly));
            }
        }
    }

    /// The uplink that `source` needs on `link`; and whether, if that is none, the wider uplinks
    /// bring its traffic, so that a quit would prune it.
    fn wish_to_state(
        &self,
        groups: Groups,
        tree: &Tree,
        link: Link,
        source: Ipv4Net,
    ) -> (Option<Wish>, bool) {
        let lineage = Lineage::new(&self.forest, groups, tree);
        let rank = lineage.rank(source);
        let served = |_: Rank, child: &Child| match child.standing {
            _ if child.wish == Wish::Prune && !child.is_router() => true,
            Standing::Proxied => child.link == link,
            _ => child.is_ours() && tree.parent == Some(link),
        };
        let implied =
            lineage.stated(link, source, |other, uplink| other < rank && !uplink.retiring);
        let current =
            tree.uplinks.iter().find(|uplink| uplink.link == link && uplink.source == source);
        let wish = match (lineage.demand(source, served), implied) {
            (None, _) | (Some(Wish::Prune), _) | (Some(Wish::Send), Some(Wish::Send)) => None,
            (Some(Wish::Send), Some(Wish::Receive)) => Some(Wish::Prune),
            (Some(Wish::Receive), Some(Wish::Receive)) => {
                // A join ends here if wider state has another child that receives. Otherwise it
                // travels on, and so does one that has to undo a prune.
                let asks = |other: Rank, child: &Child| {
                    other == rank
                        && child.source == source
                        && child.wish == Wish::Receive
                        && served(other, child)
                };
                let wider = |other: Rank, child: &Child| other < rank && served(other, child);
                let needed = match current {
                    Some(uplink) if uplink.wish == Wish::Prune || uplink.joining().is_some() => {
                        true
                    }
                    Some(_) => !lineage.links(asks).is_empty(),
                    None => {
                        let askers = lineage.links(|other, child| {
                            asks(other, child) && child.leaving == Time::NEVER
                        });
                        let receives = |other: &Link| {
                            lineage.wish(*other, source, wider) == Some(Wish::Receive)
                        };
                        !askers.is_empty()
                            && !lineage.links(wider).difference(&askers).any(receives)
                    }
                };
                needed.then_some(Wish::Receive)
            }
            (demand, _) => demand,
        };
        (wish, self.version == Version::V3 && implied == Some(Wish::Receive))
    }

    fn restate(
        &mut self,
        now: Time,
        scope: Scope,
        tree: &mut Tree,
        link: Link,
        (wish, quietly): (Option<Wish>, bool),
    ) {
        let source = scope.source;
        let is_it = move |uplink: &Uplink| uplink.link == link && uplink.source == source;
        let current = tree.uplinks.iter().find(|uplink| is_it(uplink));
        let (old, anchors) =
            (current.map(|uplink| uplink.wish), current.is_some_and(Uplink::is_anchor));
        let retiring = anchors
            && wish.is_none_or(|wish| wish == Wish::Prune)
            && self.is_relied_on(scope, tree, link);
        if let Some(uplink) = tree.uplink(link, source) {
            uplink.retiring = retiring;
        }
        match wish {
            _ if wish == old || retiring => {}
            None if quietly || old == Some(Wish::Prune) => {
                tree.uplinks.retain(|uplink| !is_it(uplink))
            }
            None => self.quit_uplinks(now, scope.groups, tree, is_it),
            Some(Wish::Prune) => {
                tree.uplinks.retain(|uplink| !is_it(uplink));
                push_exact(&mut tree.uplinks, Uplink::new(now, link, source, Wish::Prune))
                    .prune_again();
            }
            Some(wish) => {
                let due = (now + self.back_off(now, tree)).max(self.outbox.hold_down(link, scope));
                if old.is_none() {
                    push_exact(&mut tree.uplinks, Uplink::new(now, link, source, wish));
                }
                if let Some(uplink) = tree.uplink(link, source) {
                    // The parent obeys the join that it hears last, so this one must not overtake.
                    let clear = uplink.joining().map_or(now, |join| {
                        join.sent.map_or(join.due, |(sent, _)| sent + IN_FLIGHT)
                    });
                    uplink.wish = wish;
                    uplink.begin(Purpose::Join, now, due.max(clear));
                    if let Some(join) = &mut uplink.exchange {
                        join.is_change = old.is_some_and(|old| old != Wish::Prune);
                    }
                }
            }
        }
    }

    /// Whether a child in the cache, here or in a narrower tree, has no anchor but this uplink.
    /// Quitting before it has its own would leave it hanging from a parent that has let go.
    fn is_relied_on(&self, scope: Scope, tree: &Tree, link: Link) -> bool {
        let lineage = Lineage::new(&self.forest, scope.groups, tree);
        let rank = lineage.rank(scope.source);
        let other = |at: Rank, uplink: &Uplink| {
            !uplink.retiring && (at, uplink.source) != (rank, scope.source)
        };
        let relies = |owner: &Tree, child: &Child| {
            let own = |uplink: &Uplink| {
                uplink.link == link && uplink.is_anchor() && uplink.source.contains(&child.source)
            };
            child.is_branch()
                && scope.source.contains(&child.source)
                && !lineage.is_anchored_by(child.source, other)
                && (std::ptr::eq(owner, tree) || !owner.uplinks.iter().any(own))
        };
        let narrower = self.forest.narrower(scope.groups);
        let mut trees = narrower.iter().filter_map(|groups| self.forest.get(*groups)).chain([tree]);
        tree.parent == Some(link)
            && trees.any(|owner| owner.children.iter().any(|child| relies(owner, child)))
    }

    fn back_off(&self, now: Time, tree: &Tree) -> Duration {
        match tree.losses.count(now, self.timers.join_timeout).checked_sub(FREE_LOSSES + 1) {
            Some(excess) => (FIRST_BACK_OFF * (1 << excess.min(16))).min(self.timers.rtx_interval),
            None => Duration::ZERO,
        }
    }

    pub(super) fn note_loss(&mut self, now: Time, tree: &mut Tree) {
        self.counters.count(Counter::ParentLost);
        tree.losses.extend(now, self.timers.holdtime.max(self.back_off(now, tree) * 2));
    }

    /// Drops uplinks that the upstream router no longer honours. There is nobody to tell.
    pub(super) fn lose_uplinks(
        &mut self,
        now: Time,
        groups: Groups,
        lost: impl Fn(&Uplink) -> bool,
    ) {
        if self.forest.get(groups).is_some_and(|tree| tree.uplinks.iter().any(&lost)) {
            self.amend(groups, |cbt, tree| {
                let gone = tree.uplinks.drain_filter(|uplink| lost(uplink));
                if gone.filter(Uplink::is_anchor).count() > 0 {
                    cbt.note_loss(now, tree);
                }
            });
        }
    }

    /// Drops uplinks, and quits those that the upstream router may know of.
    pub(super) fn quit_uplinks(
        &mut self,
        now: Time,
        groups: Groups,
        tree: &mut Tree,
        which: impl Fn(&Uplink) -> bool,
    ) {
        for uplink in tree.uplinks.drain_filter(|uplink| which(uplink)).collect::<Vec<_>>() {
            let known =
                uplink.is_anchor() || uplink.joining().is_some_and(|join| join.sent.is_some());
            // Under a wider join of ours a version 3 quit would be a prune. The state will expire.
            if known && !(self.version == Version::V3 && self.is_inherited(groups, tree, &uplink)) {
                self.send_quit(now, &uplink, groups);
                tree.note_own_quit(uplink.link, uplink.source, now + self.challenge_time());
            }
        }
    }

    /// Whether wider trees' uplinks bring any of the traffic that `uplink` is for.
    fn is_inherited(&self, groups: Groups, tree: &Tree, uplink: &Uplink) -> bool {
        let lineage = Lineage::new(&self.forest, groups, tree);
        let own = lineage.rank(ANY);
        let wider = |rank: Rank, other: &Uplink| rank < own && !other.retiring;
        let inside = lineage.sources().into_iter().filter(|source| uplink.source.contains(source));
        inside
            .chain([uplink.source])
            .any(|source| lineage.stated(uplink.link, source, wider) == Some(Wish::Receive))
    }

    /// A DR's quit is unicast (RFC 2189, 4.4.1) only where it can have no sibling to cut off.
    fn send_quit(&mut self, now: Time, uplink: &Uplink, groups: Groups) {
        let alone = self.is_designated(uplink.link.port) && self.is_point_to_point(uplink.link);
        let to = uplink.router.filter(|_| alone);
        self.outbox.quit(now, uplink.link, to, Scope { groups, source: uplink.source });
    }
}
