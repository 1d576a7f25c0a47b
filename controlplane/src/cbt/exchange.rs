//! Sending what the uplinks say, again and again until it is answered: joins, overrides and prunes.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use super::outbox::Listing;
use super::settle::Route;
use super::tree::{Asked, Child, Purpose, Standing, Tree, Uplink, Wish};
use super::wire::Options;
use super::{Cbt, Context, Counter};
use crate::Time;
use crate::network::Link;
use crate::scope::{ANY, Groups, Scope};
use crate::settings::Version;

/// After each JOIN_TIMEOUT the next attempt waits: 0, 1, 3 and then 7 times RTX_INTERVAL.
const MAX_DOUBLINGS: u32 = 3;
/// The most exclusions in a join. The rest follow as quits.
const MAX_EXCLUSIONS: usize = 32;

impl Cbt {
    /// When an override that has had no answer means that the parent has let go.
    fn override_deadline(&self, uplink: &Uplink) -> Time {
        let exchange =
            uplink.exchange.as_ref().filter(|exchange| exchange.purpose == Purpose::Override);
        exchange.map_or(Time::NEVER, |exchange| {
            exchange.began + self.deletion_timer() + self.timers.holdtime
        })
    }

    pub(super) fn abandon_overrides(&mut self, now: Time, groups: Groups, tree: &mut Tree) {
        let failed: Vec<(Link, Ipv4Net)> = (tree.uplinks.iter())
            .filter(|uplink| self.override_deadline(uplink) <= now)
            .map(|uplink| (uplink.link, uplink.source))
            .collect();
        if !failed.is_empty() {
            self.note_loss(now, tree);
            self.quit_uplinks(now, groups, tree, |uplink| {
                failed.contains(&(uplink.link, uplink.source))
            });
        }
    }

    pub(super) fn uplink_deadline(&self, now: Time, uplink: &Uplink) -> Time {
        let exchange = uplink.exchange.as_ref().map_or(Time::NEVER, |exchange| exchange.due);
        let look_again =
            if uplink.retiring { now + self.outbox.override_interval() } else { Time::NEVER };
        exchange.min(look_again).min(self.override_deadline(uplink))
    }

    /// Sends the joins, overrides and prunes that are due.
    pub(super) fn run_exchanges(&mut self, cx: Context, groups: Groups, tree: &mut Tree) {
        for index in 0..tree.uplinks.len() {
            let Some(purpose) =
                tree.uplinks[index].exchange.as_ref().map(|exchange| exchange.purpose)
            else {
                continue;
            };
            match purpose {
                Purpose::Join => self.run_join(cx, groups, tree, index),
                Purpose::Override => self.run_override(cx, groups, tree, index),
                Purpose::Prune => self.run_prune(cx.now, groups, tree, index),
            }
        }
    }

    fn run_join(&mut self, cx: Context, groups: Groups, tree: &mut Tree, index: usize) {
        let (now, timers) = (cx.now, self.timers);
        let (link, source) = (tree.uplinks[index].link, tree.uplinks[index].source);
        // Only its originator retransmits a join. We are that unless all we have is others' joins.
        let relevant = || {
            tree.children
                .iter()
                .filter(|child| child.wish != Wish::Prune && child.standing != Standing::Idle)
        };
        let forwarded = relevant().all(|child| child.is_router() && !child.is_active());
        let joiner = relevant()
            .filter(|child| forwarded && child.source == source)
            .max_by_key(|child| child.refreshed);
        let joiner = joiner
            .and_then(|child| Some((child.refreshed, child.unacknowledged.as_ref()?.originator)));
        let hop = match self.way_up(cx, groups, tree) {
            Route::Via(hop) if hop.port == link.port => Some(hop.address),
            _ => None,
        };
        let originator = joiner.map_or_else(|| self.address(link), |(_, originator)| originator);
        let Some(exchange) = &mut tree.uplinks[index].exchange else { return };
        match (exchange.sent, joiner) {
            (Some((_, old_hop)), _) if old_hop != hop => exchange.due = now,
            // A join that returns sooner than its originator would repeat it has gone in a circle.
            (Some((sent, _)), Some((asked, _))) if asked >= sent + timers.rtx_interval / 2 => {
                exchange.due = now
            }
            (Some((sent, _)), None) if exchange.due == Time::NEVER => {
                exchange.due = sent + timers.rtx_interval
            }
            _ => {}
        }
        if now < exchange.due {
            return;
        }
        if joiner.is_none() && now >= exchange.attempt + timers.join_timeout {
            self.counters.count(Counter::JoinTimedOut);
            let pause = timers.rtx_interval * ((1 << exchange.failures.min(MAX_DOUBLINGS)) - 1);
            (exchange.failures, exchange.attempt) = (exchange.failures + 1, now + pause);
            if exchange.sent.is_some_and(|(_, old_hop)| old_hop == hop) && !pause.is_zero() {
                exchange.due = exchange.attempt;
                return;
            }
        }
        exchange.due = if joiner.is_some() { Time::NEVER } else { now + timers.rtx_interval };
        (exchange.sent, exchange.originator) = (Some((now, hop)), Some(originator));
        self.send_join(cx, groups, tree, index, originator);
    }

