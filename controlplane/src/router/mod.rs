//! One router: the protocols, wired to each other and to the forwarding cache.
//!
//! A report becomes a cache update in a straight line. [`Router::handle_packet`] gives it to IGMP,
//! whose event tells CBT of the member; CBT settles the tree and says that its forwarding has
//! changed; the new entries go into the [`Cache`], and out of [`Router::poll_update`]. On a PIM
//! interface PIM takes CBT's place. `alerts` joins the two on a border router.

mod alerts;
mod counters;
mod entries;
mod events;
mod explain;
mod memory;
mod pacer;
mod reload;
mod report;
mod static_routes;
mod subnets;

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use fastrand::Rng;
use pith_ipc::{Meter, Port, PortId, Signal, Update};

use self::pacer::Pacer;
pub use self::report::Cursor;
use self::static_routes::StaticRoutes;
use crate::bfd::Bfd;
use crate::bootstrap::Bootstrap;
use crate::border::{Border, Crossing, Role};
use crate::cache::{Cache, Side};
use crate::cbt::scope::Groups;
use crate::cbt::{Cbt, Context};
use crate::igmp::{Igmp, Listeners};
use crate::network::{Change, Neighbor, Network};
use crate::pim::Pim;
use crate::pim::wire::Channel;
use crate::policy::Policy;
use crate::settings::{Routing, Settings};
use crate::{Packet, Protocol, Time};

/// The whole control plane, without its I/O.
#[derive(Debug)]
pub struct Router {
    settings: Settings,
    policy: Policy,
    network: Network,
    igmp: Igmp,
    cbt: Cbt,
    bootstrap: Option<Bootstrap>,
    bfd: Bfd,
    pim: Pim,
    speaks_pim: bool,
    /// The side of the cache that each port is on.
    sides: Vec<Side>,
    /// The RPs that have an entry.
    rps: BTreeSet<Ipv4Addr>,
    border: Border,
    /// The outcome of the border's elections, as the entries and the protocols know it.
    roles: BTreeMap<Ipv4Addr, Role>,
    crossing: Crossing,
    /// The channels that PIM takes from the CBT side.
    exports: BTreeSet<Channel>,
    /// By side.
    static_routes: [StaticRoutes; 2],
    /// What the programs on this machine have joined.
    listeners: BTreeMap<PortId, Listeners>,
    /// The overlay addresses that entries have had to leave out, for want of their peer.
    unplaced: BTreeSet<Neighbor>,
    /// The messages dropped because their peer has too many overlay addresses.
    refused_addresses: u64,
    cache: Cache,
    pacer: Pacer,
    phase: Phase,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// Nothing is known of the kernel yet.
    Starting,
    /// Packets have come in whose consequences are still to be drawn.
    Busy,
    Idle,
    Stopped,
}

impl Router {
    /// A router that starts with its first [`Self::handle_changes`].
    pub fn new(settings: &Settings, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let speaks_pim = settings.speaks(Routing::Pim);
        let hosts = if speaks_pim && !settings.is_border() { Side::Pim } else { Side::Cbt };
        let sides = settings.interfaces.iter().map(|interface| match interface.protocol {
            Routing::Cbt => Side::Cbt,
            Routing::Pim => Side::Pim,
            Routing::None => hosts,
        });
        let sides: Vec<Side> = sides.collect();
        let static_routes = [Side::Cbt, Side::Pim].map(|side| {
            let routes = settings.static_routes.iter();
            StaticRoutes::new(routes.filter(|route| sides.get(route.from.index()) == Some(&side)))
        });
        let network = Network::new(&settings.interfaces);
        Self {
            igmp: Igmp::new(settings),
            cbt: Cbt::new(settings, rng.u64(..)),
            bootstrap: settings
                .cbt
                .bootstrap
                .as_ref()
                .map(|config| Bootstrap::new(config, rng.u64(..))),
            bfd: Bfd::new(settings, rng.u64(..)),
            pim: Pim::new(settings, rng.u64(..)),
            speaks_pim,
            sides,
            rps: BTreeSet::new(),
            border: Border::new(settings),
            roles: BTreeMap::new(),
            crossing: Crossing::default(),
            exports: BTreeSet::new(),
            static_routes,
            listeners: BTreeMap::new(),
            unplaced: BTreeSet::new(),
            refused_addresses: 0,
            cache: Cache::new(settings.max_groups).with_peers(&network),
            network,
            pacer: Pacer::default(),
            phase: Phase::Starting,
            settings: settings.clone(),
            policy: Policy::default(),
        }
    }

