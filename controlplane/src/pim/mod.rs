//! PIM-SM and SSM (RFC 7761).
//!
//! The handlers (`downstream`, `upstream`, `assert`, `register`, `data`) record facts in a `state`.
//! `settle` then runs that channel's state machines on the RFC's macros (`view`), and `forwarding`
//! turns the result into a cache entry. A group's (*,G) is settled before its sources, which
//! inherit from it.
//!
//! On a border router the whole CBT side is one more interface, [`INSIDE`]. Its sources are directly
//! connected, its trees are local members, and we are its DR for the groups that cross here.

mod admission;
mod assert;
mod audit;
mod circuits;
mod counter;
mod data;
mod downstream;
mod forwarding;
mod gist;
mod memory;
mod neighbors;
mod outbox;
mod ports;
mod register;
mod reload;
mod route;
mod rps;
mod settle;
mod state;
mod status;
#[cfg(test)]
mod tests;
mod tib;
mod upstream;
mod view;
pub mod wire;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::Ipv4Addr;

use fastrand::Rng;
use ipnet::Ipv4Net;
use pith_ipc::PortId;

use self::admission::Share;
pub use self::counter::Counter;
use self::data::Meters;
pub(crate) use self::memory::{Memory, Subject};
use self::outbox::Outbox;
use self::ports::Port;
use self::route::Route;
use self::state::State;
use self::tib::Tib;
use self::wire::{ALL_PIM_ROUTERS, Channel, Message};
use crate::bootstrap::Bootstrap;
use crate::cores::{CoreMap, Crossing};
use crate::journal::Changed;
use crate::network::{Context, Neighbor};
use crate::policy::Policy;
use crate::reader::is_unicast;
use crate::settings::Core;
pub(crate) use crate::settings::pim::holdtime;
pub use crate::settings::pim::{Settings, SptSwitch, Timers};
use crate::{Packet, Tally, Time};

/// The CBT side of a border router.
pub const INSIDE: PortId = PortId(u16::MAX - 1);

/// The programs on this machine that have joined on a logical subnet. We are their DR.
pub const PROGRAMS: PortId = PortId(u16::MAX - 2);

/// What the rest of the router must know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// The forwarding of this channel may have changed.
    Forwarding(Channel),
    /// We began or ceased to act for a port's hosts.
    Designated(PortId),
    /// A router that is new, or has just started, spoke. Also each neighbour after a recovery or
    /// a reload.
    Greeting(Neighbor),
    /// [`Pim::rendezvous`] has changed.
    Rps,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Hello(PortId),
    TriggeredHello(PortId),
    /// The Neighbor Liveness Timer.
    Neighbor(Neighbor),
    Audit(PortId),
    /// The end of the members that were recovered, and not stated again.
    Unconfirmed,
}

/// One router's PIM.
#[derive(Debug)]
pub struct Pim {
    timers: Timers,
    spt_switch: SptSwitch,
    ssm_range: Ipv4Net,
    policy: Policy,
    /// How many states the routers on one port can make us hold, unless its limits say otherwise.
    max_groups: usize,
    /// How many all routers and senders together can.
    capacity: usize,
    shares: BTreeMap<PortId, Share>,
    configured_rps: Vec<Core>,
    rps: CoreMap,
    bootstrap: Option<Bootstrap>,
    crossing: Crossing,
    ports: BTreeMap<PortId, Port>,
    routes: BTreeMap<Ipv4Addr, Route>,
    tib: Tib,
    /// What a channel without state has.
    no_state: State,
    meters: Meters,
    deadlines: crate::Timers<Timer>,
    outbox: Outbox,
    packets: VecDeque<Packet>,
    events: VecDeque<Event>,
    counters: Tally<Counter>,
    rng: Rng,
    changed: Changed<Subject>,
    /// The groups whose members on [`INSIDE`] or [`PROGRAMS`] are known only from the journal.
    unconfirmed: BTreeSet<(PortId, Ipv4Addr)>,
}

impl Pim {
    /// A router with no ports yet.
    pub fn new(settings: &crate::settings::Settings, seed: u64) -> Self {
        let (config, ssm_range, mut rng) =
            (&settings.pim, settings.igmp.ssm_range, Rng::with_seed(seed));
        Self {
            timers: config.timers,
            spt_switch: config.spt_switch,
            ssm_range,
            policy: Policy::default(),
            max_groups: settings.max_groups,
            capacity: settings.capacity(),
            shares: BTreeMap::new(),
            configured_rps: config.rps.clone(),
            rps: rps::map(&config.rps, BTreeMap::new(), ssm_range),
            bootstrap: config.bootstrap.as_ref().map(|it| Bootstrap::new(it, rng.u64(..))),
            crossing: Crossing::default(),
            ports: BTreeMap::new(),
            routes: BTreeMap::new(),
            tib: Tib::default(),
            no_state: State::default(),
            meters: Meters::default(),
            deadlines: crate::Timers::default(),
            outbox: Outbox::default(),
            packets: VecDeque::new(),
            events: VecDeque::new(),
            counters: Tally::default(),
            rng,
            changed: Changed::default(),
            unconfirmed: BTreeSet::new(),
        }
    }

