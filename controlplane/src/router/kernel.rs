//! Following the kernel's devices, addresses and routes.

use std::collections::BTreeSet;

use pith_ipc::{Port, PortId};

use super::static_routes::StaticRoutes;
use super::{Phase, Router};
use crate::Time;
use crate::cache::Side;
use crate::network::{Change, Context};
use crate::scope::Groups;

impl Router {
    /// Takes in changes that the kernel made together. The first batch is its whole state.
    pub fn handle_changes(&mut self, now: Time, changes: impl IntoIterator<Item = Change>) {
        self.follow_changes(now, changes, self.phase == Phase::Starting);
    }

    /// The same. With `review`, the cores, the RPs and the border are looked over in any case.
    pub(super) fn follow_changes(
        &mut self,
        now: Time,
        changes: impl IntoIterator<Item = Change>,
        review: bool,
    ) {
        if self.phase == Phase::Stopped {
            return;
        }
        let is_first = self.phase == Phase::Starting;
        let (mut ports, mut addresses) = (BTreeSet::new(), review);
        let (mut prefixes, mut rehomed) = (BTreeSet::new(), false);
        for change in changes {
            match change {
                Change::Device(port, _) => drop(ports.insert(port)),
                Change::LocalAddresses(_) => addresses = true,
                Change::Route(_, prefix, ref paths) if self.speaks_pim => {
                    prefixes.insert(prefix);
                    rehomed = rehomed || self.affects_homes(prefix, paths);
                }
                Change::Route(..)
                | Change::Mac(..)
                | Change::Underlay(..)
                | Change::Station(..) => {}
            }
            self.network.apply(change);
        }
        self.recover_links();
        let reshaped = addresses || !ports.is_empty();
        for port in ports {
            let Some(interface) = self.settings.interfaces.get(port.index()) else { continue };
            self.igmp.set_device(now, port, self.network.device(port));
            self.bfd.set_device(port, self.network.device(port));
            let cx = Context { now, network: &self.network };
            match self.side(port) {
                Side::Cbt => self.cbt.set_port(cx, port, interface),
                Side::Pim => self.pim.set_port(cx, port, interface),
            }
            self.follow_querier(port);
            self.refresh_port(port);
        }
        self.phase = Phase::Busy;
        if is_first {
            let listeners = std::mem::take(&mut self.listeners);
            self.set_listeners(now, listeners);
            let routes: Vec<_> = self.static_routes.iter().flat_map(StaticRoutes::groups).collect();
            routes.into_iter().for_each(|group| self.refresh(now, Groups::Range(group)));
        }
        if addresses {
            self.refresh_cores(now);
        }
        if reshaped {
            self.refresh_footing(now);
        }
        if self.speaks_pim && (reshaped || !prefixes.is_empty()) {
            let cx = Context { now, network: &self.network };
            prefixes.into_iter().for_each(|prefix| self.pim.handle_routes(cx, prefix));
            if reshaped {
                self.pim.handle_addresses(cx);
                self.refresh_rps(now);
            }
            if reshaped || rehomed {
                self.refresh_homes();
            }
        }
        self.place_strays(now);
        self.follow_routes(now);
        self.recover_protocols(now);
        self.handle_timeout(now);
    }

    pub(super) fn follow_routes(&mut self, now: Time) {
        let cx = Context { now, network: &self.network };
        self.cbt.handle_routes(cx);
        self.cbt.upstream_neighbors(cx).for_each(|neighbor| self.bfd.watch(now, neighbor));
        if let Some(bootstrap) = &mut self.bootstrap {
            bootstrap.set_ports(now, &self.network, &self.cbt.ports());
        }
        self.cache.follow(&self.network);
    }

    pub(super) fn refresh_port(&mut self, id: PortId) {
        let port = self.network.device(id).map(|device| Port {
            ifindex: device.ifindex,
            up: device.up,
            mac: device.mac,
            mtu: device.mtu,
            subnets: device.addresses.iter().map(|address| address.subnet).collect(),
            designated: self.is_designated(id),
            pim: self.side(id) == Side::Pim,
        });
        self.cache.set_port(id, port);
    }
}
