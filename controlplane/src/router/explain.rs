//! What the router knows about one group, for `pith explain`.
//!
//! Everything is looked up by the group, so the cost does not grow with the number of groups.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use pith_ipc::{Key, LinkId, Senders};

use super::Router;
use crate::cache::{Hop, Side};
use crate::cbt::Context;
use crate::network::covering;
use crate::pim::wire::Channel;
use crate::scope::{ANY, Groups};

use crate::settings::Routing;
use crate::status::explain::{Entry, Facts, MAX_ROWS, Refusal, Restriction, Root, Way};
use crate::{Time, status};

impl Router {
    /// All that bears on a group, or on one source of it.
    pub fn explain(&self, now: Time, group: Ipv4Addr, source: Option<Ipv4Addr>) -> Facts {
        let cx = Context { now, network: &self.network };
        let members = self.ports().flat_map(|(port, interface)| {
            let rows = self.igmp.members_from(now, port, &interface.name, group);
            rows.take_while(|row| row.group == group).take(MAX_ROWS)
        });
        let refusals = self.igmp.refusals(group).filter_map(|(port, host, counter, at)| {
            let (reason, age) = (<&str>::from(counter).into(), (now - at).as_secs_f64());
            Some(Refusal { interface: self.name(port)?, host, reason, age })
        });
        let states = self.states(cx, group, source);
        // A router in the middle learns the core from the joins.
        let of_tree = states.iter().filter(|row| row.pim.is_none()).find_map(|row| row.core);
        let core = of_tree.or(self.core_of(group));
        let root = |is_rp, to: Option<_>| Root { is_rp, way: to.map(|it| self.way(cx, is_rp, it)) };
        let speaks_pim = self.settings.speaks(Routing::Pim);
        let speaks_cbt = self.ports().any(|(port, _)| self.side(port) == Side::Cbt);
        let roots = (speaks_cbt.then(|| root(false, core)).into_iter())
            .chain(speaks_pim.then(|| root(true, self.rp_of(group))));
        Facts {
            interfaces: self.interfaces(),
            restrictions: self.restrictions(group),
            source_specific: self.settings.igmp.ssm_range.contains(&group),
            members: members.collect(),
            refusals: refusals.collect(),
            roots: roots.collect(),
            to_source: source.map(|source| self.way(cx, speaks_pim, source)),
            border: self.borders().into_iter().find(|border| Some(border.core) == core),
            mismatched: self.neighbors(now).into_iter().filter(|it| it.version_mismatch).collect(),
            join_repeated: self.scopes(group).any(|groups| self.cbt.join_unanswered(groups)),
            entries: self.entries_met(group, source),
            states,
        }
    }

    fn restrictions(&self, group: Ipv4Addr) -> Vec<Restriction> {
        let rows = self.ports().map(|(port, interface)| {
            let policy = self.policy.port(port);
            Restriction {
                interface: interface.name.clone(),
                no_join: !policy.join.permits(group),
                no_send: !policy.guard.send.permits(group),
                boundary: policy.guard.bounds(group),
            }
        });
        rows.filter(|row| row.no_join || row.no_send || row.boundary).collect()
    }

    fn way(&self, cx: Context, by_pim: bool, to: Ipv4Addr) -> Way {
        let kernels = self.network.tree_hops(to).first().map(|hop| (hop.port, hop.address));
        let protocols = if by_pim {
            let (port, neighbor) = self.pim.next_hop(cx, to);
            port.zip(neighbor)
        } else {
            self.cbt.next_hop(cx, to).map(|hop| (hop.port, hop.address))
        };
        let local = self.network.is_local(to);
        let (port, next_hop) = protocols.or(kernels.filter(|_| !local)).unzip();
        let interface = port.and_then(|port| self.name(port));
        Way { to, local, interface, next_hop, usable: local || protocols.is_some() }
    }

    /// The sets of groups that hold this one, narrowest first.
    fn scopes(&self, group: Ipv4Addr) -> impl Iterator<Item = Groups> {
        covering(group.into()).map(Groups::Range).chain(self.core_of(group).map(Groups::Core))
    }

