//! JOIN_REQUEST, as it arrives (RFC 2189, 4.2; version 3, 5.2).

use std::net::Ipv4Addr;
use std::time::Duration;

use super::lan::Upstream;
use super::lineage::Lineage;
use super::tree::{Asked, Child, Origin, Purpose, Standing, Tree, Uplink, Wish, push_exact};
use super::wire::Request;
use super::{Cbt, Context, Counter, Sender};
use crate::Time;
use crate::network::Link;
use crate::scope::{Groups, Scope};
use crate::settings::Version;

/// Well above the time that a join takes to cross a LAN and be read.
pub(super) const IN_FLIGHT: Duration = Duration::from_millis(100);

impl Cbt {
    pub(super) fn handle_join(
        &mut self,
        cx: Context,
        from: Sender,
        core: Ipv4Addr,
        request: &Request,
    ) {
        for &scope in
            request.scopes.iter().filter(|scope| !scope.groups.is_within(&request.options.excluded))
        {
            if request.options.probe.is_some() {
                self.handle_probe(cx, from, core, scope, request);
            } else if from.multicast
                && scope.groups.single().is_none()
                && self.dr(from.link.port) == Some(from.address)
            {
                self.make_way(cx.now, from.link, scope.groups);
            } else {
                self.overhear_join(cx.now, from, scope);
                self.consider_join(cx, from, core, scope, request);
            }
        }
    }

    /// A sibling's join does the work of our own override, and ends our own quit.
    fn overhear_join(&mut self, now: Time, from: Sender, scope: Scope) {
        let postponed = now + self.outbox.override_interval();
        let uplink =
            self.forest.touch(scope.groups).and_then(|tree| tree.uplink(from.link, scope.source));
        match uplink.and_then(|uplink| uplink.exchange.as_mut()) {
            Some(exchange) if exchange.purpose == Purpose::Override && from.multicast => {
                exchange.due = exchange.due.max(postponed);
            }
            None if self.version == Version::V2 && from.multicast => {
                self.outbox.cancel_quits(from.link, scope, |_| false)
            }
            _ => {}
        }
    }

    fn consider_join(
        &mut self,
        cx: Context,
        from: Sender,
        core: Ipv4Addr,
        scope: Scope,
        request: &Request,
    ) {
        let (link, groups) = (from.link, scope.groups);
        if !self.is_for_us(from, scope, &Lineage::of(&self.forest, groups, Some(core))) {
            return;
        }
        if self.is_outdated(groups, core) {
            return self.counters.count(Counter::CoreMismatch);
        }
        if !self.admits(cx, from, scope, core) {
            return;
        }
        let mut tree = self.forest.check_out(groups);
        // A tree that moves to another core has neither its branches nor the old (*,Core) state's.
        if self.agree_on_core(cx, link, groups, &mut tree, core)
            && let lineage = Lineage::new(&self.forest, groups, &tree)
            && self.is_for_us(from, scope, &lineage)
        {
            let asked = Asked { originator: request.originator, options: request.options.clone() };
            let upstream = if lineage.has_branch(link) {
                Upstream::Ourselves
            } else {
                self.broker(cx, from, groups, &mut tree)
            };
            if upstream != Upstream::Ourselves {
                self.redirect(cx, scope, &mut tree, (link, upstream), asked);
            } else if cx.network.is_local(request.originator) {
                self.counters.count(Counter::JoinLooped);
            } else {
                let dissents = tree.core != Some(core) && !self.is_shared(link);
                self.adopt(cx.now, from, scope, &mut tree, asked).dissents = dissents;
            }
        }
        self.settle_tree(cx, groups, tree);
    }

    /// A multicast join is for the DR, and for the router that carries its traffic already. Even a
    /// new source must go by the DR, which has to stop picking it up from the LAN.
    fn is_for_us(&self, from: Sender, scope: Scope, lineage: &Lineage) -> bool {
        !from.multicast
            || self.is_designated(from.link.port)
            || lineage.wish(from.link, scope.source, |_, child| child.is_active()).is_some()
    }

    /// Whether a join towards `core` may go on. Transit routers follow the join's target. While
    /// learned cores change, a join must not end on the tree that its sender has just left.
    fn agree_on_core(
        &mut self,
        cx: Context,
        link: Link,
        groups: Groups,
        tree: &mut Tree,
        core: Ipv4Addr,
    ) -> bool {
        let in_use = !tree.uplinks.is_empty() || tree.children.iter().any(Child::is_ours);
        let same = |old| old == core || (cx.network.is_local(old) && cx.network.is_local(core));
        // Without a mapping of our own we follow the children, once none is left on the old core.
        let is_loyal = |child: &Child| {
            let is_sender = child.link == link && !self.is_shared(link);
            child.is_router() && child.wish != Wish::Prune && !child.dissents && !is_sender
        };
        let should_move = match self.core_of(groups) {
            Some(own) => own == core,
            None => !self.learns_cores() && !tree.children.iter().any(is_loyal),
        };
        match tree.core {
            Some(old) if same(old) => return true,
            Some(_) if in_use && !should_move => {
                self.counters.count(Counter::CoreMismatch);
                return !self.learns_cores();
            }
            _ => self.move_to_core(cx, groups, tree, core),
        }
        true
    }

