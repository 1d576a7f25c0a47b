//! What passes between CBT, PIM and the border's election: the alerts of RFC 2715.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use pith_ipc::{Home, PortId};

use super::Router;
use crate::Time;
use crate::border::{Footing, Interest, Role};
use crate::cache::Side;
use crate::cores::Crossing;
use crate::igmp::Filter;
use crate::network::{Context, Neighbor, Path};
use crate::pim::wire::Channel;
use crate::pim::{self, INSIDE};
use crate::scope::{ANY, Groups};

impl Router {
    pub(super) fn run_pim(&mut self, now: Time) {
        self.pim.handle_timeout(Context { now, network: &self.network });
        self.take_pim_events(now);
    }

    pub(super) fn take_pim_events(&mut self, now: Time) {
        let (mut channels, mut ports) = (BTreeSet::new(), BTreeSet::new());
        while let Some(event) = self.pim.poll_event() {
            match event {
                pim::Event::Forwarding(channel) => drop(channels.insert(channel)),
                pim::Event::Designated(port) => drop(ports.insert(port)),
                pim::Event::Greeting(neighbor) => {
                    self.bfd.watch(now, neighbor);
                    if self
                        .settings
                        .interfaces
                        .get(neighbor.port.index())
                        .is_some_and(|it| it.lis.is_some())
                    {
                        self.refresh_homes();
                    }
                }
                pim::Event::Rps => self.refresh_rps(now),
            }
        }
        if !channels.is_empty() {
            self.pim.taken().for_each(|(port, taken)| self.igmp.set_taken(port, taken));
        }
        for &channel in &channels {
            self.export(now, channel);
            // A group's (*,G) brings all its sources with it.
            if channel.is_shared() || !channels.contains(&Channel::shared(channel.group)) {
                self.refresh_channel(now, channel);
            }
        }
        ports.into_iter().for_each(|port| self.refresh_port(port));
    }

    /// The (S,G) Join and Prune alerts to CBT.
    fn export(&mut self, now: Time, channel: Channel) {
        let changed = match self.pim.needs_inside(channel) {
            true => self.exports.insert(channel),
            false => self.exports.remove(&channel),
        };
        if changed {
            self.hold_tree(now, channel.group);
        }
    }

    /// Keeps us on a group's CBT tree while the PIM side or a program here needs it.
    pub(super) fn hold_tree(&mut self, now: Time, group: Ipv4Addr) {
        let next = self.exports.range(Channel::shared(group)..).next();
        let is_exported = next.is_some_and(|other| other.group == group);
        self.cbt.set_exported(now, group, is_exported || self.listened(Side::Cbt, group).is_some());
    }

    /// The Join and Prune alerts to PIM, from what a group's tree now is.
    pub(super) fn import(&mut self, now: Time, group: Ipv4Addr) {
        let is_ssm = self.pim.is_ssm(group);
        if !is_ssm && !self.speaks_pim {
            return;
        }
        let flows = self.cbt_flows(Context { now, network: &self.network }, group.into());
        let wanted = flows.iter().filter(|(_, flow)| !flow.outputs.is_empty());
        let (listed, wide): (Vec<Ipv4Net>, _) =
            wanted.map(|(source, _)| *source).partition(|source| source.prefix_len() == 32);
        let (mut sources, core) =
            (Vec::from_iter(listed.iter().map(Ipv4Net::addr)), self.cbt.core_of(group.into()));
        let role = core.and_then(|core| self.roles.get(&core).copied());
        if is_ssm {
            let core = match role {
                Some(Role::Standby(deputy)) => Some(deputy.address),
                _ => core.filter(|core| !self.network.is_local(*core)),
            };
            // Members on the link towards the core have no entry, so IGMP is asked too.
            for (port, _) in self.ports().filter(|(port, _)| self.cbt.is_designated(*port)) {
                if let Some(Filter::Include(wanted)) = self.igmp.filter(port, group) {
                    sources.extend(wanted);
                }
            }
            if let Some(Filter::Include(wanted)) = self.listened(Side::Cbt, group) {
                sources.extend(wanted);
            }
            let on_tree = flows.values().any(|flow| !flow.accept.is_empty());
            let interest = core.filter(|_| !sources.is_empty()).map(|core| Interest {
                core,
                sources: sources.iter().copied().collect(),
                on_tree,
            });
            self.border.set_interest(now, group, interest);
            sources.extend(self.border.reported(group).filter(|_| wide.contains(&ANY)));
        }
        if self.speaks_pim {
            let filter = match is_ssm || wide.is_empty() {
                true => (!sources.is_empty()).then(|| Filter::joining(sources)),
                false => Some(Filter::Exclude(Vec::new())),
            };
            self.pim.set_members(INSIDE, group, filter.filter(|_| role.is_some()).as_ref());
        }
    }

