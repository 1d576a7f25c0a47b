//! One upstream router per LAN.
//!
//! Two routers that both have a LAN as their child form a loop. So the right to take a LAN is a
//! token. The DR holds it, and a unicast join passes it on; a router whose own way up leads back
//! over the LAN passes it on again. Whoever has passed it remembers to whom, as a [`Carrier`], and
//! sends later joins the same way even if its routes change. `carriers` keeps those records true.

use std::net::Ipv4Addr;

use super::join::IN_FLIGHT;
use super::lineage::Lineage;
use super::settle::Route;
use super::tree::{Asked, Carrier, Child, Tree};
use super::wire::{Message, Request};
use super::{Cbt, Context, Counter, Sender};
use crate::Time;
use crate::network::{Link, Neighbor};
use crate::scope::{Groups, Scope};

/// How many unanswered joins for one tree are passed on in half of RTX_INTERVAL.
const MAX_REDIRECTS: u8 = 6;

/// Who is to be a link's upstream router.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Upstream {
    Ourselves,
    Router(Ipv4Addr),
    /// Nobody, until we know whether the last one has gone.
    Doubtful,
    /// Nobody, until those that carry parts of these groups have let go.
    Contested,
}

impl Cbt {
    /// Whom we would choose, were the link free.
    fn preferred(&mut self, cx: Context, groups: Groups, tree: &Tree, link: Link) -> Upstream {
        match self.way_up(cx, groups, tree) {
            Route::Via(hop) if self.link_to(hop) == link => Upstream::Router(hop.address),
            _ => Upstream::Ourselves,
        }
    }

    pub(super) fn upstream_of(
        &mut self,
        cx: Context,
        groups: Groups,
        tree: &Tree,
        link: Link,
    ) -> Upstream {
        let preferred = self.preferred(cx, groups, tree, link);
        let lineage = Lineage::new(&self.forest, groups, tree);
        let whole = lineage.carriers().filter(|carrier| carrier.link == link);
        let known = whole.max_by_key(|c| (!c.challenged, c.confirmed, c.deadline));
        // Those that carry a part of these groups have a say too, since there can be only one. The
        // DR knows them all. Another router must add those to which it has just passed a join.
        let (is_dr, narrower) = (self.is_designated(link.port), self.forest.narrower(groups));
        let parts = (narrower.iter().filter_map(|narrow| self.forest.get(*narrow)))
            .flat_map(|narrow| &narrow.carriers)
            .filter(|it| it.link == link && (is_dr || cx.now < self.fruitless(it)));
        let mut routers = known.into_iter().chain(parts.clone()).map(|carrier| carrier.router);
        let Some(router) = routers.next() else { return preferred };
        // Unless it is confirmed at one granularity, doubt at any is doubt at all. Otherwise each
        // would keep a dead router in the others.
        let (mut challenged, mut confirmed) = (false, false);
        for it in
            lineage.carriers().chain(parts).filter(|it| (it.link, it.router) == (link, router))
        {
            (challenged, confirmed) = (challenged || it.challenged, confirmed || it.confirmed);
        }
        // An anchor that it has yet to flush is no reason to trust it, but the routes are.
        let (core, next_hop) =
            (lineage.core(), Route::Via(Neighbor { port: link.port, address: router }));
        let is_agreed = routers.all(|other| other == router);
        if challenged && !confirmed && self.route_of(cx, groups, core) != next_hop {
            Upstream::Doubtful
        } else if is_agreed {
            Upstream::Router(router)
        } else if is_dr {
            Upstream::Contested
        } else {
            Upstream::Doubtful
        }
    }

    /// Passes a join back over the link that it came from.
    pub(super) fn redirect(
        &mut self,
        cx: Context,
        scope: Scope,
        tree: &mut Tree,
        to: (Link, Upstream),
        asked: Asked,
    ) {
        let window = self.timers.rtx_interval / 2;
        if to.0.peer.is_some() || tree.redirects.count(cx.now, window) >= MAX_REDIRECTS {
            return self.counters.count(Counter::JoinLooped);
        }
        tree.redirects.extend(cx.now, window);
        self.counters.count(Counter::JoinRedirected);
        // An older flush of ours, repeated, would tell the DR that the LAN is free.
        self.outbox.cancel_flushes(to.0, scope, tree.core);
        self.pass_join(cx, scope, tree, to, asked);
    }

