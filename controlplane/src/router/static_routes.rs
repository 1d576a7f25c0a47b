//! Static routes, which outrank the trees for the traffic that they match.

use std::collections::BTreeMap;

use ipnet::Ipv4Net;

use crate::cache::{Forwarding, Side};
use crate::network::{Link, covering};
use crate::settings::StaticRoute;

/// The static routes, by group prefix and then by source prefix.
#[derive(Debug)]
pub struct StaticRoutes(BTreeMap<Ipv4Net, BTreeMap<Ipv4Net, Forwarding>>);

impl StaticRoutes {
    /// Those of each side, which is that of the port from which a route accepts.
    pub fn by_side(routes: &[StaticRoute], sides: &[Side]) -> [Self; 2] {
        [Side::Cbt, Side::Pim].map(|side| {
            Self::new(routes.iter().filter(|route| sides.get(route.from.index()) == Some(&side)))
        })
    }

    fn new<'a>(routes: impl IntoIterator<Item = &'a StaticRoute>) -> Self {
        let mut all: BTreeMap<_, BTreeMap<_, Forwarding>> = BTreeMap::new();
        for route in routes {
            let forwarding = all.entry(route.group).or_default().entry(route.source).or_default();
            forwarding.accept.insert(route.from.into());
            forwarding.outputs.extend(route.to.iter().map(|port| Link::from(*port)));
        }
        Self(all)
    }

    pub fn groups(&self) -> impl Iterator<Item = Ipv4Net> {
        self.0.keys().copied()
    }

    /// Whether some route covers `group`.
    pub fn covers(&self, group: Ipv4Net) -> bool {
        !self.0.is_empty() && covering(group).any(|prefix| self.0.contains_key(&prefix))
    }

    /// Lays the routes that cover `group` over the trees' entries for it. The workers match the
    /// longest group prefix first, so a shorter route must be repeated wherever it would be hidden.
    pub fn overlay(&self, group: Ipv4Net, flows: &mut BTreeMap<Ipv4Net, Forwarding>) {
        if self.0.is_empty() {
            return;
        }
        let covering: Vec<_> =
            covering(group).filter_map(|prefix| Some((prefix, self.0.get(&prefix)?))).collect();
        for (prefix, routes) in covering.into_iter().rev() {
            flows.retain(|source, _| !routes.keys().any(|route| route.contains(source)));
            if prefix == group || !flows.is_empty() {
                flows.extend(
                    routes.iter().map(|(source, forwarding)| (*source, forwarding.clone())),
                );
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use pith_ipc::PortId;

    use super::*;

    fn overlaid(source: &str) -> Vec<(String, bool)> {
        let (group, source) = ("239.0.0.0/8".parse().unwrap(), source.parse().unwrap());
        let routes = StaticRoutes::new(&[StaticRoute {
            group,
            source,
            from: PortId(0),
            to: vec![PortId(1)],
        }]);
        let mut flows = BTreeMap::from([(Ipv4Net::default(), Forwarding::default())]);
        routes.overlay("239.1.1.1/32".parse().unwrap(), &mut flows);
        flows
            .into_iter()
            .map(|(source, flow)| (source.to_string(), flow.outputs.is_empty()))
            .collect()
    }

    #[test]
    fn a_tree_hides_no_static_route() {
        assert_eq!(overlaid("0.0.0.0/0"), []);
        assert_eq!(
            overlaid("10.0.0.0/8"),
            [("0.0.0.0/0".into(), true), ("10.0.0.0/8".into(), false)]
        );
    }
}
