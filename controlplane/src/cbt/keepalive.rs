//! The child's side of the keepalive: asking, asking again, and giving up.
//!
//! One timer per parent link looks over that link's uplinks, so requests travel in full packets and
//! no group has a timer of its own. A version 2 request covers the whole link (RFC 2189, 4.5); a
//! version 3 request names its states (5.5).

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use super::outbox::Listing;
use super::settle::Route;
use super::tree::{Uplink, Wish};
use super::{Cbt, Context, Timer};
use crate::Time;
use crate::network::{Link, Neighbor};
use crate::scope::{Groups, Scope};
use crate::settings::Version;

/// The most loop probes in one round of one link. The rest take their turn in later rounds.
const PROBES_PER_ROUND: usize = 1024;

/// The echo state of one link, in either role.
#[derive(Debug, Default)]
pub struct Keepalive {
    /// When a request last arrived from a child.
    pub requested: Time,
    /// When a sibling last multicast a version 2 request, which stands for ours.
    pub overheard: Time,
    /// When the whole list was last sent, in version 3.
    pub listed: Option<Time>,
    /// The next round is to ask about everything.
    urgent: bool,
    /// When to probe, should siblings' requests have spared us a round until then.
    probe_by: Time,
    /// The last tree probed.
    probed: Option<Groups>,
}

/// An anchored uplink, as one round sees it.
struct Review {
    scope: Scope,
    router: Ipv4Addr,
    target: Option<Ipv4Addr>,
    due: Time,
    retry: bool,
    expiry: Time,
}

impl Cbt {
    pub(super) fn start_echoes(&mut self, now: Time, link: Link) {
        self.deadlines.set_earlier(Timer::Echo(link), now + self.timers.echo_interval);
    }

    /// Asks a link's parents about everything now.
    pub(super) fn ask_now(&mut self, now: Time, link: Link) {
        if self.deadlines.get(Timer::Echo(link)).is_some() {
            self.keepalives.entry(link).or_default().urgent = true;
            self.deadlines.set(Timer::Echo(link), now);
        }
    }

    /// To whom a request goes, if not to all. A version 2 DR unicasts (4.5.1). So does a router
    /// that only sends, lest it suppress a sibling that receives.
    pub(super) fn echo_target(&self, uplink: &Uplink) -> Option<Ipv4Addr> {
        uplink.router.filter(|_| match self.version {
            Version::V2 => self.is_designated(uplink.link.port),
            Version::V3 => uplink.wish == Wish::Send,
        })
    }

    pub(super) fn keep_uplinks_alive(&mut self, cx: Context, link: Link) {
        let (now, timers) = (cx.now, self.timers);
        let urgent =
            self.keepalives.get_mut(&link).is_some_and(|state| std::mem::take(&mut state.urgent));
        let (expired, alive): (Vec<Review>, Vec<Review>) =
            self.review(link).into_iter().partition(|up| up.expiry <= now);
        for review in expired {
            self.give_up(cx, link, review.scope);
        }
        // Once anything is due, whatever is half due goes with it, so that rounds stay together.
        let round = urgent || alive.iter().any(|review| review.due <= now && !review.retry);
        let retrying = alive.iter().any(|review| review.due <= now);
        let is_asked = |review: &Review| match self.version {
            Version::V2 => round || retrying,
            Version::V3 if review.retry => review.due <= now,
            Version::V3 => urgent || (round && review.due <= now + timers.echo_interval / 2),
        };
        let (asked, quiet): (Vec<&Review>, Vec<&Review>) =
            alive.iter().partition(|review| is_asked(review));
        let mut requests: BTreeMap<Option<Ipv4Addr>, Vec<Scope>> = BTreeMap::new();
        for review in &asked {
            let scopes = requests.entry(review.target).or_default();
            scopes.extend(Some(review.scope).filter(|_| self.version == Version::V3));
            if let Some(uplink) = self
                .forest
                .touch(review.scope.groups)
                .and_then(|tree| tree.uplink(link, review.scope.source))
            {
                uplink.ask(now);
            }
        }
        for (to, scopes) in requests {
            self.outbox.list(link, to, Listing::EchoRequest, &scopes);
        }
        let probe_by = (!alive.is_empty()).then(|| self.probe_if_due(cx, link, &alive, round));
        // A random delay lets siblings suppress each other (version 3, 5.5.1).
        let random = self.version == Version::V3
            || self.keepalives.get(&link).is_some_and(|state| state.overheard != Time::ZERO);
        let jitter = if random { self.echo_jitter() } else { Duration::ZERO };
        let next =
            quiet.iter().map(|review| if review.retry { review.due } else { review.due + jitter });
        let next = next.chain(alive.iter().map(|review| review.expiry)).chain(probe_by);
        if let Some(next) =
            next.chain(asked.first().map(|_| now + timers.holdtime.min(timers.echo_interval))).min()
        {
            self.deadlines.set(
                Timer::Echo(link),
                next.max(now + timers.holdtime.min(timers.echo_interval) / 16),
            );
        }
    }

