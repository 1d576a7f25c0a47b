//! One upstream router per LAN.
//!
//! Two routers that both have a LAN as their child form a loop. So the right to take a LAN is a
//! token. The DR holds it, and a unicast join passes it on; a router whose own way up leads back
//! over the LAN passes it on again. Whoever has passed it remembers to whom, as a [`Carrier`], and
//! sends later joins the same way even if its routes change. Acks and echo replies confirm a
//! carrier. It is forgotten on its flush, on its failure, or when a quit draws no reaction.
//!
//! Should a LAN get two parents all the same, as when two DRs meet, they overhear each other and
//! the higher address yields.

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;

use super::lineage::Lineage;
use super::outbox::Listing;
use super::settle::Route;
use super::tree::{Asked, Carrier, Child, Streak, Tree, push_exact};
use super::wire::{Message, Request};
use super::{Cbt, Context, Counter, Sender, Timer};
use crate::Time;
use crate::network::Link;
use crate::scope::{Groups, Scope};

/// How many unanswered joins for one tree are passed on in half of RTX_INTERVAL.
const MAX_REDIRECTS: u8 = 6;

/// A carrier that has let go says so with a flush. Without one it may have missed every quit, so it
/// is forgotten only after this many echo requests have drawn no mention of the state.
const INQUIRIES: u8 = 4;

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
        // Doubt at one granularity is doubt at all, or each would keep a dead router in the others.
        let (mut challenged, mut confirmed) = (false, false);
        for it in
            lineage.carriers().chain(parts).filter(|it| (it.link, it.router) == (link, router))
        {
            (challenged, confirmed) = (challenged || it.challenged, confirmed || it.confirmed);
        }
        if challenged && !confirmed && preferred != Upstream::Router(router) {
            Upstream::Doubtful
        } else if routers.all(|other| other == router) {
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
        if is_preferred || carrier.challenged {
            (carrier.deadline, carrier.challenged) = (carrier.deadline.max(patience), false);
            self.outbox.cancel_quits(link, scope, |_| false);
        } else {
            carrier.deadline = carrier.deadline.min(patience);
        }
        self.emit_join(link, Some(router), scope, tree, asked);
    }

    /// Doubts the carriers of the groups inside `groups`. Their flushes come one by one, and the
    /// joins that the first provokes must not give the LAN back to them.
    fn challenge_parts(&mut self, now: Time, link: Link, groups: Groups) {
        let deadline = now + self.challenge_time();
        for narrow in self.forest.narrower(groups) {
            let carriers = self.forest.edit(narrow).into_iter().flat_map(|it| &mut it.carriers);
            for carrier in carriers.filter(|it| it.link == link && !it.challenged) {
                carrier.confirmed = false;
                carrier.challenge(deadline);
            }
        }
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
            if self.forest.get(groups).is_some_and(|tree| tree.children.iter().any(waits))
                && let Some(tree) = self.forest.edit(groups)
            {
                tree.children.retain(|child| !waits(child));
            }
        }
    }

    /// Whether we have just passed the link to another router than `from`, which does not carry it
    /// for all we know. An echo reply that says otherwise may be older than the flush that freed it.
    pub(super) fn is_promised_elsewhere(&self, now: Time, from: Sender, scope: Scope) -> bool {
        let carriers = self.forest.get(scope.groups).map_or(&[][..], |tree| &tree.carriers);
        let mut on_link = carriers.iter().filter(|carrier| carrier.link == from.link);
        on_link.clone().all(|carrier| carrier.router != from.address)
            && on_link.any(|carrier| now < carrier.promised)
    }

    /// Takes in that `from` has the link as a child for `scope`, from its ack or echo reply.
    pub(super) fn hear_parent(
        &mut self,
        cx: Context,
        from: Sender,
        scope: Scope,
    ) -> Option<&mut Carrier> {
        let (link, groups) = (from.link, scope.groups);
        if link.peer.is_some() {
            return None;
        }
        let core = self.cores.core_of(groups);
        let ours = |child: &Child| child.link == link && child.is_branch();
        let wider = self.forest.wider(groups, core).any(|(_, wide)| wide.children.iter().any(ours));
        let own = self.forest.get(groups);
        let rival = own
            .is_some_and(|tree| tree.children.iter().any(|child| ours(child) && child.is_router()));
        if wider || rival {
            self.counters.count(Counter::TwoParents);
        }
        if wider || (rival && self.address(link) < from.address) {
            // The other yields when it hears this. The one that yields says nothing, so it ends.
            self.outbox.list(link, None, Listing::EchoReply, &[self.held_scope(scope, link)]);
            return None;
        }
        if !self.has_room_for_carrier(link, scope) {
            return None;
        }
        // A router that heard our flush has a new parent now, and may not check whose flush it is.
        self.outbox.cancel_flush(link, scope);
        // Our parent has been replaced, and its successor may hang from our own branch.
        let replaced =
            |router: Option<Ipv4Addr>| router.is_some_and(|router| router != from.address);
        self.lose_uplinks(cx.now, groups, |uplink| uplink.link == link && replaced(uplink.router));

        let deadline = cx.now + self.timers.downstream_expire_time + self.timers.holdtime;
        let is_known = |carrier: &Carrier| {
            (carrier.link, carrier.source, carrier.router) == (link, scope.source, from.address)
                && carrier.confirmed
                && !carrier.challenged
        };
        let tree = if self.forest.get(groups).is_some_and(|tree| tree.carriers.iter().any(is_known))
        {
            self.forest.touch(groups)?
        } else {
            self.forest.plant(groups)
        };
        tree.redirects = Streak::default();
        let superseded = |c: &Carrier| {
            c.link == link && c.source == scope.source && c.router != from.address && !c.confirmed
        };
        // The join that we passed has ended here, so the promise does too.
        let promised =
            tree.carriers.extract_if(.., |it| superseded(it)).map(|it| it.promised).max();
        let carrier = tree.carrier(link, scope.source, from.address, deadline);
        carrier.promised = carrier.promised.max(promised.unwrap_or(Time::ZERO));
        (carrier.confirmed, carrier.challenged, carrier.deadline) = (true, false, deadline);
        Some(carrier)
    }

    /// The widest of our own states that has `link` as a child and overlaps `scope`.
    fn held_scope(&self, scope: Scope, link: Link) -> Scope {
        let own = self.forest.get(scope.groups).map(|tree| (scope.groups, tree));
        let mut trees =
            self.forest.wider(scope.groups, self.cores.core_of(scope.groups)).chain(own);
        let held = trees.find_map(|(groups, tree)| {
            let child =
                tree.children.iter().find(|child| child.link == link && child.is_branch())?;
            Some(Scope { groups, source: child.source })
        });
        held.unwrap_or(scope)
    }

    /// Challenges the carriers that have been silent too long, and forgets those that stayed so.
    pub(super) fn age_carriers(&mut self, now: Time, groups: Groups, tree: &mut Tree) {
        for index in (0..tree.carriers.len()).rev() {
            let carrier = tree.carriers[index].clone();
            if now < carrier.deadline {
                continue;
            }
            let lineage = Lineage::new(&self.forest, groups, tree);
            let on_link = || {
                lineage
                    .uplinks()
                    .map(|(_, uplink)| uplink)
                    .filter(|uplink| uplink.link == carrier.link)
            };
            let is_our_parent = on_link()
                .any(|up| up.router == Some(carrier.router) && up.source == carrier.source);
            // Under a wider state our quit would be a prune.
            let covered = (self
                .forest
                .wider(groups, tree.core)
                .flat_map(|(_, wide)| &wide.carriers))
            .chain(tree.carriers.iter().filter(|other| other.source != carrier.source))
            .any(|other| other.link == carrier.link && other.source.contains(&carrier.source));
            let replaced = tree.carriers.iter().any(|other| {
                (other.link, other.source) == (carrier.link, carrier.source)
                    && other.confirmed
                    && other.deadline > now
            });
            let fruitless = self.fruitless(&carrier);
            let carrier = &mut tree.carriers[index];
            if is_our_parent && !covered {
                carrier.deadline = now + self.timers.downstream_expire_time;
            } else if covered || replaced || !self.is_designated(carrier.link.port) {
                // No quit of ours is called for, but a join that we passed may still wait there.
                if now < fruitless && !carrier.confirmed {
                    carrier.challenge(fruitless);
                } else {
                    tree.carriers.remove(index);
                }
            } else if !carrier.challenged {
                carrier.confirmed = false;
                carrier.challenge(now + self.challenge_time());
                self.outbox.quit(now, carrier.link, None, Scope { groups, source: carrier.source });
            } else if carrier.inquiries > 0 {
                carrier.inquiries -= 1;
                carrier.deadline = now + self.timers.holdtime / 3;
                self.deadlines.set_earlier(Timer::Survey(carrier.link.port), now);
            } else if now < fruitless {
                carrier.deadline = fruitless;
            } else {
                tree.carriers.remove(index);
            }
        }
    }

    /// When no join that we passed to a carrier can still be waiting for its ack.
    pub(super) fn fruitless(&self, carrier: &Carrier) -> Time {
        if carrier.promised == Time::ZERO {
            Time::ZERO
        } else {
            carrier.promised + self.timers.transient_timeout
        }
    }

    /// Long enough for an unopposed quit to take effect, and for the flush to arrive.
    pub(super) fn challenge_time(&self) -> Duration {
        self.deletion_timer() + self.timers.holdtime / 4
    }
}

