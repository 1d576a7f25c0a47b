//! Core Based Trees: version 2 (RFC 2189) and version 3 (draft-ietf-idmr-cbt-spec-v3-01).
//!
//! One body of code runs both. Version 2 is the case in which every state is (*,G) and nothing is
//! pruned; the rest of the difference is in `wire` and in the keepalive.
//!
//! The handlers (`join`, `ack`, `quit`, `flush`, `echo`) record facts in a `tree`. `settle` then works
//! out what follows from them, and is the one place where branches are made and broken. It keeps
//! three invariants, which together rule out loops:
//!
//! 1. A child is in the forwarding cache only while we are anchored: we are the core, or hold an
//!    ack from the parent. A router that loses its anchor flushes before it joins again.
//! 2. States whose groups overlap share one parent.
//! 3. A LAN has one upstream router for such states, which its DR chooses (`lan`, `carriers`).

mod ack;
mod admission;
mod border;
mod carriers;
mod children;
mod counter;
mod echo;
mod exchange;
mod flush;
mod forest;
mod forwarding;
mod hello;
mod join;
mod keepalive;
mod lan;
mod lineage;
mod load;
mod memory;
mod neighbors;
mod outbox;
mod ports;
mod probe;
mod quit;
mod reload;
mod remap;
mod settle;
mod status;
mod tree;
mod uplinks;
pub mod wire;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::Ipv4Addr;
use std::time::Duration;

use fastrand::Rng;
use pith_ipc::PortId;

pub use self::counter::Counter;
use self::forest::Forest;
use self::keepalive::Keepalive;
pub(crate) use self::memory::{Memory, Subject};
use self::outbox::Outbox;
use self::ports::Port;
use self::settle::Route;
use self::tree::{Child, Origin, Wish, push_exact};
use self::wire::{ALL_CBT_ROUTERS, Message};
use crate::cores::CoreMap;
use crate::journal::Changed;
pub use crate::network::Context;
use crate::network::{Link, Neighbor};
use crate::policy::Policy;
pub use crate::scope;
use crate::scope::{ANY, Groups};
use crate::settings::{CbtTimers, Core, Origination, Settings, Version};
use crate::{Packet, Protocol, Tally, Time, Timers};

/// The child of an origination that names no interface.
const NOWHERE: Link = Link { port: PortId(u16::MAX), peer: None };

/// What the rest of the router must know.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// The forwarding of these groups may have changed.
    Forwarding(Groups),
    /// We began or ceased to act for a port's hosts.
    Designated(PortId),
    /// A router that is new, or has just started, spoke.
    Greeting(Neighbor),
    /// A bootstrap message's body arrived, by unicast or not.
    Bootstrap(Neighbor, bool, Vec<u8>),
    /// A candidate core advertisement's body arrived.
    Advertisement(Vec<u8>),
}

/// Where a message came from.
#[derive(Clone, Copy, Debug)]
struct Sender {
    link: Link,
    address: Ipv4Addr,
    /// Every router on the link may have heard it.
    multicast: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Election(PortId),
    /// Ask who carries what over a LAN whose DR we may become.
    Survey(PortId),
    /// Say HELLO on a link without multicast.
    Introduce(PortId),
    /// Move the trees that were built after a former mapping of groups to cores.
    Remap,
    /// Look over the uplinks on a link.
    Echo(Link),
    /// Send the whole list of a child link's states, to one router or to all.
    Reply(Link, Option<Ipv4Addr>),
}

