//! JOIN_ACK (RFC 2189, 4.3; version 3, 5.3).

use std::net::Ipv4Addr;

use super::join::IN_FLIGHT;
use super::tree::{Purpose, Tree, Uplink, Wish};
use super::wire::Request;
use super::{Cbt, Context, Sender};
use crate::Time;
use crate::network::Link;
use crate::scope::{ANY, Groups, Scope};

impl Cbt {
    pub(super) fn handle_ack(&mut self, cx: Context, from: Sender, ack: &Request) {
        for scope in self.expand_wildcards(from.link, &ack.scopes, Some(ack.originator)) {
            let vouched = cx.now + self.timers.group_expire_time * 2;
            if let Some(carrier) = self.hear_parent(cx, from, scope) {
                // The ack may answer an earlier join than our last, which is then still on its way;
                // and it may have overtaken a flush.
                (carrier.promised, carrier.vouched) =
                    (carrier.promised.min(cx.now + IN_FLIGHT), vouched);
            }
            let uplink = self
                .forest
                .touch(scope.groups)
                .and_then(|tree| tree.uplink(from.link, scope.source));
            let answers = |uplink: &Uplink| {
                // A sibling's ack will do, unless the parent must hear that we now want more.
                let changes = uplink.joining().filter(|join| join.is_change || uplink.is_anchor());
                uplink.wish == if ack.options.unidirectional { Wish::Send } else { Wish::Receive }
                    && changes.is_none_or(|join| join.originator == Some(ack.originator))
            };
            if uplink.is_some_and(|uplink| uplink.exchange.is_some() && answers(uplink)) {
                self.anchor(cx, from, scope);
            } else if ack.options.unidirectional
                && (from.link.peer.is_some() || cx.network.is_local(ack.originator))
            {
                self.insist(cx.now, from.link, scope);
            } else if from.multicast {
                // A sibling's uni-directional join, or its exclusions, prune the link like a quit,
                // and may have done so already.
                let excluded = ack
                    .options
                    .excluded
                    .iter()
                    .map(|range| Scope { groups: Groups::Range(*range), ..scope });
                for pruned in excluded.chain(ack.options.unidirectional.then_some(scope)) {
                    self.override_quit((cx.now, cx.now), from.link, pruned, Wish::Receive);
                }
            }
        }
    }

    /// Joins again if we receive, since the parent has just obeyed an older join of ours to send only.
    fn insist(&mut self, now: Time, link: Link, scope: Scope) {
        let uplink = self.forest.edit(scope.groups).and_then(|it| it.uplink(link, scope.source));
        if let Some(uplink) = uplink.filter(|it| it.wish == Wish::Receive && it.exchange.is_none())
        {
            uplink.begin(Purpose::Join, now, now);
        }
    }

    /// Completes a join or an override.
    fn anchor(&mut self, cx: Context, from: Sender, scope: Scope) {
        let link = from.link;
        let Some(tree) = self.forest.edit(scope.groups) else { return };
        let suspect = tree.parent == Some(link) && std::mem::take(&mut tree.suspect);
        if let Some(uplink) = tree.uplink(link, scope.source) {
            uplink.router = Some(from.address);
            if uplink.exchange.take().is_some_and(|join| join.is_opposed) {
                uplink.begin(Purpose::Override, cx.now, cx.now + self.outbox.override_interval());
            }
            uplink.asked = cx.now;
            uplink.refresh(cx.now);
        }
        self.start_echoes(cx.now, link);
        if suspect {
            self.send_probe(link, from.address, scope);
        }
        // Our join has lifted the prunes inside it.
        let pruned = |tree: &Tree| {
            tree.uplinks.iter().any(|uplink| uplink.link == link && uplink.wish == Wish::Prune)
        };
        for groups in self.forest.narrower(scope.groups).into_iter().chain([scope.groups]) {
            let uplinks =
                self.forest.edit_if(groups, pruned).into_iter().flat_map(|it| &mut it.uplinks);
            uplinks.filter(|uplink| uplink.link == link).for_each(Uplink::prune_again);
        }
    }

    /// In version 2 only a join names the core of its wildcard. Elsewhere it stands for our (*,Core)
    /// states on the link; in an ack, for those that wait for `originator`'s join or for none.
    pub(super) fn expand_wildcards(
        &self,
        link: Link,
        scopes: &[Scope],
        originator: Option<Ipv4Addr>,
    ) -> Vec<Scope> {
        let mut expanded: Vec<Scope> =
            scopes.iter().copied().filter(|scope| *scope != Scope::WILDCARD).collect();
        if expanded.len() < scopes.len() {
            let is_meant = |tree: &Tree| {
                let mut joins = tree
                    .uplinks
                    .iter()
                    .filter(|uplink| uplink.link == link)
                    .filter_map(Uplink::joining);
                tree.links().any(|other| other == link)
                    && joins.all(|join| originator.is_none() || join.originator == originator)
            };
            let cores = self
                .forest
                .whole_cores()
                .into_iter()
                .filter(|groups| self.forest.get(*groups).is_some_and(is_meant));
            expanded.extend(cores.map(|groups| Scope { groups, source: ANY }));
        }
        expanded
    }
}