    fn send_join(
        &mut self,
        cx: Context,
        groups: Groups,
        tree: &mut Tree,
        index: usize,
        originator: Ipv4Addr,
    ) {
        let Uplink { link, source, wish, .. } = tree.uplinks[index];
        let (scope, cores, core) = (Scope { groups, source }, &self.cores, tree.core);
        self.outbox.cancel_quits(link, scope, |other| {
            groups.is_wider_than(other, cores.core_of(other).or(core))
        });
        let excluded = if wish == Wish::Receive && source == ANY {
            self.exclusions(groups, tree)
        } else {
            Vec::new()
        };
        let options =
            Options { unidirectional: wish == Wish::Send, excluded, ..Options::default() };
        let asked = Asked { originator, options };
        if link.peer.is_none() && self.is_designated(link.port) {
            let upstream = self.upstream_of(cx, groups, tree, link);
            self.pass_join(cx, scope, tree, (link, upstream), asked);
        } else {
            self.emit_join(link, None, scope, tree, asked);
        }
    }

    /// The narrower groups that every receiving child has pruned.
    fn exclusions(&self, groups: Groups, tree: &Tree) -> Vec<Ipv4Net> {
        let receives =
            |child: &&Child| child.wish == Wish::Receive && child.standing != Standing::Idle;
        let pruned_by_all = |narrow: &Tree| {
            let prunes = |wide: &Child| {
                let mut prunes = narrow
                    .children
                    .iter()
                    .filter(|child| child.wish == Wish::Prune && child.source == ANY);
                prunes.any(|child| child.link == wide.link && child.is_router() == wide.is_router())
            };
            !narrow.children.iter().any(|child| child.wish == Wish::Receive)
                && narrow.children.iter().any(|child| child.wish == Wish::Prune)
                && tree.children.iter().filter(receives).all(prunes)
        };
        let narrower = self.forest.narrower(groups).into_iter();
        let pruned = narrower.filter(|narrow| self.forest.get(*narrow).is_some_and(pruned_by_all));
        pruned.filter_map(Groups::range).take(MAX_EXCLUSIONS).collect()
    }

    /// Version 2 overrides a quit with a join (4.4.2), version 3 with an echo request (5.4.2).
    fn run_override(&mut self, cx: Context, groups: Groups, tree: &mut Tree, index: usize) {
        let uplink = &mut tree.uplinks[index];
        let Some(exchange) = uplink.exchange.as_mut().filter(|exchange| exchange.due <= cx.now)
        else {
            return;
        };
        (exchange.due, exchange.sent) =
            (cx.now + self.outbox.override_interval(), Some((cx.now, None)));
        let (link, scope, to) =
            (uplink.link, Scope { groups, source: uplink.source }, self.echo_target(uplink));
        match self.version {
            Version::V2 => {
                let asked = Asked { originator: self.address(link), options: Options::default() };
                // Only a multicast join cancels the parent's timer. A DR's wide one means more.
                self.emit_join(link, to.filter(|_| groups.single().is_none()), scope, tree, asked);
            }
            Version::V3 => self.outbox.list(link, to, Listing::EchoRequest, &[scope]),
        }
    }

    /// A prune is soft state: its quit goes again every ECHO_INTERVAL.
    fn run_prune(&mut self, now: Time, groups: Groups, tree: &mut Tree, index: usize) {
        let uplink = &mut tree.uplinks[index];
        if let Some(exchange) = uplink.exchange.as_mut().filter(|exchange| exchange.due <= now) {
            exchange.due = now + self.timers.echo_interval;
            self.outbox.quit(now, uplink.link, None, Scope { groups, source: uplink.source });
        }
    }
}