    /// Tells the elections what they depend on.
    pub(super) fn refresh_footing(&mut self, now: Time) {
        let cores = self.cbt.core_map().cores().chain(self.settings.cbt.possible_cores());
        let cores = cores
            .filter(|core| self.network.is_local(*core) && self.settings.is_border())
            .collect();
        let speaker = |port: PortId| {
            let device = self.network.device(port)?;
            device
                .address()
                .filter(|_| device.multicast && self.settings.interfaces[port.index()].multicast)
        };
        let footing = Footing {
            cores,
            ports: self.cbt.ports().into_iter().map(|port| (port, speaker(port))).collect(),
        };
        self.border.set_footing(now, footing);
        self.follow_roles(now);
    }

    pub(super) fn run_border(&mut self, now: Time) {
        let cut_off = !self.roles.is_empty() && !self.pim.has_neighbors();
        self.border.handle_timeout(Context { now, network: &self.network }, cut_off);
        if !self.roles.iter().map(|(core, role)| (*core, *role)).eq(self.border.roles()) {
            self.follow_roles(now);
        }
        while let Some(group) = self.border.poll_reported() {
            self.import(now, group);
        }
    }

    /// Follows a change, if there is one, in our roles or in the groups that they are for.
    fn follow_roles(&mut self, now: Time) {
        let roles: BTreeMap<_, _> = self.border.roles().collect();
        let ours = roles.iter().filter(|(_, role)| **role == Role::Designated);
        let map = if roles.is_empty() { Default::default() } else { self.cbt.core_map().clone() };
        let crossing = Crossing { map, cores: ours.map(|(core, _)| *core).collect() };
        if (&roles, &crossing) == (&self.roles, &self.crossing) {
            return;
        }
        let deputies = roles.iter().filter_map(|(core, role)| match role {
            Role::Standby(deputy) => Some((*core, *deputy)),
            Role::Designated | Role::Electing => None,
        });
        let cores = self.roles.keys().chain(roles.keys()).copied();
        self.cbt.set_deputies(Context { now, network: &self.network }, cores, deputies.collect());
        self.pim.set_crossing(crossing.clone());
        (self.roles, self.crossing) = (roles, crossing);
        self.refresh_cores(now);
    }

    /// Whether a route's change calls for [`Self::refresh_homes`], which may read every route.
    pub(super) fn affects_homes(&self, prefix: Ipv4Net, paths: &[Path]) -> bool {
        let is_near = |path: &Path| {
            path.port.is_some_and(|port| path.gateway.is_none() || self.side(port) == Side::Cbt)
        };
        let overlaps =
            |(home, _): &(Ipv4Net, Home)| home.contains(&prefix) || prefix.contains(home);
        paths.iter().any(is_near) || self.cache.homes().iter().any(overlaps)
    }

    /// Tells the workers which sources are next to us, or inside. Of the routes, only those to the
    /// CBT side and the exceptions within them are listed.
    pub(super) fn refresh_homes(&mut self) {
        let mut homes: BTreeMap<Ipv4Net, Home> = BTreeMap::new();
        let mut around: Vec<(Ipv4Net, Home)> = Vec::new();
        let routes = self.settings.is_border().then(|| self.network.tree_routes());
        for (prefix, port) in routes.into_iter().flatten() {
            let is_inside = port.is_some_and(|port| self.side(port) == Side::Cbt);
            let home = if is_inside { Home::Inside } else { Home::Elsewhere };
            while around.pop_if(|(wide, _)| !wide.contains(&prefix)).is_some() {}
            if home != around.last().map_or(Home::Elsewhere, |(_, home)| *home) {
                homes.insert(prefix, home);
                around.push((prefix, home));
            }
        }
        for (port, _) in self.ports().filter(|(port, _)| self.side(*port) == Side::Pim) {
            let is_routed_there = |subnet: &Ipv4Net| {
                let address = subnet.network();
                self.network.tree_hops(address).contains(&Neighbor { port, address })
            };
            let addresses = self.network.device(port).into_iter().flat_map(|it| &it.addresses);
            let subnets = addresses.map(|address| address.subnet).filter(is_routed_there);
            homes.extend(subnets.map(|subnet| (subnet, Home::Attached)));
        }
        homes.extend(self.pim.subnet_routers().map(|router| (router.into(), Home::Elsewhere)));
        self.cache.set_homes(homes.into_iter().collect());
    }

    /// The groups of a CBT tree have changed.
    pub(super) fn follow_tree(&mut self, now: Time, groups: Groups) {
        if let Some(group) = groups.single() {
            self.import(now, group);
        }
        self.refresh(now, groups);
    }
}
