//! Unicast routing: shortest paths, which reach each router after a delay of its own.
//!
//! Until the last router has them, routes disagree and may form loops. Costs belong to interfaces,
//! so routers on one LAN may also disagree for good about the way to a core.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};
use std::net::Ipv4Addr;
use std::time::Duration;

use pith_controlplane::network::{Change, Neighbor, Path, Table};

use crate::sim::{Event, Sim};
use crate::topology::{End, Kind, RouterId, Topology};

/// One router's next hops, by the router that they lead to.
pub type Routes = BTreeMap<RouterId, Neighbor>;

impl Sim {
    /// Computes the routes afresh. Each router gets them within `convergence`.
    pub fn reroute(&mut self, convergence: Duration) {
        self.converged.iter_mut().for_each(Routes::clear);
        for destination in self.destinations() {
            for (router, hop) in self.shortest_paths(destination) {
                self.converged[router].insert(destination, hop);
            }
        }
        for router in 0..self.nodes.len() {
            let at = self.now + convergence.mul_f64(self.rng.f64());
            self.schedule(at, Event::Routes(router));
        }
    }

    /// The routers that any configuration names.
    fn destinations(&self) -> BTreeSet<RouterId> {
        let named = self.topology.settings.iter().flat_map(|settings| {
            let candidates = settings
                .cbt
                .bootstrap
                .iter()
                .flat_map(|own| [own.candidate_bsr, own.candidate_core]);
            settings.cbt.cores.iter().map(|core| core.address).chain(candidates.flatten())
        });
        named.filter_map(|address| self.topology.owner(address)).collect()
    }

    /// Every router's next hop to `destination`, by Dijkstra's algorithm run backwards.
    pub(crate) fn shortest_paths(&self, destination: RouterId) -> BTreeMap<RouterId, Neighbor> {
        let (mut hops, mut done) = (BTreeMap::new(), BTreeSet::new());
        let mut frontier = BinaryHeap::from([Reverse((0, destination, None))]);
        while let Some(Reverse((distance, router, hop))) = frontier.pop() {
            if !done.insert(router) {
                continue;
            }
            hops.extend(hop.map(|hop| (router, hop)));
            for near in self.topology.ends_of(router).filter(|end| self.is_connected(*end)) {
                let segment = &self.topology.segments[self.topology.segment(near)];
                for far in segment
                    .ends
                    .iter()
                    .filter(|far| segment.kind != Kind::HostsOnly && self.is_connected(**far))
                {
                    let hop = Neighbor { port: far.port, address: self.topology.address(near) };
                    frontier.push(Reverse((
                        distance + self.topology.attachment(*far).cost,
                        far.router,
                        Some(hop),
                    )));
                }
            }
        }
        hops
    }

    pub(crate) fn install_routes(&mut self, router: RouterId) {
        let new = self.converged[router].clone();
        let Some(node) = self.nodes[router].as_mut().filter(|node| node.routes != new) else {
            return;
        };
        let old = std::mem::replace(&mut node.routes, new.clone());
        self.narrate(|| format!("r{router} routes {new:?}"));
        let changes = old.keys().chain(new.keys()).map(|destination| {
            let path = new.get(destination).map(|hop| Path {
                port: Some(hop.port),
                gateway: Some(hop.address),
                metric: 0,
            });
            Change::Route(
                Table::Unicast,
                Topology::loopback(*destination).into(),
                path.into_iter().collect(),
            )
        });
        self.drive(router, |router, now| router.handle_changes(now, changes));
    }

    /// The router at which a unicast packet arrives, if today's routes get it there.
    pub(crate) fn unicast_reaches(&self, mut at: RouterId, address: Ipv4Addr) -> Option<RouterId> {
        let destination = self.topology.owner(address)?;
        for _ in 0..self.nodes.len() {
            if at == destination {
                return Some(at);
            }
            let hop = self.nodes[at].as_ref()?.routes.get(&destination)?;
            at = self
                .across(End { router: at, port: hop.port }, |end| {
                    self.topology.address(end) == hop.address
                })?
                .router;
        }
        None
    }

    /// The connected interface on `from`'s segment that `is_it` picks.
    pub(crate) fn across(&self, from: End, is_it: impl Fn(End) -> bool) -> Option<End> {
        let ends = self.topology.ends(self.topology.segment(from));
        ends.iter()
            .copied()
            .find(|end| is_it(*end) && self.is_connected(*end) && self.is_connected(from))
    }
}