    /// Who should take a join from a link that is not our child.
    fn broker(&mut self, cx: Context, from: Sender, groups: Groups, tree: &mut Tree) -> Upstream {
        // A router that joins over the LAN does not carry it. By unicast it also hands it back.
        let is_senders = |link: Link, router: Ipv4Addr| link == from.link && router == from.address;
        if !from.multicast && !self.take_back(cx.now, from, groups, tree) {
            // Its repeat must not be handed back too, or our members' joins would follow it again.
            self.forget_dead_end(from.link, tree.core);
            return Upstream::Doubtful;
        }
        for carrier in
            tree.carriers.iter_mut().filter(|carrier| is_senders(carrier.link, carrier.router))
        {
            carrier.confirmed = false;
        }
        // Our own route may lead round to the sender, so that no join of ours is ever answered.
        // The sender's view of the routes then gets its turn.
        let patience = self.timers.rtx_interval * 3 / 2;
        let is_stuck = |uplink: &Uplink| {
            !uplink.is_anchor()
                && uplink.joining().is_some_and(|join| cx.now >= join.began + patience)
        };
        if tree.uplinks.iter().any(is_stuck) {
            tree.stuck.extend(cx.now, self.timers.join_timeout);
            self.note_dead_end(cx.now, from.link, tree.core);
        }
        let stuck = (tree.stuck.count(cx.now, self.timers.join_timeout) > 0
            || self.is_dead_end(cx.now, from.link, tree.core))
            && !tree
                .uplinks
                .iter()
                .any(|uplink| uplink.is_anchor() && Some(uplink.link) == tree.parent);
        match self.upstream_of(cx, groups, tree, from.link) {
            Upstream::Ourselves
                if stuck && from.multicast && !self.is_point_to_point(from.link) =>
            {
                tree.children.retain(|child| !(child.is_router() && child.link == from.link));
                Upstream::Router(from.address)
            }
            upstream => upstream,
        }
    }

    /// Records a join as ours to answer.
    fn adopt<'a>(
        &mut self,
        now: Time,
        from: Sender,
        scope: Scope,
        tree: &'a mut Tree,
        asked: Asked,
    ) -> &'a mut Child {
        let (link, source) = (from.link, scope.source);
        // A unicast join may be somebody else's, passed across the LAN.
        let is_own = from.multicast || link.peer.is_some() || asked.originator == from.address;
        let origin = if is_own { Origin::Router(from.address) } else { Origin::SOME_ROUTER };
        let wish = if asked.options.unidirectional { Wish::Send } else { Wish::Receive };
        if self.outbox.cancel_flushes(link, scope, tree.core) && self.is_shared(link) {
            tree.suspect = true;
        }
        // A router that changes its wish stays anchored by us meanwhile, so it must stay a branch,
        // which is flushed if we lose the tree.
        let is_branch =
            tree.children.iter().any(|c| c.is_routers_on(link, source) && c.is_branch());
        if wish == Wish::Receive {
            tree.children.retain(|c| {
                !(c.is_routers_on(link, source)
                    && c.wish == Wish::Send
                    && is_own
                    && c.origin == origin)
            });
            // A passed join may be from the router that only sent, whose requests now ask for more.
            if let Some(sender) = tree.routers(link, source, Wish::Send).filter(|_| !is_own) {
                sender.origin = Origin::SOME_ROUTER;
            }
            self.lift_prunes(now, from, scope, tree, &asked);
        } else {
            // It prunes the child (5.3.1), but a sibling may object, as to a quit.
            self.prune_child(now, from, scope, tree);
        }
        let is_it = |c: &Child| c.is_routers_on(link, source) && c.wish == wish;
        let child = match tree.children.iter().position(is_it) {
            Some(index) => &mut tree.children[index],
            None => push_exact(&mut tree.children, Child::new(now, link, source, origin, wish)),
        };
        (child.origin, child.refreshed, child.leaving) = (origin, now, Time::NEVER);
        child.unacknowledged = Some(Box::new(asked));
        if is_branch {
            child.standing = Standing::Active;
        }
        child
    }

    /// A full join asks for all of its scope but what it excludes, whatever was pruned before.
    fn lift_prunes(
        &mut self,
        now: Time,
        from: Sender,
        scope: Scope,
        tree: &mut Tree,
        asked: &Asked,
    ) {
        let (link, excluded) = (from.link, &asked.options.excluded);
        let is_inside = |child: &Child| {
            child.is_router() && child.link == link && scope.source.contains(&child.source)
        };
        let is_cut = |child: &Child| {
            is_inside(child) && (child.wish == Wish::Prune || child.leaving != Time::NEVER)
        };
        let lift = |tree: &mut Tree| {
            tree.children.retain(|child| !(is_inside(child) && child.wish == Wish::Prune));
            tree.children
                .iter_mut()
                .filter(|child| is_inside(child))
                .for_each(|child| child.leaving = Time::NEVER);
        };
        let was_receiving = tree.routers(link, scope.source, Wish::Receive).is_some();
        lift(tree);
        for narrow in self
            .forest
            .narrower(scope.groups)
            .into_iter()
            .filter(|narrow| !narrow.is_within(excluded))
        {
            self.forest.edit_if(narrow, |tree| tree.children.iter().any(is_cut)).map(lift);
        }
        for groups in excluded.iter().copied().map(Groups::Range) {
            if !scope.groups.is_wider_than(groups, tree.core)
                || !self.has_room_for_child(link, Scope { groups, ..scope })
            {
                continue;
            }
            let leaving = if was_receiving { self.quit_takes_effect(now, from) } else { now };
            let narrow = self.forest.plant(groups);
            narrow.core = narrow.core.or(tree.core);
            if narrow.routers(link, scope.source, Wish::Prune).is_none()
                && !narrow.has_routers(link)
            {
                let wish = if leaving == now { Wish::Prune } else { Wish::Receive };
                let child = Child::new(now, link, scope.source, Origin::Router(from.address), wish);
                push_exact(&mut narrow.children, child).leave_at(leaving);
            }
        }
    }
}