    /// Says for which groups we are the DR of [`INSIDE`]. Every group's entries on the CBT side
    /// depend on that, so all are settled again.
    pub(crate) fn set_crossing(&mut self, crossing: Crossing) {
        self.crossing = crossing;
        self.tib.mark_dirty(self.tib.channels());
    }

    /// Takes in a packet of IP protocol 103.
    pub fn handle_packet(&mut self, cx: Context, packet: &Packet) {
        if let Err(reason) = self.receive(cx, packet) {
            self.counters.count(reason);
        }
    }

    fn receive(&mut self, cx: Context, packet: &Packet) -> Result<(), Counter> {
        if cx.network.is_local(packet.source) {
            return Err(Counter::OwnMessage);
        }
        let message = Message::decode(&packet.payload)?;
        let (received, _) = Counter::of(&message);
        let unicast = cx.network.is_local(packet.destination) && is_unicast(packet.source);
        match message {
            Message::Register(_) | Message::RegisterStop(_) | Message::Advertisement(_)
                if !unicast =>
            {
                return Err(Counter::WrongDestination);
            }
            Message::Register(channel)
                if packet.port.is_some_and(|it| self.bounds(it, channel.group)) =>
            {
                return Err(Counter::SenderRefused);
            }
            Message::Register(channel) => {
                self.handle_register(cx, channel, packet.source, packet.destination)?;
            }
            Message::RegisterStop(channel) => {
                self.handle_register_stop(cx.now, channel, packet.source)?
            }
            Message::Advertisement(body) => {
                let bootstrap = self.bootstrap.as_mut().ok_or(Counter::Unsupported)?;
                bootstrap.handle_advertisement(cx.now, cx.network, &body);
            }
            Message::Hello(hello) => self.handle_hello(cx, self.sender(cx, packet, false)?, hello),
            Message::JoinPrune(message) => {
                self.handle_join_prune(cx, self.neighbor(cx, packet, false)?, message);
            }
            Message::Assert(channel, metric) => {
                self.handle_assert(cx, self.neighbor(cx, packet, false)?, channel, metric);
            }
            Message::Bootstrap { no_forward, body } => {
                let from = self.neighbor(cx, packet, unicast)?;
                self.handle_bootstrap(cx, from, unicast || no_forward, &body)?;
            }
        }
        self.counters.count(received);
        Ok(())
    }

    /// The router on one of our links that sent a packet to all routers, or by `unicast` to us.
    fn sender(&self, cx: Context, packet: &Packet, unicast: bool) -> Result<Neighbor, Counter> {
        let port = packet.port.filter(|port| self.address(*port).is_some());
        let port = port.ok_or(Counter::WrongInterface)?;
        if packet.destination != ALL_PIM_ROUTERS && !unicast {
            Err(Counter::WrongDestination)
        } else if !cx.network.device(port).is_some_and(|it| it.is_on_link(packet.source)) {
            Err(Counter::OffLink)
        } else {
            Ok(Neighbor { port, address: packet.source })
        }
    }

    /// The same, if it has sent a Hello.
    fn neighbor(&self, cx: Context, packet: &Packet, unicast: bool) -> Result<Neighbor, Counter> {
        let from = self.sender(cx, packet, unicast)?;
        let port = self.ports.get(&from.port).filter(|it| it.neighbors.contains_key(&from.address));
        port.map(|_| from).ok_or(Counter::NotNeighbor)
    }

    /// Does what is due, and draws the consequences of every call since the last. Large jobs are
    /// done in part, and [`Self::poll_timeout`] then asks for another call at once.
    pub fn handle_timeout(&mut self, cx: Context) {
        while let Some(timer) = self.deadlines.pop_due(cx.now) {
            match timer {
                Timer::Hello(port) => {
                    self.deadlines.set(timer, cx.now + self.timers.hello_period);
                    self.send_hello(port);
                }
                Timer::TriggeredHello(port) => self.send_hello(port),
                Timer::Neighbor(neighbor) => self.lose_neighbor(cx, neighbor),
                Timer::Audit(port) => self.run_audit(cx.now, port),
                Timer::Unconfirmed => self.drop_unconfirmed(),
            }
        }
        self.run_bootstrap(cx);
        self.settle(cx);
        self.send_join_prunes();
    }

    /// When [`Self::handle_timeout`] is next needed.
    pub fn poll_timeout(&self) -> Option<Time> {
        let bootstrap = self.bootstrap.as_ref().and_then(Bootstrap::poll_timeout);
        let deadlines = [self.deadlines.next(), self.tib.deadline(), bootstrap];
        deadlines.into_iter().flatten().min().filter(|deadline| *deadline != Time::NEVER)
    }

    /// The next packet to send.
    pub fn poll_transmit(&mut self) -> Option<Packet> {
        self.packets.pop_front()
    }

    /// The next event.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// What has been sent, received and refused.
    pub fn counters(&self) -> &Tally<Counter> {
        &self.counters
    }
}
