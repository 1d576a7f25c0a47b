//! The loop probe, which is pith's own.
//!
//! A router that misses every repeat of a flush can end up above its own parent. Such a ring
//! answers its own echoes for ever. But it cannot follow loop-free unicast routes all the way
//! round, so some router in it has a parent that is not its next hop. Every such router sends a
//! probe with each round of echoes: a join with a private option, passed from parent to parent.
//! If it comes back, that router leaves the ring.

use std::net::Ipv4Addr;

use super::lineage::Lineage;
use super::tree::Wish;
use super::wire::{Message, Options, Request};
use super::{Cbt, Context, Counter, Sender};
use crate::network::Link;
use crate::scope::Scope;

impl Cbt {
    pub(super) fn send_probe(&mut self, link: Link, parent: Ipv4Addr, scope: Scope) {
        if let Some(tree) = self.forest.touch(scope.groups)
            && let Some(core) = tree.core
        {
            // A router that skips our option takes this for a plain join, which must change nothing.
            let unidirectional =
                tree.uplink(link, scope.source).is_some_and(|uplink| uplink.wish == Wish::Send);
            let options = Options { probe: Some(0), unidirectional, ..Options::default() };
            let request = Request { scopes: vec![scope], originator: self.address(link), options };
            self.outbox.send(link, Some(parent), Message::Join(core, request));
        }
    }

    pub(super) fn handle_probe(
        &mut self,
        cx: Context,
        from: Sender,
        core: Ipv4Addr,
        scope: Scope,
        probe: &Request,
    ) {
        let lineage = Lineage::of(&self.forest, scope.groups, Some(core));
        let Some(parent) =
            lineage.parent().filter(|_| !from.multicast && lineage.has_branch(from.link))
        else {
            return;
        };
        let router = lineage
            .uplinks()
            .filter(|(_, uplink)| uplink.link == parent)
            .find_map(|(_, uplink)| uplink.router);
        if cx.network.is_local(probe.originator) {
            self.counters.count(Counter::LoopBroken);
            let mut tree = self.forest.check_out(scope.groups);
            self.note_loss(cx.now, &mut tree);
            self.quit_uplinks(cx.now, scope.groups, &mut tree, |uplink| uplink.link == parent);
            self.settle_tree(cx, scope.groups, tree);
        } else if let (Some(router), Some(hops)) =
            (router, probe.options.probe.and_then(|hops| hops.checked_add(1)))
        {
            let options = Options { probe: Some(hops), ..probe.options.clone() };
            let request = Request { scopes: vec![scope], originator: probe.originator, options };
            self.outbox.send(parent, Some(router), Message::Join(core, request));
        }
    }
}
