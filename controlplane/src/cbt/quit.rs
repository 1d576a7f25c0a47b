//! QUIT_NOTIFICATION, as parent and as sibling (RFC 2189, 4.4.2; version 3, 5.4.2).

use std::time::Duration;

use ipnet::Ipv4Net;

use super::lineage::Lineage;
use super::tree::{Child, Origin, Purpose, Standing, Tree, Wish, push_exact};
use super::wire::List;
use super::{Cbt, Context, Sender};
use crate::Time;
use crate::network::Link;
use crate::scope::{Groups, Scope};
use crate::settings::Version;

impl Cbt {
    /// CACHE_DEL_TIMER or CHILD_DEL_TIMER.
    pub(super) fn deletion_timer(&self) -> Duration {
        match self.version {
            Version::V2 => self.timers.cache_del_timer,
            Version::V3 => self.timers.child_del_timer,
        }
    }

    /// A unicast quit acts at once. A multicast one leaves the siblings time to override it.
    pub(super) fn quit_takes_effect(&self, now: Time, from: Sender) -> Time {
        if from.multicast { now + self.deletion_timer() } else { now }
    }

    pub(super) fn handle_quit(&mut self, cx: Context, from: Sender, list: &List) {
        let (now, link) = (cx.now, from.link);
        // Never at once, lest an override reach the parent before the quit.
        let patience = self.timers.holdtime.min(self.deletion_timer());
        let due = now + patience.mul_f64((1.0 + 7.0 * self.rng.f64()) / 16.0);
        for scope in self.expand_wildcards(link, &list.scopes, None) {
            if scope.groups.is_within(&list.excluded) {
                continue;
            }
            if from.multicast {
                self.override_quit((now, due), link, scope, Wish::Send);
                let unopposed = now + self.timers.holdtime;
                if let Some(tree) = self.forest.edit(scope.groups) {
                    tree.doubt_carriers(link, scope.source, unopposed);
                }
            }
            let core = self.cores.core_of(scope.groups);
            let lineage = Lineage::of(&self.forest, scope.groups, core);
            if !lineage.children().any(|(_, child)| child.link == link && child.is_router()) {
                continue;
            }
            if !self.has_room_for_child(link, scope) {
                continue;
            }
            let mut tree = self.forest.check_out(scope.groups);
            tree.core = tree.core.or(core);
            self.spare(now, from, scope, &tree, list);
            self.prune_child(now, from, scope, &mut tree);
            if let Some(child) = tree.routers(link, scope.source, Wish::Send) {
                child.leave_at(self.quit_takes_effect(now, from));
            }
            self.settle_tree(cx, scope.groups, tree);
        }
    }

    /// Gives the groups that a quit exempts a state of their own.
    fn spare(&mut self, now: Time, from: Sender, scope: Scope, tree: &Tree, list: &List) {
        let receives = |child: &Child| {
            child.is_routers_on(from.link, scope.source)
                && child.wish == Wish::Receive
                && child.is_active()
        };
        let spared = list
            .excluded
            .iter()
            .copied()
            .map(Groups::Range)
            .filter(|groups| scope.groups.is_wider_than(*groups, tree.core));
        for groups in spared.filter(|_| tree.children.iter().any(receives)) {
            if self.has_room_for_child(from.link, Scope { groups, ..scope }) {
                let narrow = self.forest.plant(groups);
                narrow.core = narrow.core.or(tree.core);
                narrow.receive(now, from, scope.source);
            }
        }
    }

    /// Begins to stop sending `scope` to the routers on a link.
    pub(super) fn prune_child(&mut self, now: Time, from: Sender, scope: Scope, tree: &mut Tree) {
        let (link, source, origin) = (from.link, scope.source, Origin::Router(from.address));
        let leaving = self.quit_takes_effect(now, from);
        let inherited =
            Lineage::new(&self.forest, scope.groups, tree)
                .wish(link, source, |_, child| child.is_router());
        if let Some(child) = tree.routers(link, source, Wish::Receive) {
            child.origin = origin;
            child.leave_at(leaving);
        } else if let Some(prune) = tree.routers(link, source, Wish::Prune) {
            (prune.origin, prune.refreshed) = (origin, now);
        } else if inherited == Some(Wish::Receive) && self.version == Version::V3 {
            push_exact(&mut tree.children, Child::new(now, link, source, origin, Wish::Receive))
                .leave_at(leaving);
        }
    }

    /// Keeps what a sibling's quit for `scope` would take from our uplinks of at least `least`, by
    /// a message that is first sent when it is `due`.
    pub(super) fn override_quit(
        &mut self,
        (now, due): (Time, Time),
        link: Link,
        scope: Scope,
        least: Wish,
    ) {
        let lineage = Lineage::of(&self.forest, scope.groups, self.cores.core_of(scope.groups));
        let own = self.forest.get(scope.groups).map_or(&[][..], |tree| &tree.uplinks);
        let is_stated =
            |source| own.iter().any(|uplink| uplink.link == link && uplink.source == source);
        // Where we receive only by a wider uplink the quit is a prune, and an echo lifts it.
        let sources = lineage
            .sources()
            .into_iter()
            .filter(|source| *source != scope.source)
            .chain([scope.source]);
        let inherited: Vec<Scope> = sources
            .filter(|source| {
                self.version == Version::V3 && scope.source.contains(source) && !is_stated(*source)
            })
            .filter(|source| lineage.stated(link, *source, |_, _| true) == Some(Wish::Receive))
            .map(|source| Scope { source, ..scope })
            .collect();
        let stated = is_stated(scope.source);
        inherited.into_iter().for_each(|scope| self.outbox.override_prune(due, link, scope));
        if stated
            && let Some(uplink) =
                self.forest.edit(scope.groups).and_then(|tree| tree.uplink(link, scope.source))
            && uplink.wish >= least
        {
            match &mut uplink.exchange {
                None if uplink.router.is_some() => uplink.begin(Purpose::Override, now, due),
                Some(join) if join.purpose == Purpose::Join => join.is_opposed = true,
                _ => {}
            }
        }
    }
}

impl Tree {
    /// Has the routers on a link that is already a branch receive `source`, with no join.
    pub(super) fn receive(&mut self, now: Time, from: Sender, source: Ipv4Net) {
        let (link, origin) = (from.link, Origin::Router(from.address));
        self.children
            .retain(|child| !(child.is_routers_on(link, source) && child.wish == Wish::Prune));
        if self.routers(link, source, Wish::Receive).is_none() {
            push_exact(&mut self.children, Child::new(now, link, source, origin, Wish::Receive))
                .standing = Standing::Active;
        }
    }
}
