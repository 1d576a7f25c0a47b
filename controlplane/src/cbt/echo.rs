//! ECHO_REQUEST and ECHO_REPLY, as they arrive (RFC 2189, 4.5.2 and 4.6; version 3, 5.5.2 and 5.6).

use std::net::Ipv4Addr;

use super::lineage::Lineage;
use super::outbox::Listing;
use super::tree::{Child, Origin, Purpose, Wish};
use super::wire::List;
use super::{Cbt, Context, Sender, Timer};
use crate::Time;
use crate::network::Link;
use crate::scope::Scope;
use crate::settings::Version;

impl Cbt {
    pub(super) fn handle_echo_request(&mut self, cx: Context, from: Sender, list: &List) {
        let (now, link) = (cx.now, from.link);
        let in_use = self.forest.on_link(link).next().is_some();
        if self.version == Version::V2 {
            if in_use {
                let state = self.keepalives.entry(link).or_default();
                state.requested = now;
                state.overheard = if from.multicast { now } else { state.overheard };
            }
            if from.multicast {
                self.expect_reply(now, link);
            }
            if in_use || !from.multicast {
                self.schedule_reply(now, link, (!from.multicast).then_some(from.address));
            }
            return;
        }
        let (mut held, mut unknown) = (Vec::new(), Vec::new());
        for &scope in list.scopes.iter().filter(|scope| !scope.groups.is_within(&list.excluded)) {
            if from.multicast {
                self.overhear_request(now, link, scope);
            }
            if self.refresh_child(now, from, scope) {
                self.refresh_inside(now, from, scope, list);
                held.push(scope);
            } else if !from.multicast
                && !self.forest.get(scope.groups).is_some_and(|tree| tree.has_routers(link))
            {
                unknown.push(scope);
            }
        }
        if !unknown.is_empty() {
            self.outbox.list(link, None, Listing::Flush, &unknown);
        }
        // A request that names nothing is a new DR's.
        let listed = self.keepalives.get(&link).and_then(|state| state.listed);
        let may_list = listed.is_none_or(|listed| listed + self.timers.holdtime <= now);
        if in_use && (list.scopes.is_empty() || (may_list && !held.is_empty())) {
            self.schedule_reply(now, link, None);
        }
        if !held.is_empty() {
            self.outbox.list(link, None, Listing::EchoReply, &held);
        }
    }

    /// Has our uplinks looked over in time to repeat a sibling's request that goes unanswered.
    fn expect_reply(&mut self, now: Time, link: Link) {
        if self.deadlines.get(Timer::Echo(link)).is_some() {
            self.deadlines.set_earlier(Timer::Echo(link), now + self.timers.holdtime);
        }
    }

    /// A sibling's request stands for ours, and for our override.
    fn overhear_request(&mut self, now: Time, link: Link, scope: Scope) {
        let postponed = now + self.outbox.override_interval();
        let uplink =
            self.forest.touch(scope.groups).and_then(|tree| tree.uplink(link, scope.source));
        if let Some(uplink) =
            uplink.filter(|uplink| uplink.wish == Wish::Receive && uplink.is_anchor())
        {
            uplink.ask(now);
            if let Some(exchange) =
                uplink.exchange.as_mut().filter(|exchange| exchange.purpose == Purpose::Override)
            {
                (exchange.due, exchange.sent) = (exchange.due.max(postponed), Some((now, None)));
            }
            self.expect_reply(now, link);
        }
    }

    /// Keeps a child alive for one state, overriding any quit. Says whether we hold that state.
    fn refresh_child(&mut self, now: Time, from: Sender, scope: Scope) -> bool {
        let (link, origin) = (from.link, Origin::Router(from.address));
        let children =
            self.forest.touch(scope.groups).into_iter().flat_map(|tree| &mut tree.children);
        let exact =
            children.filter(|child| child.is_routers_on(link, scope.source) && child.is_active());
        let (sends, others): (Vec<&mut Child>, Vec<&mut Child>) =
            exact.partition(|child| child.wish == Wish::Send);
        // A request does not say whether its sender receives. Ours unicast theirs if they do not;
        // any other is known by its address.
        let (mut only_sends, has_senders) = (false, !sends.is_empty());
        for child in sends.into_iter().filter(|child| !from.multicast || child.origin == origin) {
            (child.refreshed, child.leaving, only_sends) = (now, Time::NEVER, true);
            if !from.multicast {
                child.origin = Origin::SOME_ROUTER;
            }
        }
        for child in others {
            let is_last_speaker = child.origin == origin;
            match child.wish {
                Wish::Receive
                    if !only_sends || (is_last_speaker && child.leaving == Time::NEVER) =>
                {
                    (child.refreshed, child.leaving) = (now, Time::NEVER);
                    return true;
                }
                Wish::Prune if is_last_speaker && !has_senders => {
                    child.refreshed = now;
                    return false;
                }
                _ => {}
            }
        }
        if only_sends {
            return true;
        }
        let core = self.cores.core_of(scope.groups);
        let routers = |_, child: &Child| child.is_router() && child.is_active();
        let is_branch = Lineage::of(&self.forest, scope.groups, core)
            .wish(link, scope.source, routers)
            .is_some();
        if !(is_branch && self.has_room_for_child(link, scope)) {
            return false;
        }
        let tree = self.forest.plant(scope.groups);
        tree.core = tree.core.or(core);
        tree.receive(now, from, scope.source);
        true
    }

