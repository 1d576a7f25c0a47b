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
mod gate;
mod kernel;
mod memory;
mod pacer;
mod reload;
mod report;
mod static_routes;
mod subnets;

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use fastrand::Rng;
use pith_ipc::{Meter, PortId, Signal, Update};

use self::gate::Gate;
pub(crate) use self::gate::Refusal;
use self::memory::Inheritance;
use self::pacer::Pacer;
pub use self::report::Cursor;
use self::static_routes::StaticRoutes;
use crate::bfd::Bfd;
use crate::bootstrap::Bootstrap;
use crate::border::{Border, Role};
use crate::cache::{Cache, Side};
use crate::cbt::{Cbt, Context};
use crate::cores::Crossing;
use crate::igmp::{Igmp, Listeners};
use crate::journal::Record;
use crate::network::{Neighbor, Network};
use crate::pim::Pim;
use crate::pim::wire::Channel;
use crate::policy::Policy;
use crate::settings::{Interface, Routing, Settings};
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
    gate: Gate,
    pacer: Pacer,
    inheritance: Option<Inheritance>,
    /// What takes out of the journal the core discovery that a reload has ended.
    forgotten: Option<Record>,
    rng: Rng,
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
        let sides = sides(settings);
        let mut router = Self {
            igmp: Igmp::new(settings),
            cbt: Cbt::new(settings, rng.u64(..)),
            bootstrap: settings
                .cbt
                .bootstrap
                .as_ref()
                .map(|config| Bootstrap::new(config, rng.u64(..))),
            bfd: Bfd::new(settings, rng.u64(..)),
            pim: Pim::new(settings, rng.u64(..)),
            speaks_pim: settings.speaks(Routing::Pim),
            static_routes: StaticRoutes::by_side(&settings.static_routes, &sides),
            sides,
            rps: BTreeSet::new(),
            border: Border::new(settings),
            roles: BTreeMap::new(),
            crossing: Crossing::default(),
            exports: BTreeSet::new(),
            listeners: BTreeMap::new(),
            unplaced: BTreeSet::new(),
            refused_addresses: 0,
            cache: Cache::new(settings.capacity()),
            network: Network::default(),
            gate: Gate::default(),
            pacer: Pacer::default(),
            inheritance: None,
            forgotten: None,
            phase: Phase::Starting,
            settings: settings.clone(),
            policy: Policy::default(),
            rng,
        };
        router.network.subnets.reconfigure(&settings.interfaces);
        router.hold_peers();
        router
    }

    /// Takes in a control packet. What follows from it is done by the next [`Self::handle_timeout`],
    /// which is then due at once, so that a burst of packets is answered in few.
    pub fn handle_packet(&mut self, now: Time, packet: Packet) {
        if self.admits(now, &packet) {
            self.dispatch(now, packet);
        }
    }

    /// Whether a packet passes the gate.
    fn admits(&mut self, now: Time, packet: &Packet) -> bool {
        if matches!(self.phase, Phase::Starting | Phase::Stopped) {
            return false;
        }
        let by = packet.port.and_then(|id| Some((id, self.settings.interfaces.get(id.index())?)));
        let rules = (&self.network, &self.policy);
        let refusal = by.and_then(|by| self.gate.check(now, packet, by, rules).err());
        if (refusal, packet.protocol) == (Some(Refusal::HostsOnly), Protocol::Cbt) {
            self.cbt.count_wrong_interface();
        }
        refusal.is_none()
    }

    fn dispatch(&mut self, now: Time, packet: Packet) {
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

    /// When [`Self::handle_timeout`] or [`Self::poll_transmit`] is next needed.
    pub fn poll_timeout(&self) -> Option<Time> {
        match self.phase {
            Phase::Busy => Some(Time::ZERO),
            Phase::Idle => self.next_deadline().into_iter().chain(self.pacer.deadline()).min(),
            Phase::Starting | Phase::Stopped => self.pacer.deadline(),
        }
    }

    /// When a protocol next has something to do.
    fn next_deadline(&self) -> Option<Time> {
        let deadlines = [
            self.igmp.poll_timeout(),
            self.cbt.poll_timeout(),
            self.bfd.poll_timeout(),
            self.pim.poll_timeout(),
            self.border.poll_timeout(),
            self.bootstrap.as_ref().and_then(Bootstrap::poll_timeout),
        ];
        deadlines.into_iter().flatten().min()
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

    /// Makes up for the messages that were lost with a data plane that died. Hosts and CBT routers
    /// soon repeat theirs, but a PIM join would not come again for a whole period.
    pub fn handle_outage(&mut self, now: Time) {
        self.pim.renew_generation(now);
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

/// The side of the cache that each port is on. Hosts are PIM's only where CBT is not spoken.
fn sides(settings: &Settings) -> Vec<Side> {
    let is_pim = settings.speaks(Routing::Pim) && !settings.is_border();
    let side = |interface: &Interface| match interface.protocol {
        Routing::Pim => Side::Pim,
        Routing::None if is_pim => Side::Pim,
        Routing::Cbt | Routing::None => Side::Cbt,
    };
    settings.interfaces.iter().map(side).collect()
}
