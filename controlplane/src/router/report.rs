//! What a router says of itself to `pith show`.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use pith_ipc::PortId;

use super::Router;
use crate::bootstrap::Bootstrap;
use crate::cbt::Context;
use crate::network::Device;
use crate::pim::wire::Channel;
use crate::scope::{ANY, Groups};
use crate::settings::{Core, Interface, StaticRoute};
use crate::{Time, status};

/// Where one page of [`Router::groups_page`] ended.
#[derive(Clone, Copy, Debug)]
pub struct Cursor(Place);

#[derive(Clone, Copy, Debug)]
enum Place {
    /// So many static routes.
    Static(usize),
    Cbt(Groups),
    Pim(Channel),
}

impl Router {
    pub(super) fn ports(&self) -> impl Iterator<Item = (PortId, &Interface)> {
        (0..).map(PortId).zip(&self.settings.interfaces).filter(|(_, it)| !it.is_vacant())
    }

    pub(super) fn name(&self, port: PortId) -> Option<String> {
        self.settings
            .interfaces
            .get(port.index())
            .filter(|it| !it.is_vacant())
            .map(|it| it.name.clone())
    }

    /// The configured interfaces.
    pub fn interfaces(&self) -> Vec<status::Interface> {
        let row = |(port, interface): (PortId, &Interface)| {
            let device = self.network.device(port);
            let addresses = device.iter().flat_map(|device| &device.addresses);
            status::Interface {
                name: interface.name.clone(),
                state: match device {
                    None => "waiting",
                    Some(Device { up: false, .. }) => "down",
                    Some(device) if device.addresses.is_empty() => "no-address",
                    Some(_) => "up",
                }
                .into(),
                protocol: interface.protocol.to_string(),
                addresses: addresses
                    .map(|own| format!("{}/{}", own.local, own.subnet.prefix_len()))
                    .collect(),
                mtu: device.map(|device| device.mtu),
                multicast: interface.multicast && device.is_none_or(|device| device.multicast),
                dr: self
                    .cbt
                    .dr(port)
                    .or(self.pim.dr(port))
                    .or(self.network.address(port).filter(|_| self.is_designated(port))),
                is_dr: self.is_designated(port),
                querier: self.igmp.querier(port),
                description: None,
            }
        };
        self.ports().map(row).collect()
    }

    /// The static routes and the trees.
    pub fn groups(&self) -> Vec<status::Group> {
        self.groups_page(None, usize::MAX).0
    }

    /// The same, `limit` of either at a time. Without a cursor in return, this page is the last.
    pub fn groups_page(
        &self,
        after: Option<Cursor>,
        limit: usize,
    ) -> (Vec<status::Group>, Option<Cursor>) {
        let all = &self.settings.static_routes;
        let (done, in_cbt, in_pim) = match after {
            None => (0, Some(None), None),
            Some(Cursor(Place::Static(done))) => (done, Some(None), None),
            Some(Cursor(Place::Cbt(groups))) => (all.len(), Some(Some(groups)), None),
            Some(Cursor(Place::Pim(channel))) => (all.len(), None, Some(channel)),
        };
        let routes = all.iter().skip(done).take(limit.max(1));
        let mut rows: Vec<status::Group> = routes.map(|route| self.static_route(route)).collect();
        let (done, mut cursor) = (done + rows.len(), None);
        if done < all.len() {
            return (rows, Some(Cursor(Place::Static(done))));
        }
        let (interfaces, cx) =
            (&self.settings.interfaces, Context { now: Time::ZERO, network: &self.network });
        let cbt = in_cbt.into_iter().flat_map(|after| self.cbt.groups(interfaces, after));
        let pim =
            self.pim.groups(cx, interfaces, in_pim).map(|(it, row)| (Place::Pim(it), vec![row]));
        let mut trees = cbt.map(|(it, rows)| (Place::Cbt(it), Vec::from_iter(rows))).chain(pim);
        for (place, states) in trees.by_ref().take(limit.max(1)) {
            rows.extend(states);
            cursor = Some(Cursor(place));
        }
        (rows, trees.next().and(cursor))
    }

    pub(super) fn static_route(&self, route: &StaticRoute) -> status::Group {
        status::Group {
            group: status::prefix(route.group),
            source: (route.source != ANY).then(|| status::prefix(route.source)),
            kind: "static".into(),
            state: "static".into(),
            parent: self.name(route.from),
            children: route.to.iter().filter_map(|port| self.name(*port)).collect(),
            ..status::Group::default()
        }
    }