    /// A random part of HOLDTIME, kept small enough not to matter to any expiry.
    fn echo_jitter(&mut self) -> Duration {
        (self.timers.holdtime / 4).min(self.timers.echo_interval / 8).mul_f64(self.rng.f64())
    }

    fn review(&mut self, link: Link) -> Vec<Review> {
        let overheard = self.keepalives.get(&link).map_or(Time::ZERO, |state| state.overheard);
        let mut reviews = Vec::new();
        for groups in self.forest.on_link(link).collect::<Vec<_>>() {
            let uplinks = self.forest.touch(groups).into_iter().flat_map(|tree| &mut tree.uplinks);
            for uplink in uplinks.filter(|uplink| uplink.link == link && uplink.asked < overheard) {
                uplink.ask(overheard);
            }
            let uplinks = self.forest.get(groups).into_iter().flat_map(|tree| &tree.uplinks);
            reviews.extend(
                uplinks
                    .filter(|uplink| uplink.link == link)
                    .filter_map(|uplink| self.review_one(groups, uplink)),
            );
        }
        reviews
    }

    fn review_one(&self, groups: Groups, uplink: &Uplink) -> Option<Review> {
        let (timers, router) = (&self.timers, uplink.router?);
        let retry = uplink.unanswered != Time::NEVER;
        let mut due = uplink.asked
            + if retry { timers.holdtime.min(timers.echo_interval) } else { timers.echo_interval };
        let expiry = match self.version {
            Version::V2 => {
                let heard =
                    self.ports.get(&uplink.link.port).and_then(|port| port.neighbors.get(&router));
                let silent = heard.is_none_or(|heard| heard.at < uplink.unanswered);
                let patience = timers
                    .expected_reply_time
                    .saturating_sub(timers.echo_interval)
                    .max(timers.holdtime);
                (uplink.refreshed + timers.group_expire_time).min(if silent {
                    uplink.unanswered + patience
                } else {
                    Time::NEVER
                })
            }
            Version::V3 => {
                if retry && uplink.asked >= uplink.unanswered + timers.holdtime * timers.max_rtx {
                    due = Time::NEVER;
                }
                uplink.unanswered + timers.upstream_expire_time
            }
        };
        let scope = Scope { groups, source: uplink.source };
        Some(Review { scope, router, target: self.echo_target(uplink), due, retry, expiry })
    }

    /// Quits a parent that does not answer, and doubts that it still serves the link.
    fn give_up(&mut self, cx: Context, link: Link, scope: Scope) {
        self.amend(scope.groups, |cbt, tree| {
            cbt.note_loss(cx.now, tree);
            cbt.quit_uplinks(cx.now, scope.groups, tree, |uplink| {
                (uplink.link, uplink.source) == (link, scope.source)
            });
            // It does not answer, so joins go to it only if it is still our next hop.
            for carrier in tree.carriers.iter_mut().filter(|it| it.link == link && it.challenged) {
                carrier.confirmed = false;
            }
        });
    }

    /// Probes with each round, and as often if there are none. Returns when to do so at the latest.
    fn probe_if_due(&mut self, cx: Context, link: Link, alive: &[Review], round: bool) -> Time {
        let state = self.keepalives.entry(link).or_default();
        if !round && cx.now < state.probe_by {
            return state.probe_by;
        }
        let next = cx.now + self.timers.echo_interval + self.timers.holdtime;
        state.probe_by = next;
        self.probe_detours(cx, link, alive);
        next
    }

    /// Probes the trees whose parent is not the next hop to their core.
    fn probe_detours(&mut self, cx: Context, link: Link, alive: &[Review]) {
        let after = self.keepalives.get_mut(&link).and_then(|state| state.probed.take());
        let (behind, ahead) =
            alive.split_at(alive.partition_point(|review| Some(review.scope.groups) <= after));
        let mut budget = PROBES_PER_ROUND;
        for review in ahead.iter().chain(behind) {
            let tree =
                self.forest.get(review.scope.groups).filter(|tree| tree.parent == Some(link));
            let Some(core) = tree.map(|tree| tree.core) else { continue };
            if self.route(cx, core)
                != Route::Via(Neighbor { port: link.port, address: review.router })
            {
                self.send_probe(link, review.router, review.scope);
                budget -= 1;
                if budget == 0 {
                    self.keepalives.entry(link).or_default().probed = Some(review.scope.groups);
                    break;
                }
            }
        }
    }
}
