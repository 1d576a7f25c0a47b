//! Unicast routing: shortest paths, which reach each router after a delay of its own.
//!
//! Until the last router has them, routes disagree and may form loops. Costs belong to interfaces,
//! so routers on one LAN may also disagree for good about the way to a core. CBT needs routes only
//! to the routers that a configuration names; where PIM is spoken, every subnet has one too.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};
use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;
use pith_controlplane::network::{Change, Path, Table, covering};
use pith_controlplane::settings::Routing;
use pith_ipc::PortId;

use crate::sim::{Event, Sim};
use crate::topology::{End, Kind, RouterId};

/// One router's routes.
pub type Routes = BTreeMap<Ipv4Net, Path>;

/// A router's distance, the router, and its way out with the gateway there.
type Reach = (u32, RouterId, Option<(PortId, Option<Ipv4Addr>)>);

impl Sim {
    /// Computes the routes afresh. Each router gets them within `convergence`.
    pub fn reroute(&mut self, convergence: Duration) {
        self.converged.iter_mut().for_each(Routes::clear);
        for (prefix, origins) in self.destinations() {
            for (router, path) in self.paths_from(origins) {
                self.converged[router].insert(prefix, path);
            }
        }
        for router in 0..self.nodes.len() {
            let at = self.now + convergence.mul_f64(self.rng.f64());
            self.schedule(at, Event::Routes(router));
        }
    }

    /// Each prefix, with the routers that need no other to reach it.
    fn destinations(&self) -> BTreeMap<Ipv4Net, Vec<Reach>> {
        let named = self.topology.settings.iter().flat_map(|settings| {
            let bootstrap = settings.cbt.bootstrap.iter().chain(&settings.pim.bootstrap);
            let candidates = bootstrap.flat_map(|own| [own.candidate_bsr, own.candidate_core]);
            let configured = settings.cbt.cores.iter().chain(&settings.pim.rps);
            configured.map(|core| core.address).chain(candidates.flatten())
        });
        let owners = |address| self.topology.owners(address).map(|router| (0, router, None));
        let named = named.collect::<BTreeSet<_>>().into_iter();
        let mut all: BTreeMap<_, Vec<_>> =
            named.map(|it| (it.into(), owners(it).collect())).collect();
        if self.topology.settings.iter().any(|settings| settings.speaks(Routing::Pim)) {
            let ends = self.topology.segments.iter().flat_map(|segment| &segment.ends);
            for end in ends.filter(|end| self.is_connected(**end)) {
                let attached = (0, end.router, Some((end.port, None)));
                all.entry(self.topology.subnet(*end)).or_default().push(attached);
            }
        }
        all
    }

    /// The other routers that can reach `destination`, and their ways.
    pub(crate) fn shortest_paths(&self, destination: RouterId) -> BTreeMap<RouterId, Path> {
        self.paths_from(vec![(0, destination, None)])
    }

    /// Every router's way to the nearest origin, by Dijkstra's algorithm run backwards.
    fn paths_from(&self, origins: Vec<Reach>) -> BTreeMap<RouterId, Path> {
        let (mut paths, mut done) = (BTreeMap::new(), BTreeSet::new());
        let mut frontier: BinaryHeap<_> = origins.into_iter().map(Reverse).collect();
        while let Some(Reverse((metric, router, way))) = frontier.pop() {
            if !done.insert(router) {
                continue;
            }
            paths.extend(
                way.map(|(port, gateway)| (router, Path { port: Some(port), gateway, metric })),
            );
            for near in self.topology.ends_of(router).filter(|end| self.is_connected(*end)) {
                let segment = &self.topology.segments[self.topology.segment(near)];
                let ends = segment.ends.iter().filter(|_| segment.kind != Kind::HostsOnly);
                for far in ends.filter(|far| self.is_connected(**far)) {
                    let way = (far.port, Some(self.topology.address(near)));
                    let distance = metric + self.topology.attachment(*far).cost;
                    frontier.push(Reverse((distance, far.router, Some(way))));
                }
            }
        }
        paths
    }

    pub(crate) fn install_routes(&mut self, router: RouterId) {
        let new = self.converged[router].clone();
        let Some(node) = self.nodes[router].as_mut().filter(|node| node.routes != new) else {
            return;
        };
        let old = std::mem::replace(&mut node.routes, new.clone());
        self.narrate(|| format!("r{router} routes {new:?}"));
        let changes = old.keys().chain(new.keys()).map(|prefix| {
            Change::Route(Table::Unicast, *prefix, new.get(prefix).copied().into_iter().collect())
        });
        self.drive(router, |router, now| router.handle_changes(now, changes));
    }

    /// Where a unicast packet arrives, if today's routes get it there: the router, and the port
    /// unless that is where it began.
    pub(crate) fn unicast_reaches(
        &self,
        mut at: RouterId,
        address: Ipv4Addr,
    ) -> Option<(RouterId, Option<PortId>)> {
        let mut port = None;
        for _ in 0..self.nodes.len() {
            if self.topology.addresses(at).any(|own| own == address) {
                return Some((at, port));
            }
            let routes = &self.nodes[at].as_ref()?.routes;
            let path = covering(address.into()).find_map(|prefix| routes.get(&prefix))?;
            let (from, to) =
                (End { router: at, port: path.port? }, path.gateway.unwrap_or(address));
            let next = self.across(from, |end| self.topology.address(end) == to)?;
            (at, port) = (next.router, Some(next.port));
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
