//! The MRIB: the way to each source and RP, remembered so that a change can be noticed.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use pith_ipc::PortId;
use serde::{Deserialize, Serialize};

use super::wire::Metric;
use super::{Context, INSIDE, Pim};
use crate::network::Neighbor;

/// The kernel does not say how good a route's protocol is, so all but attached subnets get this.
/// It loses to other routers' static routes, and beats their OSPF and IS-IS.
const ROUTED_PREFERENCE: u32 = 101;

/// The way to an address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Route {
    /// RPF_interface.
    pub port: Option<PortId>,
    /// The next hop's primary address, if it is a PIM neighbour.
    pub neighbor: Option<Ipv4Addr>,
    /// DirectlyConnected. All that is [`INSIDE`] is.
    pub attached: bool,
    /// The address is ours.
    pub local: bool,
    /// It crosses a scope boundary of the group, and so counts as no way.
    pub is_bounded: bool,
    metric: u32,
}

impl Route {
    pub fn bounded() -> Self {
        Self { is_bounded: true, ..Self::default() }
    }

    /// Our assert metric for what comes by this route.
    pub fn assert_metric(&self, rpt: bool) -> Metric {
        match self.attached || self.local {
            true => Metric { rpt, preference: 0, route: 0 },
            false => Metric { rpt, preference: ROUTED_PREFERENCE, route: self.metric },
        }
    }
}

impl Pim {
    /// The way to `target`: as remembered, if some state follows it.
    pub(super) fn route(&self, cx: Context, target: Option<Ipv4Addr>) -> Route {
        let known = |target| self.routes.get(&target).copied();
        target
            .map_or_else(Route::default, |it| known(it).unwrap_or_else(|| self.find_route(cx, it)))
    }

    /// Our neighbours on logical subnets. As sources they are not attached: each is its own DR.
    pub fn subnet_routers(&self) -> impl Iterator<Item = Ipv4Addr> {
        let subnets = self.ports.values().filter(|port| port.circuit.is_some());
        subnets.flat_map(|port| port.neighbors.keys().copied())
    }

    /// Of equal paths, the first with a PIM neighbour is taken.
    fn find_route(&self, cx: Context, target: Ipv4Addr) -> Route {
        if cx.network.is_local(target) {
            return Route { local: true, ..Route::default() };
        }
        let metric = cx.network.tree_metric(target);
        let way = |hop: &Neighbor| match self.ports.get(&hop.port) {
            Some(port) => Route {
                port: Some(hop.port),
                neighbor: port.primary_of(hop.address),
                // A router on a logical subnet sends its own datagrams only to those that join it.
                attached: hop.address == target
                    && !(port.circuit.is_some() && port.neighbors.contains_key(&target)),
                metric,
                ..Route::default()
            },
            None => Route { port: Some(INSIDE), attached: true, ..Route::default() },
        };
        let ways: Vec<Route> = cx.network.tree_hops(target).iter().map(way).collect();
        let served = ways.iter().find(|way| way.neighbor.is_some() || way.attached);
        served.or(ways.first()).copied().unwrap_or_default()
    }

    /// Follows a change in the kernel's routes to `prefix`, or in the neighbours on the way.
    pub fn handle_routes(&mut self, cx: Context, prefix: Ipv4Net) {
        let known = self.routes.range(prefix.network()..=prefix.broadcast());
        let fresh = known.map(|(target, old)| (*target, *old, self.find_route(cx, *target)));
        for (target, _, new) in fresh.filter(|(_, old, new)| old != new).collect::<Vec<_>>() {
            self.routes.insert(target, new);
            self.tib.mark_dirty(self.tib.towards(target).collect());
        }
    }

    /// Remembers the way to a target that some state follows, and forgets one that none does.
    pub(super) fn track_route(&mut self, cx: Context, target: Ipv4Addr) {
        if self.tib.towards(target).next().is_some() {
            self.routes.insert(target, self.route(cx, Some(target)));
        } else {
            self.routes.remove(&target);
        }
    }
}