/// One router's CBT.
#[derive(Debug)]
pub struct Cbt {
    version: Version,
    timers: CbtTimers,
    policy: Policy,
    /// How many trees the routers on one port can make us hold by default, and those on all.
    max_groups: usize,
    capacity: usize,
    originations: Vec<Origination>,
    configured_cores: Vec<Core>,
    /// The cores that originations name for themselves.
    pinned_cores: BTreeMap<Groups, Ipv4Addr>,
    cores: CoreMap,
    /// Between bootstrap messages, if cores are learned. Routers may then disagree on the mapping
    /// for a while.
    learning_interval: Option<Duration>,
    /// The mappings that others may still hold.
    former_cores: Vec<CoreMap>,
    /// The border routers that are the core in our place.
    deputies: BTreeMap<Ipv4Addr, Neighbor>,
    routes: BTreeMap<Ipv4Addr, Route>,
    ports: BTreeMap<PortId, Port>,
    forest: Forest,
    keepalives: BTreeMap<Link, Keepalive>,
    deadlines: Timers<Timer>,
    outbox: Outbox,
    packets: VecDeque<Packet>,
    events: VecDeque<Event>,
    changed: Changed<Subject>,
    counters: Tally<Counter>,
    rng: Rng,
}

impl Cbt {
    /// A router with no ports yet.
    pub fn new(settings: &Settings, seed: u64) -> Self {
        let config = &settings.cbt;
        let mut cbt = Self {
            version: config.version,
            timers: config.timers,
            policy: Policy::default(),
            max_groups: settings.max_groups,
            capacity: settings.capacity(),
            originations: config.originations.clone(),
            configured_cores: config.cores.clone(),
            pinned_cores: reload::pinned(&config.originations),
            cores: CoreMap::new(&config.cores, BTreeMap::new()),
            learning_interval: config.bootstrap.as_ref().map(|own| own.interval),
            former_cores: Vec::new(),
            deputies: BTreeMap::new(),
            routes: BTreeMap::new(),
            ports: BTreeMap::new(),
            forest: Forest::default(),
            keepalives: BTreeMap::new(),
            deadlines: Timers::default(),
            outbox: Outbox::new(config.timers),
            packets: VecDeque::new(),
            events: VecDeque::new(),
            changed: Changed::default(),
            counters: Tally::default(),
            rng: Rng::with_seed(seed),
        };
        cbt.plant_originations(config.originations.iter());
        cbt
    }

    /// Says whether `link` has members of `group`.
    pub fn set_members(&mut self, now: Time, link: Link, group: Ipv4Addr, present: bool) {
        let children = &mut self.forest.plant(group.into()).children;
        let is_it = |child: &Child| child.origin == Origin::Members && child.link == link;
        if !present {
            children.retain(|child| !is_it(child));
        } else if let Some(child) = children.iter_mut().find(|child| is_it(child)) {
            child.leaving = Time::NEVER;
        } else {
            push_exact(children, Child::new(now, link, ANY, Origin::Members, Wish::Receive));
        }
    }

    /// Takes in a packet of IP protocol 7.
    pub fn handle_packet(&mut self, cx: Context, packet: &Packet) {
        if cx.network.is_local(packet.source) {
            return self.counters.count(Counter::OwnMessage);
        }
        let message = Message::decode(self.version, &packet.payload);
        if let Ok(Message::Advertisement(body)) = message {
            return self.events.push_back(Event::Advertisement(body));
        }
        let from = match self.sender(cx, packet) {
            Ok(from) => from,
            Err(reason) => return self.counters.count(reason),
        };
        match message {
            Ok(message) => self.handle_message(cx, from, message),
            Err(error) => {
                if let wire::Error::Version(version) = error {
                    self.hear_neighbor(cx.now, from, version, None);
                }
                self.counters.count(error.into());
            }
        }
    }

    fn sender(&self, cx: Context, packet: &Packet) -> Result<Sender, Counter> {
        let port = packet.port.and_then(|id| Some((id, self.ports.get(&id)?)));
        let (id, port) = port.filter(|(_, port)| port.speaks_cbt).ok_or(Counter::WrongInterface)?;
        let multicast = packet.destination == ALL_CBT_ROUTERS;
        let for_us =
            if multicast { port.multicast } else { cx.network.is_local(packet.destination) };
        if !for_us {
            return Err(Counter::WrongDestination);
        }
        if !cx.network.device(id).is_some_and(|device| device.is_on_link(packet.source)) {
            return Err(Counter::OffLink);
        }
        let address = packet.source;
        Ok(Sender { link: self.link_to(Neighbor { port: id, address }), address, multicast })
    }