    /// What IGMP knows.
    pub fn members(&self, now: Time) -> Vec<status::Member> {
        self.ports()
            .flat_map(|(port, interface)| self.igmp.members(now, port, &interface.name))
            .collect()
    }

    /// The same, about `limit` rows at a time, from a port and a group on. Without those in return,
    /// this page is the last.
    pub fn members_page(
        &self,
        now: Time,
        from: Option<(PortId, Ipv4Addr)>,
        limit: usize,
    ) -> (Vec<status::Member>, Option<(PortId, Ipv4Addr)>) {
        let (first_port, first_group) = from.unwrap_or((PortId(0), Ipv4Addr::UNSPECIFIED));
        let (mut rows, mut last) = (Vec::new(), None);
        for (port, interface) in self.ports().filter(|(port, _)| *port >= first_port) {
            let group = if port == first_port { first_group } else { Ipv4Addr::UNSPECIFIED };
            for row in self.igmp.members_from(now, port, &interface.name, group) {
                // On a logical subnet a group has a row for each host, and they stay together.
                let place = Some((port, row.group));
                if rows.len() >= limit.max(1) && place != last {
                    return (rows, place);
                }
                last = place;
                rows.push(row);
            }
        }
        (rows, None)
    }

    /// The routers that CBT, PIM or BFD knows.
    pub fn neighbors(&self, now: Time) -> Vec<status::Neighbor> {
        let mut all = Vec::new();
        for (port, interface) in self.ports() {
            let mut rows = self.cbt.neighbors(now, port, &interface.name);
            rows.extend(self.pim.neighbors(now, port, &interface.name));
            for (neighbor, state) in
                self.bfd.sessions().filter(|(neighbor, _)| neighbor.port == port)
            {
                let row = match rows.iter().position(|row| row.address == neighbor.address) {
                    Some(index) => &mut rows[index],
                    None => {
                        rows.push_mut(status::Neighbor::unknown(&interface.name, neighbor.address))
                    }
                };
                row.bfd = Some(state.to_string());
            }
            all.append(&mut rows);
        }
        all
    }

    /// The configured cores, then the learned ones.
    pub fn cores(&self, now: Time) -> Vec<status::Core> {
        self.mappings(now, &self.settings.cbt.cores, self.bootstrap.as_ref(), |core| {
            let hop = self.cbt.next_hop(Context { now, network: &self.network }, core);
            hop.map(|hop| (hop.port, hop.address)).unzip()
        })
    }

    /// The configured RPs, then the learned ones.
    pub fn rps(&self, now: Time) -> Vec<status::Core> {
        self.mappings(now, &self.settings.pim.rps, self.pim.bootstrap(), |rp| {
            self.pim.next_hop(Context { now, network: &self.network }, rp)
        })
    }

    fn mappings(
        &self,
        now: Time,
        configured: &[Core],
        bootstrap: Option<&Bootstrap>,
        way: impl Fn(Ipv4Addr) -> (Option<PortId>, Option<Ipv4Addr>),
    ) -> Vec<status::Core> {
        let row = |groups: Ipv4Net, address: Ipv4Addr, origin: &str| {
            let (port, next_hop) = way(address);
            status::Core {
                groups: groups.to_string(),
                address,
                origin: origin.into(),
                local: self.network.is_local(address),
                interface: port.and_then(|port| self.name(port)),
                next_hop,
                priority: None,
                bsr: None,
                expires_in: None,
            }
        };
        let configured = configured.iter().map(|core| row(core.groups, core.address, "configured"));
        let learned = bootstrap.into_iter().flat_map(|bootstrap| {
            bootstrap.candidates(now).into_iter().map(|candidate| status::Core {
                priority: Some(candidate.priority),
                bsr: bootstrap.bsr(),
                expires_in: Some(candidate.expires_in.as_secs_f64()),
                ..row(candidate.groups, candidate.address, "bootstrap")
            })
        });
        configured.chain(learned).collect()
    }

    /// The elections of a designated border router in which this router stands.
    pub fn borders(&self) -> Vec<status::Border> {
        self.border.status()
    }

    /// The RP to which this router maps a group.
    pub fn rp_of(&self, group: Ipv4Addr) -> Option<Ipv4Addr> {
        self.pim.rp_of(group)
    }

    /// The core to which this router maps a group.
    pub fn core_of(&self, group: Ipv4Addr) -> Option<Ipv4Addr> {
        self.cbt.core_of(group.into())
    }
}
