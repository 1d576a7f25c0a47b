//! The downstream half of settling: which children go, which wait, and which are admitted.

use ipnet::Ipv4Net;

use super::lan::Upstream;
use super::lineage::Lineage;
use super::tree::{Child, Standing, Tree, Wish, push_exact};
use super::wire::{Message, Request};
use super::{Cbt, Context, Counter};
use crate::Time;
use crate::network::Link;
use crate::scope::{Groups, Scope};
use crate::settings::Version;

impl Cbt {
    /// When a child goes, unless its routers speak again.
    pub(super) fn child_deadline(&self, child: &Child) -> Time {
        let silence = match (child.standing, self.version) {
            _ if !child.is_router() => Time::NEVER,
            (Standing::Waiting, _) => child.refreshed + self.timers.transient_timeout,
            // Version 2's requests name no groups, so any of them speaks for the whole link.
            (_, Version::V2) => {
                let requested =
                    self.keepalives.get(&child.link).map_or(Time::ZERO, |link| link.requested);
                child.refreshed.max(requested) + self.timers.downstream_expire_time
            }
            (_, Version::V3) => child.refreshed + self.timers.downstream_expire_time,
        };
        silence.min(child.leaving)
    }

    pub(super) fn expire_children(&mut self, now: Time, groups: Groups, tree: &mut Tree) {
        let gone: Vec<Child> =
            tree.children.drain_filter(|child| self.child_deadline(child) <= now).collect();
        for child in gone.into_iter().filter(|it| it.is_router() && it.wish != Wish::Prune) {
            if child.leaving > now {
                let waited = child.standing == Standing::Waiting;
                if waited {
                    self.note_dead_end(now, child.link, tree.core);
                }
                self.counters.count(if waited {
                    Counter::TransientExpired
                } else {
                    Counter::ChildExpired
                });
            } else if self.version == Version::V3 && child.wish == Wish::Receive {
                push_exact(
                    &mut tree.children,
                    Child::new(now, child.link, child.source, child.origin, Wish::Prune),
                );
            }
            // A router that we did not hear may still count on us, and the DR may think that we
            // serve its LAN. Tell them, unless the flush would take other state with it.
            let scope = Scope { groups, source: child.source };
            let routers = |_, other: &Child| other.is_router() && other.is_active();
            if self.version == Version::V2 && groups.single().is_none() {
                continue;
            } else if !self.has_routers(groups, tree, child.link) {
                self.outbox.flush(now, child.link, scope);
            } else if child.leaving > now
                && child.is_active()
                && Lineage::new(&self.forest, groups, tree)
                    .wish(child.link, child.source, routers)
                    .is_none()
            {
                // One that holds this as its anchor would ignore the flushes of narrower states.
                self.outbox.flush_alone(now, child.link, scope);
            }
        }
    }

    /// Whether routers on `link` have joined anything that overlaps `groups`.
    fn has_routers(&self, groups: Groups, tree: &Tree, link: Link) -> bool {
        let joined = |tree: &Tree| tree.has_routers(link);
        joined(tree)
            || self.forest.wider(groups, tree.core).any(|(_, wide)| joined(wide))
            || self
                .forest
                .narrower(groups)
                .into_iter()
                .filter_map(|narrow| self.forest.get(narrow))
                .any(joined)
    }

    /// Takes out of the cache the children that we have no right to: we are not anchored for them,
    /// or their LAN has another upstream router.
    pub(super) fn shed_children(&mut self, now: Time, groups: Groups, tree: &mut Tree) {
        let lineage = Lineage::new(&self.forest, groups, tree);
        let must_go = |child: &Child| {
            let taken = lineage.carriers().any(|carrier| carrier.link == child.link);
            let misplaced = lineage.parent() == Some(child.link);
            let unanchored = child.is_active() && (misplaced || !lineage.is_anchored(child.source));
            child.is_ours() && child.wish != Wish::Prune && (taken || unanchored)
        };
        let verdicts: Vec<bool> = tree.children.iter().map(must_go).collect();
        let mut verdicts = verdicts.into_iter();
        let mut flushed = Vec::new();
        tree.children.retain_mut(|child| {
            if verdicts.next() != Some(true) {
                return true;
            }
            if child.is_router() && child.is_active() {
                flushed.push((child.link, child.source));
            }
            // Members stay, and so does a router that has only just asked.
            child.standing = Standing::Waiting;
            !child.is_router() || child.unacknowledged.is_some()
        });
        for (link, source) in flushed {
            self.send_flush(now, link, Scope { groups, source });
        }
    }

