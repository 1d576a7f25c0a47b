//! From trees to cache entries.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use pith_ipc::PortId;

use super::lineage::Lineage;
use super::tree::{Child, Origin, Wish};
use super::{Cbt, Context, NOWHERE};
use crate::cache::{Forwarding, Senders};
use crate::igmp::Filter;
use crate::network::Link;
use crate::scope::{ANY, Groups};
use crate::settings::Version;

impl Cbt {
    /// The entries for exactly these groups, by source. `filter` gives a link's source filter.
    pub fn forwarding(
        &self,
        cx: Context,
        groups: Groups,
        filter: impl Fn(Link) -> Option<Filter>,
    ) -> Vec<(Ipv4Net, Forwarding)> {
        let core = self.core_of(groups);
        let off_tree = match core {
            Some(core) if !cx.network.is_local(core) => {
                Forwarding { senders: Senders::Tunnel(core), ..Forwarding::default() }
            }
            // Nobody listens, which is not the same as having no right to the traffic.
            Some(_) => {
                Forwarding { senders: Senders::Forward, decapsulate: true, ..Forwarding::default() }
            }
            None => Forwarding::default(),
        };
        let mut entries = Vec::new();
        if let Some(tree) = self.forest.get(groups) {
            let lineage = Lineage::new(&self.forest, groups, tree);
            let members = tree
                .children
                .iter()
                .filter(|child| child.origin == Origin::Members && child.is_active());
            let filters: Vec<(Link, Filter)> =
                members.filter_map(|child| Some((child.link, filter(child.link)?))).collect();
            let filtered =
                filters.iter().flat_map(|(_, Filter::Include(list) | Filter::Exclude(list))| list);
            let sources: BTreeSet<Ipv4Net> =
                filtered.map(|source| (*source).into()).chain(lineage.sources()).collect();
            entries.extend(sources.into_iter().filter_map(|source| {
                Some((source, self.entry(&lineage, source, &filters, &off_tree)?))
            }));
        }
        if let Groups::Core(core) = groups
            && entries.is_empty()
            && self.cores.cores().any(|known| known == core)
        {
            entries.push((ANY, off_tree));
        }
        entries
    }

    fn entry(
        &self,
        lineage: &Lineage,
        source: Ipv4Net,
        filters: &[(Link, Filter)],
        off_tree: &Forwarding,
    ) -> Option<Forwarding> {
        let carriers = lineage.carriers().filter(|carrier| carrier.source.contains(&source));
        let mut carried: BTreeSet<PortId> = carriers
            .map(|carrier| carrier.link.port)
            .filter(|port| self.is_designated(*port))
            .collect();
        if !lineage.is_anchored(source) {
            return (!carried.is_empty()).then(|| Forwarding { carried, ..off_tree.clone() });
        }
        let parent = lineage.parent();
        let (mut accept, mut outputs) = self.branches(lineage, source, filters);
        accept.extend(parent);
        outputs.extend(parent);
        carried.retain(|port| !accept.contains(&Link::from(*port)));
        // Version 3 lets a tunnel end at any router on the tree (4.6).
        let decapsulate = parent.is_none() || self.version == Version::V3;
        Some(Forwarding {
            accept,
            outputs,
            senders: Senders::Forward,
            carried,
            decapsulate,
            ..Forwarding::default()
        })
    }

    /// The children from which `source` is taken, and those to which it is sent.
    pub(super) fn branches(
        &self,
        lineage: &Lineage,
        source: Ipv4Net,
        filters: &[(Link, Filter)],
    ) -> (BTreeSet<Link>, BTreeSet<Link>) {
        let unfiltered = |_, child: &Child| {
            let filter = filters
                .iter()
                .find(|(link, _)| child.origin == Origin::Members && *link == child.link);
            child.is_active() && filter.is_none_or(|(_, filter)| admits(filter, source))
        };
        let mut accept = lineage.links(|_, child| {
            child.is_active()
                && child.source.contains(&source)
                && (child.wish != Wish::Prune
                    || (child.is_router() && self.may_linger(lineage, child.link)))
        });
        accept.remove(&NOWHERE);
        let receives = |link: &Link| lineage.wish(*link, source, unfiltered) == Some(Wish::Receive);
        let outputs = accept.iter().copied().filter(receives).collect();
        (accept, outputs)
    }
}

/// Whether members want `source`. Every source that a filter lists has an entry of its own, so a
/// prefix stands for the others.
fn admits(filter: &Filter, source: Ipv4Net) -> bool {
    let listed =
        |list: &[Ipv4Addr]| source.prefix_len() == 32 && list.binary_search(&source.addr()).is_ok();
    match filter {
        Filter::Include(list) => listed(list),
        Filter::Exclude(list) => !listed(list),
    }
}