    fn states(&self, cx: Context, group: Ipv4Addr, source: Option<Ipv4Addr>) -> Vec<status::Group> {
        let interfaces = &self.settings.interfaces;
        let routes = self.settings.static_routes.iter();
        let routes = routes.filter(|route| route.group.contains(&group));
        let trees = self.scopes(group).flat_map(|groups| self.cbt.states_of(interfaces, groups));
        let rows = routes.map(|route| self.static_route(route)).chain(trees);
        let from = |first: Channel| {
            // The states are given from the one that follows a channel.
            let bits = u64::from(first.group.to_bits()) << 32 | u64::from(first.source.to_bits());
            let before = bits.checked_sub(1).map(|bits| Channel {
                group: ((bits >> 32) as u32).into(),
                source: (bits as u32).into(),
            });
            self.pim.groups(cx, interfaces, before).take_while(move |(it, _)| it.group == group)
        };
        let shared = from(Channel::shared(group)).take(source.map_or(MAX_ROWS, |_| 1));
        let shared = shared.filter(|(it, _)| source.is_none() || it.is_shared());
        let own = source.into_iter().flat_map(|source| from(Channel { group, source }).take(1));
        let rows = rows.chain(shared.chain(own).map(|(_, row)| row));
        let applies = |row: &status::Group| source.is_none_or(|it| row.sources().contains(&it));
        rows.filter(applies).take(MAX_ROWS).collect()
    }

    /// On each side, the entries down to the first that takes all the sources asked about.
    fn entries_met(&self, group: Ipv4Addr, source: Option<Ipv4Addr>) -> Vec<Entry> {
        let wanted = source.map_or(ANY, Ipv4Net::from);
        let roots = [self.core_of(group).map(Key::Core), self.rp_of(group).map(Key::Rp)];
        let mut rows = Vec::new();
        for (side, root) in [Side::Cbt, Side::Pim].into_iter().zip(roots) {
            let flows = covering(group.into()).flat_map(|prefix| {
                let named = source.is_none().then(|| self.cache.flows(side, prefix).take(MAX_ROWS));
                let named = named.into_iter().flatten().map(|(key, ..)| key);
                let wider = covering(wanted).map(move |it| side.key(prefix, it));
                named.filter(|key| sources(*key) != ANY).chain(wider)
            });
            for key in flows.chain(root) {
                let Some((entry, waiting)) = self.cache.lookup(key) else { continue };
                rows.push(self.entry_row(key, entry, waiting));
                if !waiting && sources(key).contains(&wanted) {
                    break;
                }
            }
        }
        rows
    }

    fn entry_row(&self, key: Key, entry: &pith_ipc::Entry, waiting: bool) -> Entry {
        let names = |links: &[LinkId]| links.iter().filter_map(|it| self.link_name(*it)).collect();
        let (senders, tunnel) = match entry.senders {
            Senders::Drop => (Some("drop".into()), None),
            Senders::Forward => (Some("forward".into()), None),
            Senders::Register => (Some("register".into()), None),
            Senders::Tunnel(link) => (self.link_name(link), Some(link)),
        };
        let is_lost =
            |it: &LinkId| self.cache.hop(*it).is_some() && self.cache.adjacency(*it).is_none();
        let unresolved: Vec<_> =
            entry.outputs.iter().copied().chain(tunnel).filter(is_lost).collect();
        Entry {
            key: key.to_string().replace("/32", ""),
            sources: sources(key),
            accept: names(&entry.accept),
            outputs: names(&entry.outputs),
            senders: senders.unwrap_or_default(),
            unresolved: names(&unresolved),
            waiting,
        }
    }

    fn link_name(&self, link: LinkId) -> Option<String> {
        match (link.port(), self.cache.hop(link)) {
            (Some(port), _) => self.name(port),
            (_, Some(Hop::Peer(peer))) => {
                Some(format!("{}:{}", self.name(peer.port)?, peer.address))
            }
            (_, Some(Hop::Tunnel(core))) => Some(format!("tunnel:{core}")),
            (_, Some(Hop::Register(rp))) => Some(format!("register:{rp}")),
            (_, None) => (link == LinkId::REGISTER).then(|| "register:rp".into()),
        }
    }
}

fn sources(key: Key) -> Ipv4Net {
    match key {
        Key::Flow { source, .. } | Key::Pim { source, .. } => source,
        Key::Core(_) | Key::Rp(_) => ANY,
    }
}