    /// Decides, for each child that is not yet in the cache, whether its link is ours to serve.
    pub(super) fn place_children(&mut self, cx: Context, groups: Groups, tree: &mut Tree) {
        for index in (0..tree.children.len()).rev() {
            let child = &tree.children[index];
            let (link, source) = (child.link, child.source);
            if child.wish == Wish::Prune {
                continue;
            }
            if !child.is_router() && !self.is_designated(link.port) {
                tree.children[index].standing = Standing::Idle;
            } else if !child.is_active() {
                let upstream = self.upstream_of(cx, groups, tree, link);
                match (tree.children[index].is_router(), upstream) {
                    (_, Upstream::Ourselves) => tree.children[index].standing = Standing::Waiting,
                    (false, _) => tree.children[index].standing = Standing::Proxied,
                    (true, _) => {
                        if let Some(asked) = tree.children.remove(index).unacknowledged {
                            self.redirect(
                                cx,
                                Scope { groups, source },
                                tree,
                                (link, upstream),
                                *asked,
                            );
                        }
                    }
                }
            }
        }
    }

    /// Puts the waiting children in the cache once we have what they ask for, and acks their joins.
    pub(super) fn admit_children(&mut self, now: Time, groups: Groups, tree: &mut Tree) {
        let lineage = Lineage::new(&self.forest, groups, tree);
        let is_joining = |source: Ipv4Net| {
            let mut on_parent =
                tree.uplinks.iter().filter(|uplink| Some(uplink.link) == tree.parent);
            on_parent.any(|uplink| uplink.source == source && uplink.joining().is_some())
        };
        let is_ready = |child: &Child| {
            let answered = child.is_active() || !(child.is_router() && is_joining(child.source));
            child.is_ours() && answered && lineage.is_anchored(child.source)
        };
        let ready: Vec<bool> = tree.children.iter().map(is_ready).collect();
        for (child, _) in tree.children.iter_mut().zip(ready).filter(|(_, ready)| *ready) {
            child.standing = Standing::Active;
            if let Some(asked) = child.unacknowledged.take() {
                let scope = Scope { groups, source: child.source };
                child.refreshed = now;
                self.outbox.cancel_flushes(child.link, scope, tree.core);
                let ack = Request {
                    scopes: vec![scope],
                    originator: asked.originator,
                    options: asked.options,
                };
                self.outbox.send(child.link, None, Message::Ack(ack));
            }
        }
    }

    /// Drops the routers' prunes that cut nothing out of a wider join, except those of ex-children
    /// that may go on sending.
    pub(super) fn drop_idle_prunes(&self, groups: Groups, tree: &mut Tree) {
        let lineage = Lineage::new(&self.forest, groups, tree);
        let is_idle = |child: &Child| {
            child.is_router()
                && child.wish == Wish::Prune
                && lineage.wish(child.link, child.source, |_, other| other.is_router()).is_none()
                && !(lineage.is_anchored(child.source) && self.may_linger(&lineage, child.link))
        };
        let idle: Vec<bool> = tree.children.iter().map(is_idle).collect();
        let mut idle = idle.into_iter();
        tree.children.retain(|_| idle.next() != Some(true));
    }

    /// Whether traffic may still be taken from a link whose routers have all quit (version 3,
    /// 4.4). It may if no other router can become its parent without our knowing.
    pub(super) fn may_linger(&self, lineage: &Lineage, link: Link) -> bool {
        (link.peer.is_some() || self.is_designated(link.port))
            && lineage.parent() != Some(link)
            && !lineage.carriers().any(|carrier| carrier.link == link)
    }
}
