//! FLUSH_TREE (RFC 2189, 4.7; version 3, 5.7).
//!
//! A flush only takes uplinks away. The children that this leaves unanchored are flushed in turn
//! when their tree is settled, so it travels down and stops where wider state holds.

use std::collections::BTreeSet;

use super::tree::Child;
use super::wire::List;
use super::{Cbt, Context, Sender};
use crate::Time;
use crate::network::Link;
use crate::scope::{Groups, Scope};
use crate::settings::Version;

impl Cbt {
    pub(super) fn handle_flush(&mut self, cx: Context, from: Sender, list: &List) {
        let link = from.link;
        for scope in list.scopes.iter().copied().collect::<BTreeSet<Scope>>() {
            let everything = scope == Scope::WILDCARD;
            if everything && self.dr(link.port) == Some(from.address) {
                self.void_promises(link);
            }
            let trees = if everything {
                self.forest.on_link(link).collect()
            } else {
                [vec![scope.groups], self.forest.narrower(scope.groups)].concat()
            };
            for groups in trees.into_iter().filter(|groups| !groups.is_within(&list.excluded)) {
                self.lose_uplinks(cx.now, groups, |uplink| {
                    uplink.link == link
                        && uplink.router == Some(from.address)
                        && scope.source.contains(&uplink.source)
                });
                if everything || groups == scope.groups {
                    self.release_carrier(cx.now, from, groups, (!everything).then_some(scope));
                }
            }
        }
    }

    /// Flushes a child link whose records for `scope` are gone.
    pub(super) fn send_flush(&mut self, now: Time, link: Link, scope: Scope) {
        self.outbox.flush(now, link, scope);
        // Version 2 can flush a wildcard join only by flushing everything.
        if self.version == Version::V2 && scope.groups.single().is_none() {
            let others = self.forest.on_link(link).filter(|groups| groups.single().is_some());
            for groups in others.collect::<Vec<_>>() {
                self.drop_routers(now, groups, link);
            }
        }
    }

    /// Drops and flushes the routers on a child link.
    pub(super) fn drop_routers(&mut self, now: Time, groups: Groups, link: Link) {
        let Some(tree) = self.forest.edit_if(groups, |tree| tree.has_routers(link)) else { return };
        for child in
            tree.children.drain_filter(|child: &mut Child| child.link == link && child.is_router())
        {
            self.outbox.flush(now, link, Scope { groups, source: child.source });
        }
    }
}