impl Carrier {
    pub(super) fn challenge(&mut self, deadline: Time) {
        (self.challenged, self.inquiries, self.deadline, self.vouched) =
            (true, INQUIRIES, deadline, Time::ZERO);
    }
}

impl Tree {
    /// Our own quit is a challenge too: it has had its time at `deadline`.
    pub(super) fn note_own_quit(&mut self, link: Link, source: Ipv4Net, deadline: Time) {
        for carrier in
            self.carriers.iter_mut().filter(|c| (c.link, c.source) == (link, source) && c.confirmed)
        {
            carrier.challenge(deadline);
        }
    }

    /// Has a link's carriers of `source` challenged by `deadline`, unless they speak before then.
    pub(super) fn doubt_carriers(&mut self, link: Link, source: Ipv4Net, deadline: Time) {
        for carrier in self
            .carriers
            .iter_mut()
            .filter(|c| (c.link, c.source) == (link, source) && !c.challenged)
        {
            carrier.deadline = carrier.deadline.min(deadline);
        }
    }

    /// The record of a carrier, made with `deadline` if there is none.
    pub(super) fn carrier(
        &mut self,
        link: Link,
        source: Ipv4Net,
        router: Ipv4Addr,
        deadline: Time,
    ) -> &mut Carrier {
        match self
            .carriers
            .iter()
            .position(|c| (c.link, c.source, c.router) == (link, source, router))
        {
            Some(index) => &mut self.carriers[index],
            None => {
                let (confirmed, challenged, promised, vouched) =
                    (false, false, Time::ZERO, Time::ZERO);
                let carrier = Carrier {
                    link,
                    source,
                    router,
                    confirmed,
                    challenged,
                    inquiries: 0,
                    deadline,
                    promised,
                    vouched,
                };
                push_exact(&mut self.carriers, carrier)
            }
        }
    }
}