    /// Takes in changes that the kernel made together. The first batch is its whole state.
    pub fn handle_changes(&mut self, now: Time, changes: impl IntoIterator<Item = Change>) {
        if self.phase == Phase::Stopped {
            return;
        }
        let (mut ports, mut addresses) = (BTreeSet::new(), self.phase == Phase::Starting);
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
        if self.phase == Phase::Starting {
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
        self.phase = Phase::Busy;
        self.handle_timeout(now);
    }

    fn follow_routes(&mut self, now: Time) {
        let cx = Context { now, network: &self.network };
        self.cbt.handle_routes(cx);
        self.cbt.upstream_neighbors(cx).for_each(|neighbor| self.bfd.watch(now, neighbor));
        if let Some(bootstrap) = &mut self.bootstrap {
            bootstrap.set_ports(now, &self.network, &self.cbt.ports());
        }
        self.cache.follow(&self.network);
    }

    /// Takes in a control packet. What follows from it is done by the next [`Self::handle_timeout`],
    /// which is then due at once, so that a burst of packets is answered in few.
    pub fn handle_packet(&mut self, now: Time, packet: Packet) {
        if matches!(self.phase, Phase::Starting | Phase::Stopped) {
            return;
        }
        self.phase = Phase::Busy;
        let cx = Context { now, network: &self.network };
        match packet.protocol {
            Protocol::Igmp => self.igmp.handle_packet(now, &packet),
            Protocol::Cbt if self.border.handle_packet(cx, &packet) => {}
            Protocol::Cbt => self.cbt.handle_packet(cx, &packet),
            Protocol::Pim if self.speaks_pim => self.pim.handle_packet(cx, &packet),
            Protocol::Pim => {}
            Protocol::Bfd => self.bfd.handle_packet(now, &packet),
        }
    }

    /// Takes in a worker's signal. As with a packet, [`Self::handle_timeout`] is then due.
    pub fn handle_signal(&mut self, now: Time, signal: Signal) {
        if self.speaks_pim && !matches!(self.phase, Phase::Starting | Phase::Stopped) {
            self.phase = Phase::Busy;
            self.pim.handle_signal(Context { now, network: &self.network }, signal);
        }
    }

    /// A meter whose reading is wanted. Each must be answered by [`Self::handle_meter`].
    pub fn poll_meter(&mut self) -> Option<Meter> {
        self.pim.poll_meter()
    }

    /// Takes in a meter's reading, which is zero while there is no data plane.
    pub fn handle_meter(&mut self, now: Time, meter: Meter, reading: u64) {
        self.pim.handle_meter(now, meter, reading);
    }

    /// Does what is due.
    pub fn handle_timeout(&mut self, now: Time) {
        if matches!(self.phase, Phase::Starting | Phase::Stopped) {
            return;
        }
        self.phase = Phase::Idle;
        self.run_bfd(now);
        self.run_igmp(now);
        self.take_cbt_events(now);
        self.run_bootstrap(now);
        self.run_border(now);
        self.cbt.handle_timeout(Context { now, network: &self.network });
        self.take_cbt_events(now);
        self.run_pim(now);
        self.queue_packets(now);
    }

    /// Makes [`Self::handle_timeout`] due.
    fn wake(&mut self) {
        if self.phase == Phase::Idle {
            self.phase = Phase::Busy;
        }
    }

    fn queue_packets(&mut self, now: Time) {
        while let Some(packet) = (self.border.poll_transmit())
            .or_else(|| self.cbt.poll_transmit())
            .or_else(|| self.pim.poll_transmit())
            .or_else(|| self.igmp.poll_transmit())
        {
            self.pacer.push(now, packet);
        }
    }

    fn side(&self, port: PortId) -> Side {
        self.sides.get(port.index()).copied().unwrap_or(Side::Cbt)
    }

    /// Whether we act for a port's members and senders.
    fn is_designated(&self, port: PortId) -> bool {
        self.cbt.is_designated(port) || self.pim.is_designated(port)
    }

    fn follow_querier(&mut self, port: PortId) {
        self.cbt.set_querier(port, self.igmp.is_designated(port));
        self.pim.set_querier(port, self.igmp.is_designated(port));
    }

    fn refresh_port(&mut self, id: PortId) {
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

    /// When [`Self::handle_timeout`] or [`Self::poll_transmit`] is next needed.
    pub fn poll_timeout(&self) -> Option<Time> {
        let bootstrap = self.bootstrap.as_ref().and_then(Bootstrap::poll_timeout);
        let protocols = [
            self.igmp.poll_timeout(),
            self.cbt.poll_timeout(),
            self.bfd.poll_timeout(),
            self.pim.poll_timeout(),
            self.border.poll_timeout(),
            bootstrap,
        ];
        match self.phase {
            Phase::Busy => Some(Time::ZERO),
            Phase::Idle => protocols.into_iter().flatten().chain(self.pacer.deadline()).min(),
            Phase::Starting | Phase::Stopped => self.pacer.deadline(),
        }
    }

    /// The next packet to send. BFD's never wait behind others.
    pub fn poll_transmit(&mut self, now: Time) -> Option<Packet> {
        self.bfd.poll_transmit().or_else(|| self.pacer.pop(now))
    }

    /// The next update for the data plane.
    pub fn poll_update(&mut self) -> Option<Update> {
        self.cache.poll_update()
    }

    /// Makes [`Self::poll_update`] begin again with the whole state, for a new data plane.
    pub fn resynchronise(&mut self) {
        self.cache.resynchronise(self.settings.interfaces.len());
    }

    /// The neighbours that the kernel should keep resolved, since cache entries lead to them.
    pub fn next_hops(&self) -> Vec<Neighbor> {
        self.cache.next_hops()
    }

    /// A neighbour that has just become one of [`Self::next_hops`].
    pub fn poll_resolve(&mut self) -> Option<Neighbor> {
        self.cache.poll_resolve()
    }

    /// Leaves every tree and says goodbye. Only the last packets and updates remain to be polled.
    pub fn shutdown(&mut self, now: Time) {
        if std::mem::replace(&mut self.phase, Phase::Stopped) == Phase::Starting {
            return;
        }
        self.bfd.shutdown(now);
        self.bootstrap.iter_mut().for_each(|bootstrap| bootstrap.shutdown(now));
        self.send_bootstrap(now);
        self.border.shutdown();
        self.cbt.shutdown(Context { now, network: &self.network });
        self.take_cbt_events(now);
        self.pim.shutdown(Context { now, network: &self.network });
        self.take_pim_events(now);
        self.queue_packets(now);
    }
}