    /// A request for a wide state keeps the prunes of its exclusion list in force, and overrides
    /// the quits of other routers that have yet to take effect (5.4.2). Other prunes expire unless
    /// they are repeated, so that a stray quit does no lasting harm.
    fn refresh_inside(&mut self, now: Time, from: Sender, scope: Scope, list: &List) {
        for groups in self.forest.narrower(scope.groups).into_iter().chain([scope.groups]) {
            let excluded = groups.is_within(&list.excluded);
            let children =
                self.forest.touch(groups).into_iter().flat_map(|tree| &mut tree.children);
            for child in children.filter(|c| {
                c.is_router() && c.link == from.link && scope.source.contains(&c.source)
            }) {
                match (excluded, child.wish) {
                    (true, Wish::Prune) => child.refreshed = now,
                    (false, Wish::Receive) if child.origin != Origin::Router(from.address) => {
                        child.leaving = Time::NEVER
                    }
                    _ => {}
                }
            }
        }
    }

    /// Has the whole list of a link's states sent soon, to one router or to all.
    pub(super) fn schedule_reply(&mut self, now: Time, link: Link, to: Option<Ipv4Addr>) {
        // Late enough that a burst of requests draws one list, early enough for a DR-to-be.
        let least = self.timers.holdtime.min(self.timers.echo_interval) / 16;
        let at = now + least.mul_f64(1.0 + self.rng.f64());
        self.deadlines.set_earlier(Timer::Reply(link, to), at);
    }

    pub(super) fn list_children(&mut self, cx: Context, link: Link, to: Option<Ipv4Addr>) {
        let (mut scopes, mut has_routers) = (Vec::new(), false);
        for groups in self.forest.on_link(link) {
            let Some(tree) = self.forest.get(groups).filter(|tree| tree.has_routers(link)) else {
                continue;
            };
            has_routers = true;
            let listed =
                tree.children.iter().filter(|c| c.link == link && c.is_router() && c.is_branch());
            scopes.extend(listed.map(|child| Scope { groups, source: child.source }));
        }
        scopes.dedup();
        if !scopes.is_empty() {
            if self.version == Version::V3 {
                self.keepalives.entry(link).or_default().listed = Some(cx.now);
            }
            self.outbox.list(link, to, Listing::EchoReply, &scopes);
        } else if to.is_some() && !has_routers {
            // It takes us for its parent, so we have restarted, or it has missed a flush.
            self.outbox.list(link, to, Listing::Flush, &[Scope::WILDCARD]);
        }
    }

    pub(super) fn handle_echo_reply(&mut self, cx: Context, from: Sender, list: &List) {
        let (now, link, version) = (cx.now, from.link, self.version);
        let is_child = self.deadlines.get(Timer::Echo(link)).is_some();
        for scope in self.expand_wildcards(link, &list.scopes, None) {
            if self.is_promised_elsewhere(now, from, scope) {
                continue;
            }
            self.outbox.hear_reply(link, scope);
            let unvouched =
                self.hear_parent(cx, from, scope).is_some_and(|carrier| carrier.vouched <= now);
            let may_quit = link.peer.is_some() || (is_child && unvouched);
            match self.forest.touch(scope.groups).and_then(|tree| tree.uplink(link, scope.source)) {
                Some(uplink) if uplink.router == Some(from.address) => {
                    uplink.refresh(now);
                    uplink.exchange.take_if(|exchange| {
                        version == Version::V3
                            && exchange.purpose == Purpose::Override
                            && exchange.sent.is_some()
                    });
                }
                // Version 2 expires no single group at the parent, so one whose quit was lost, or
                // whose router crashed, stays until some child quits it. A sibling may override.
                None if version == Version::V2 && may_quit => {
                    self.outbox.quit(now, link, None, scope)
                }
                _ => {}
            }
        }
    }
}