    fn handle_message(&mut self, cx: Context, from: Sender, message: Message) {
        self.counters.count(Counter::received(&message));
        let preference =
            if let Message::Hello(preference) = message { Some(preference) } else { None };
        self.hear_neighbor(cx.now, from, self.version as u8, preference);
        match message {
            Message::Hello(preference) => self.handle_hello(cx, from, preference),
            Message::Join(core, request) => self.handle_join(cx, from, core, &request),
            Message::Ack(request) => self.handle_ack(cx, from, &request),
            Message::Quit(list) => self.handle_quit(cx, from, &list),
            Message::EchoRequest(list) => self.handle_echo_request(cx, from, &list),
            Message::EchoReply(list) => self.handle_echo_reply(cx, from, &list),
            Message::Flush(list) => self.handle_flush(cx, from, &list),
            Message::Bootstrap(body) => {
                let neighbor = Neighbor { port: from.link.port, address: from.address };
                self.events.push_back(Event::Bootstrap(neighbor, !from.multicast, body));
            }
            Message::Advertisement(body) => self.events.push_back(Event::Advertisement(body)),
        }
    }

    /// Does what is due, and draws the consequences of every call since the last. Large jobs are
    /// done in part, and [`Self::poll_timeout`] then asks for another call at once.
    pub fn handle_timeout(&mut self, cx: Context) {
        while let Some(timer) = self.deadlines.pop_due(cx.now) {
            match timer {
                Timer::Election(port) => {
                    self.run_election(cx, port, |e| e.handle_timeout(cx.now));
                }
                Timer::Survey(port) => self.survey(cx, port),
                Timer::Remap => self.sweep_former_cores(cx),
                Timer::Introduce(port) => self.introduce(cx, port),
                Timer::Echo(link) => self.keep_uplinks_alive(cx, link),
                Timer::Reply(link, to) => self.list_children(cx, link, to),
            }
        }
        self.outbox.handle_timeout(cx.now);
        self.settle(cx);
        self.encode_outbox();
    }

    /// When [`Self::handle_timeout`] is next needed.
    pub fn poll_timeout(&self) -> Option<Time> {
        [self.deadlines.next(), self.outbox.deadline(), self.forest.deadline()]
            .into_iter()
            .flatten()
            .min()
    }

    /// The next packet to send.
    pub fn poll_transmit(&mut self) -> Option<Packet> {
        self.packets.pop_front()
    }

    /// The next event.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// Counts a message that came from a hosts-only port.
    pub(crate) fn count_wrong_interface(&mut self) {
        self.counters.count(Counter::WrongInterface);
    }

    /// What has been sent, received and refused.
    pub fn counters(&self) -> &Tally<Counter> {
        &self.counters
    }

    /// Sends a bootstrap message on `port`: to one router, or else to all that we can reach.
    pub fn send_bootstrap(&mut self, cx: Context, port: PortId, to: Option<Ipv4Addr>, body: &[u8]) {
        let targets: BTreeSet<Option<Ipv4Addr>> = match self.ports.get(&port) {
            Some(state) if !state.multicast && to.is_none() => {
                self.peers(cx, port).map(Some).collect()
            }
            _ => [to].into(),
        };
        for to in targets {
            self.outbox.send(port.into(), to, Message::Bootstrap(body.to_vec()));
        }
    }

    /// Sends a candidate core advertisement across the domain.
    pub fn send_advertisement(&mut self, source: Ipv4Addr, destination: Ipv4Addr, body: Vec<u8>) {
        let message = Message::Advertisement(body);
        for payload in message.encode(self.version, usize::MAX) {
            self.counters.count(Counter::sent(&message));
            self.packets.push_back(Packet::routed(Protocol::Cbt, source, destination, payload));
        }
    }
}