    /// Sends a join to a LAN's upstream router, and remembers that it may now take the LAN.
    pub(super) fn pass_join(
        &mut self,
        cx: Context,
        scope: Scope,
        tree: &mut Tree,
        (link, upstream): (Link, Upstream),
        asked: Asked,
    ) {
        // A repeat of the flush with which we started would make the router give this join up.
        self.outbox.cancel_flush(link, Scope::WILDCARD);
        let router = match upstream {
            Upstream::Router(router) => router,
            // A DR multicasts no other join, so this one tells the narrower carriers to let go.
            Upstream::Contested => {
                self.challenge_parts(cx.now, link, scope.groups);
                return self.emit_join(link, None, scope, tree, asked);
            }
            Upstream::Ourselves | Upstream::Doubtful => return,
        };
        let is_preferred = self.preferred(cx, scope.groups, tree, link) == upstream;
        let patience = cx.now + self.timers.join_timeout;
        let carrier = tree.carrier(link, scope.source, router, patience);

        carrier.promised = cx.now + self.timers.holdtime;
        // Otherwise quits and joins in turn would keep a dead router trusted for ever.
        carrier.confirmed &= !carrier.challenged;
        if is_preferred || carrier.challenged {
            (carrier.deadline, carrier.challenged) = (carrier.deadline.max(patience), false);
            self.outbox.cancel_quits(link, scope, |_| false);
        } else {
            carrier.deadline = carrier.deadline.min(patience);
        }
        self.emit_join(link, Some(router), scope, tree, asked);
    }

    /// Takes a LAN back from a router that returns a join. With a wide state it has let go of the
    /// narrower ones too, but for those whose joins are only now on their way to it. Says whether
    /// there are none. Only the DR waits for them: two routers could wait for each other.
    pub(super) fn take_back(
        &mut self,
        now: Time,
        from: Sender,
        groups: Groups,
        tree: &mut Tree,
    ) -> bool {
        let is_its = |it: &Carrier| (it.link, it.router) == (from.link, from.address);
        let (is_dr, just_promised) =
            (self.is_designated(from.link.port), now + self.timers.holdtime);
        let is_on_its_way = |it: &Carrier| is_dr && just_promised < it.promised + IN_FLIGHT;
        tree.carriers.retain(|it| !is_its(it));
        let mut is_ours = true;
        for narrow in self.forest.narrower(groups) {
            if let Some(tree) = self.forest.edit_if(narrow, |tree| tree.carriers.iter().any(is_its))
            {
                tree.carriers.retain(|it| !is_its(it) || is_on_its_way(it));
                is_ours &= !tree.carriers.iter().any(is_its);
            }
        }
        is_ours
    }

    pub(super) fn emit_join(
        &mut self,
        link: Link,
        to: Option<Ipv4Addr>,
        scope: Scope,
        tree: &Tree,
        asked: Asked,
    ) {
        if let Some(core) = tree.core {
            let request = Request {
                scopes: vec![scope],
                originator: asked.originator,
                options: asked.options,
            };
            self.outbox.send(link, to, Message::Join(core, request));
        }
    }

    /// Obeys the DR's order to let go of a LAN for the groups inside `groups`.
    pub(super) fn make_way(&mut self, now: Time, link: Link, groups: Groups) {
        for narrow in self.forest.narrower(groups) {
            self.drop_routers(now, narrow, link);
        }
    }

    /// Gives up the joins from a LAN that wait for an ack, since the DR that passed them is gone.
    /// The next one would not know that we may yet take the LAN. Their originators repeat them.
    pub(super) fn void_promises(&mut self, link: Link) {
        let waits = |child: &Child| child.link == link && child.is_router() && !child.is_active();
        for groups in Vec::from_iter(self.forest.on_link(link)) {
            if let Some(tree) = self.forest.edit_if(groups, |tree| tree.children.iter().any(waits))
            {
                tree.children.retain(|child| !waits(child));
            }
        }
    }
}
