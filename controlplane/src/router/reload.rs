//! New settings for a running router.
//!
//! An interface whose kind changes goes and comes again, as if its device had. Everything else is
//! changed in place by the part that it concerns.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use pith_ipc::{PortId, Rendezvous};

use super::static_routes::StaticRoutes;
use super::{Phase, Router, sides};
use crate::Time;
use crate::bootstrap::Bootstrap;
use crate::cache::Hop;
use crate::network::{Change, Context, Neighbor};
use crate::policy::Policy;
use crate::scope::Groups;
use crate::settings::{Interface, Routing, Settings};

/// What the protocols cannot follow while an interface stays up.
fn kind(interface: &Interface) -> (Routing, bool, Option<(u32, Ipv4Addr)>) {
    let subnet = interface.lis.as_ref().map(|subnet| (subnet.vni, subnet.local));
    (interface.protocol, interface.multicast, subnet)
}

impl Router {
    /// Applies what differs. Every interface that stays must keep its number, and one that goes
    /// leaves its place [vacant](Interface::vacant). CBT's version cannot change.
    pub fn reconfigure(&mut self, now: Time, settings: &Settings, policy: &Policy) {
        if self.phase == Phase::Stopped {
            return;
        }
        let returning = self.retire_ports(now, settings);
        let old = std::mem::replace(&mut self.settings, settings.clone());
        self.policy = policy.clone();
        self.sides = sides(settings);
        // Once spoken, PIM stays in charge of its side of the cache, which it must now empty.
        self.speaks_pim |= settings.speaks(Routing::Pim);
        self.cache.set_capacity(settings.capacity());
        self.cache.set_policy(policy);
        self.network.subnets.reconfigure(&settings.interfaces);
        let has_new_peers = self.hold_peers();
        self.static_routes = StaticRoutes::by_side(&settings.static_routes, &self.sides);
        self.reconfigure_protocols(now, settings, policy);
        if self.phase == Phase::Starting {
            return;
        }
        if has_new_peers || old.static_routes != settings.static_routes || !returning.is_empty() {
            let routes =
                self.static_routes.iter().flat_map(StaticRoutes::groups).map(Groups::Range);
            let all: BTreeSet<Groups> = routes.chain(self.cache.groups()).collect();
            all.into_iter().for_each(|groups| self.refresh(now, groups));
        }
        if old.igmp.ssm_range != settings.igmp.ssm_range {
            let groups = self.cache.groups().into_iter().filter_map(Groups::single);
            groups.for_each(|group| self.import(now, group));
        }
        self.follow_changes(now, returning, true);
    }

    /// Takes the devices from the ports that go or change their kind, and returns the latter's.
    fn retire_ports(&mut self, now: Time, new: &Settings) -> Vec<Change> {
        let (mut gone, mut returning, new_sides) = (Vec::new(), Vec::new(), sides(new));
        for (port, old) in (0..).map(PortId).zip(&self.settings.interfaces) {
            let same = new.interfaces.get(port.index()).filter(|new| new.name == old.name);
            let stays = same.is_some_and(|new| kind(new) == kind(old))
                && new_sides.get(port.index()) == Some(&self.side(port));
            if let Some(device) = self.network.device(port).filter(|_| !stays) {
                gone.push(port);
                returning.extend(same.map(|_| Change::Device(port, Some(device.clone()))));
            }
        }
        for &port in &gone {
            self.bfd.retire(now, port);
            self.border.retire(port);
            self.cbt.retire(Context { now, network: &self.network }, port);
            self.pim.retire(port);
        }
        if !gone.is_empty() {
            self.queue_packets(now);
            self.handle_changes(now, gone.into_iter().map(|port| Change::Device(port, None)));
        }
        returning
    }

    fn reconfigure_protocols(&mut self, now: Time, settings: &Settings, policy: &Policy) {
        self.bfd.reconfigure(now, settings, policy);
        self.igmp.reconfigure(now, settings, policy);
        match (&mut self.bootstrap, &settings.cbt.bootstrap) {
            (None, None) => {}
            (Some(bootstrap), Some(config)) => bootstrap.reconfigure(now, &self.network, config),
            (None, Some(config)) => {
                let bootstrap = self.bootstrap.insert(Bootstrap::new(config, self.rng.u64(..)));
                bootstrap.recover(now, &self.network, Vec::new());
            }
            (Some(bootstrap), None) => {
                bootstrap.shutdown(now);
                self.send_bootstrap(now);
                self.forget_bootstrap();
            }
        }
        let cx = Context { now, network: &self.network };
        self.border.reconfigure(now, settings, policy);
        self.cbt.reconfigure(cx, settings, policy, self.learned_cores());
        self.pim.reconfigure(cx, settings, policy);
        // BFD may have been turned on.
        for port in self.cbt.ports() {
            let neighbors = self.cbt.neighbors(now, port, "").into_iter();
            for address in neighbors.filter(|it| !it.version_mismatch).map(|it| it.address) {
                self.bfd.watch(now, Neighbor { port, address });
            }
        }
    }

    pub(super) fn learned_cores(&self) -> BTreeMap<Ipv4Net, Rendezvous> {
        self.bootstrap.as_ref().map(Bootstrap::rendezvous).unwrap_or_default()
    }

    /// Gives each peer of a logical subnet a link, since it sends to us whether or not an entry names
    /// it. Says whether the peers have changed.
    pub(super) fn hold_peers(&mut self) -> bool {
        let old = std::mem::take(&mut self.network.subnets.links);
        let hold =
            |peer: &_| Some((self.cache.hold(&self.network, Hop::Peer(*peer), None)?, *peer));
        self.network.subnets.links = self.network.subnets.peers().iter().filter_map(hold).collect();
        old.keys().for_each(|link| self.cache.release(*link));
        old != self.network.subnets.links
    }
}
