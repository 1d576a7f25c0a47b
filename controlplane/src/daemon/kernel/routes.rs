//! A copy of the kernel's routes, edited as the kernel edits its own.
//!
//! A prefix has a list of routes, by metric and then in the kernel's order. A notice may be older
//! than the dump that it is applied to, so applying one twice does no harm.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use pith_ipc::PortId;

use crate::network::{Path, Table, covering};

/// A prefix in a table.
pub type Destination = (Table, Ipv4Net);

/// One way out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hop {
    pub ifindex: u32,
    pub gateway: Option<Ipv4Addr>,
    /// Neither dead nor link-down.
    pub alive: bool,
}

impl Hop {
    /// Leads nowhere: no device has index 0.
    pub const DISCARD: Self = Self { ifindex: 0, gateway: None, alive: true };
}

/// A next-hop object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NextHop {
    Single(Hop),
    Group(Vec<u32>),
}

/// One route to a prefix.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Route {
    pub metric: u32,
    pub protocol: u8,
    pub source: Option<Ipv4Addr>,
    /// Empty if the route has an `object` and `nexthop_compat_mode` is off.
    pub hops: Vec<Hop>,
    pub object: Option<u32>,
}

impl Route {
    /// Whether the kernel holds the two to be one route, whose hops may have changed state.
    fn is(&self, other: &Self) -> bool {
        let name = |route: &Self| (route.metric, route.protocol, route.source, route.object);
        let way = |hop: &Hop| (hop.ifindex, hop.gateway);
        name(self) == name(other)
            && (self.object.is_some() || self.hops.iter().map(way).eq(other.hops.iter().map(way)))
    }
}

/// Where a new route goes among those of its metric.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placement {
    First,
    Last,
    /// In place of the first.
    Replace,
}

/// The tables that the control plane follows.
#[derive(Debug, Default)]
pub struct Routes {
    routes: BTreeMap<Destination, Vec<Route>>,
    pub objects: BTreeMap<u32, NextHop>,
}

impl Routes {
    /// Adds a route, or with no placement deletes it.
    pub fn edit(&mut self, to: Destination, route: Route, placement: Option<Placement>) {
        let routes = self.routes.entry(to).or_default();
        let first = routes.partition_point(|other| other.metric < route.metric);
        if placement == Some(Placement::Replace)
            && routes.get(first).is_some_and(|old| old.metric == route.metric)
        {
            routes.remove(first);
        }
        match (routes.iter().position(|other| other.is(&route)), placement) {
            (Some(known), Some(_)) => routes[known] = route,
            (Some(known), None) => drop(routes.remove(known)),
            (None, Some(Placement::Last)) => {
                routes.insert(routes.partition_point(|other| other.metric <= route.metric), route);
            }
            (None, Some(_)) => routes.insert(first, route),
            (None, None) => {}
        }
        routes.shrink_to_fit();
        if routes.is_empty() {
            self.routes.remove(&to);
        }
    }

    /// Every prefix that has a route.
    pub fn destinations(&self) -> impl Iterator<Item = Destination> {
        self.routes.keys().copied()
    }

    /// The live paths to a prefix, best first. One that discards hides all worse routes.
    pub fn paths(&self, to: Destination, port: impl Fn(u32) -> Option<PortId>) -> Vec<Path> {
        let mut paths = Vec::new();
        for route in self.routes.get(&to).into_iter().flatten() {
            let hops = self.hops(route);
            for hop in hops.iter().filter(|hop| hop.alive) {
                let path =
                    Path { port: port(hop.ifindex), gateway: hop.gateway, metric: route.metric };
                if !paths.iter().any(|old| Path { metric: path.metric, ..*old } == path) {
                    paths.push(path);
                }
            }
            if hops == [Hop::DISCARD] {
                break;
            }
        }
        paths
    }

    /// The first live hop of the longest route to an address in the main table.
    pub fn lookup(&self, address: Ipv4Addr) -> Option<Hop> {
        let routes =
            covering(address.into()).filter_map(|it| self.routes.get(&(Table::Unicast, it)));
        routes.flatten().flat_map(|route| self.hops(route)).find(|hop| hop.alive)
    }

    fn hops(&self, route: &Route) -> Vec<Hop> {
        let single = |id: &u32| match self.objects.get(id) {
            Some(NextHop::Single(hop)) => Some(*hop),
            _ => None,
        };
        match route.object.and_then(|id| self.objects.get(&id)) {
            Some(NextHop::Single(hop)) => vec![*hop],
            Some(NextHop::Group(members)) => members.iter().filter_map(single).collect(),
            None => route.hops.clone(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Placement::{First, Last, Replace};
    use super::*;

    const TO: Destination = (Table::Unicast, Ipv4Net::new_assert(Ipv4Addr::UNSPECIFIED, 0));

    /// Applies (metric, device, placement), and lists the devices of the paths.
    fn after(edits: &[(u32, u32, Option<Placement>)]) -> Vec<u16> {
        let mut routes = Routes::default();
        for &(metric, ifindex, placement) in edits {
            let hops = vec![Hop { ifindex, ..Hop::DISCARD }];
            routes.edit(TO, Route { metric, hops, ..Route::default() }, placement);
        }
        let paths = routes.paths(TO, |ifindex| Some(PortId(ifindex as u16)));
        paths.iter().map(|path| path.port.unwrap().0).collect()
    }

    #[test]
    fn routes_stand_in_the_kernels_order() {
        let start = [(20, 1, Some(First)), (10, 2, Some(Last)), (10, 3, Some(Last))];
        let then = |edit| after(&[&start[..], &[edit]].concat());
        assert_eq!(then((10, 4, Some(First))), [4, 2, 3, 1]);
        assert_eq!(then((10, 4, Some(Replace))), [4, 3, 1]);
        assert_eq!(then((15, 4, Some(Replace))), [2, 3, 4, 1]);
        assert_eq!(then((10, 2, None)), [3, 1]);
        assert_eq!(then((20, 2, None)), [2, 3, 1]);
    }

    #[test]
    fn notices_older_than_a_dump_lead_back_to_it() {
        let (dump, add, replace) = ((5, 2, Some(Last)), (5, 1, Some(First)), (5, 2, Some(Replace)));
        assert_eq!(after(&[dump, add, replace]), [2]);
        assert_eq!(after(&[dump, replace]), [2]);
    }

    #[test]
    fn a_blackhole_hides_worse_routes() {
        assert_eq!(after(&[(1, 7, Some(Last)), (2, 0, Some(Last)), (3, 8, Some(Last))]), [7, 0]);
    }
}
