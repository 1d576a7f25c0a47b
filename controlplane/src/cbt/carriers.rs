//! Knowing which other router carries a LAN.
//!
//! Acks and echo replies confirm a [`Carrier`]. It is forgotten when BFD finds it dead. It is also
//! forgotten on its flush, or when a quit draws no reaction, but not while a join that we passed to
//! it may yet be acknowledged.
//!
//! Should a LAN get two parents all the same, as when two DRs meet, they overhear each other and
//! the higher address yields.

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;

use super::lineage::Lineage;
use super::outbox::Listing;
use super::tree::{Carrier, Child, Streak, Tree, push_exact};
use super::{Cbt, Context, Counter, Sender, Timer};
use crate::Time;
use crate::network::Link;
use crate::scope::{Groups, Scope};

/// A carrier that has let go says so with a flush. Without one it may have missed every quit, so it
/// is forgotten only after this many echo requests have drawn no mention of the state.
const INQUIRIES: u8 = 4;

impl Cbt {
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
        let promised = tree.carriers.drain_filter(|it| superseded(it)).map(|it| it.promised).max();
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

    /// Forgets that `from` carries its LAN, unless a join of ours has crossed its flush.
    pub(super) fn release_carrier(
        &mut self,
        now: Time,
        from: Sender,
        groups: Groups,
        only: Option<Scope>,
    ) {
        let grace = self.timers.transient_timeout;
        let is_it = |carrier: &Carrier| {
            (carrier.link, carrier.router) == (from.link, from.address)
                && only.is_none_or(|scope| scope.source == carrier.source)
        };
        if let Some(tree) = self.forest.edit_if(groups, |tree| tree.carriers.iter().any(is_it)) {
            tree.carriers.retain_mut(|carrier| {
                if !is_it(carrier) {
                    true
                } else if now < carrier.promised {
                    (carrier.confirmed, carrier.challenged) = (false, false);
                    carrier.deadline = carrier.promised + grace;
                    true
                } else if only.is_none() && !carrier.confirmed && now < carrier.promised + grace {
                    // It stops or has restarted, but the join may wait where it passed it on.
                    carrier.challenge(now);
                    true
                } else {
                    false
                }
            });
        }
    }

    /// Doubts the carriers of the groups inside `groups`. Their flushes come one by one, and the
    /// joins that the first provokes must not give the LAN back to them.
    pub(super) fn challenge_parts(&mut self, now: Time, link: Link, groups: Groups) {
        let deadline = now + self.challenge_time();
        let is_trusted = |it: &Carrier| it.link == link && !it.challenged;
        for narrow in self.forest.narrower(groups) {
            let tree = self.forest.edit_if(narrow, |tree| tree.carriers.iter().any(is_trusted));
            let carriers = tree.into_iter().flat_map(|tree| &mut tree.carriers);
            for carrier in carriers.filter(|it| is_trusted(it)) {
                carrier.confirmed = false;
                carrier.challenge(deadline);
            }
        }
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
            // Under a wider state our quit would be a prune. That state's record stands for this one
            // too, unless it may soon go itself.
            let wider = self.forest.wider(groups, tree.core).flat_map(|(_, wide)| &wide.carriers);
            let (covered, subsumed) = wider
                .chain(tree.carriers.iter().filter(|other| other.source != carrier.source))
                .filter(|other| {
                    other.link == carrier.link && other.source.contains(&carrier.source)
                })
                .fold((false, false), |(_, subsumed), other| (true, subsumed || !other.challenged));
            let replaced = tree.carriers.iter().any(|other| {
                (other.link, other.source) == (carrier.link, carrier.source)
                    && other.confirmed
                    && other.deadline > now
            });
            let fruitless = self.fruitless(&carrier);
            let carrier = &mut tree.carriers[index];
            if is_our_parent && !subsumed {
                carrier.deadline = now + self.timers.downstream_expire_time;
            } else if subsumed || replaced || !self.is_designated(carrier.link.port) {
                // No quit of ours is called for, but a join that we passed may still wait there.
                if now < fruitless && !carrier.confirmed {
                    carrier.challenge(fruitless);
                } else {
                    tree.carriers.remove(index);
                }
            } else if !carrier.challenged {
                carrier.confirmed = false;
                carrier.challenge(now + self.challenge_time());
                if !covered {
                    let scope = Scope { groups, source: carrier.source };
                    self.outbox.quit(now, carrier.link, None, scope);
                }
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
    fn challenge(&mut self, deadline: Time) {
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
