//! The event loop, and the routers that it drives.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use ipnet::Ipv4Net;
use pith_controlplane::journal::Record;
use pith_controlplane::network::Change;
use pith_controlplane::policy::Policy;
use pith_controlplane::status::Group;
use pith_controlplane::{Packet, Router, Time};
use pith_dataplane::Cache;
use pith_ipc::{Key, Meter, Update};

use crate::delivery::Failure;
use crate::faults::Cut;
use crate::hosts::Host;
use crate::loops::Watch;
use crate::routing::Routes;
use crate::topology::{End, HostId, RouterId, Topology, mac};
use crate::wire::{Letter, Sent, Weather};

/// A router that asks to be woken this often at one instant is spinning.
const MAX_WAKES_AT_ONCE: u32 = 10_000;

/// Changes what routers say, to break a rule on purpose or to lose chosen packets.
#[derive(Default)]
#[allow(clippy::type_complexity, reason = "a name for each closure would say no more")]
pub struct Tamper {
    /// Replaces each packet that a router sends.
    pub packet: Option<Box<dyn FnMut(&Topology, RouterId, Packet) -> Vec<Packet>>>,
    /// Edits each update on its way to a cache.
    pub update: Option<Box<dyn FnMut(&mut Update)>>,
}

pub(crate) enum Event {
    Wake(RouterId),
    ToRouter(End, Rc<Letter>),
    /// A unicast packet that has crossed the network.
    Routed(RouterId, Packet),
    /// Unicast routing has converged at one router.
    Routes(RouterId),
    /// A host sends the next datagram of a stream.
    Datagram(HostId, Ipv4Addr),
    /// A host repeats its report of a change.
    Report(HostId, Ipv4Addr),
    /// A host answers a query about one group, or about all.
    Answer(HostId, Option<Ipv4Addr>),
}

/// A running router.
pub(crate) struct Node {
    pub router: Router,
    pub cache: Cache,
    pub routes: Routes,
    pub meters: BTreeMap<Meter, u64>,
    pub journal: BTreeMap<Vec<u8>, Vec<u8>>,
    /// While the control plane is dead, the packets that wait for its successor.
    pub unread: Option<Vec<Packet>>,
    pub wake: Option<Time>,
    spins: u32,
}

/// A running network.
pub struct Sim {
    /// The wiring. A change to a router's settings takes effect when it next starts or reloads.
    pub topology: Topology,
    /// How the wires treat control packets.
    pub weather: Weather,
    /// Deliberate damage.
    pub tamper: Tamper,
    /// Every packet that routers send, if this is set.
    pub log: Option<Vec<Sent>>,
    /// Prints each packet and fault.
    pub verbose: bool,
    /// Whether a random scenario kills and reloads control planes.
    pub(crate) restarts: bool,
    pub(crate) now: Time,
    pub(crate) rng: Rng,
    pub(crate) nodes: Vec<Option<Node>>,
    pub(crate) policies: Vec<Policy>,
    pub(crate) hosts: Vec<Host>,
    pub(crate) streams: BTreeSet<(HostId, Ipv4Addr)>,
    pub(crate) cuts: BTreeMap<End, Cut>,
    /// The routes that each router will have once unicast routing has converged.
    pub(crate) converged: Vec<Routes>,
    pub(crate) watch: Watch,
    pub(crate) failure: Option<Failure>,
    queue: BTreeMap<(Time, u64), Event>,
    pub(crate) sequence: u64,
}

impl Sim {
    /// Starts every router at time zero.
    pub fn new(topology: Topology, seed: u64) -> Self {
        let routers = topology.settings.len();
        let mut sim = Self {
            weather: Weather::default(),
            tamper: Tamper::default(),
            log: None,
            verbose: false,
            restarts: false,
            now: Time::ZERO,
            rng: Rng::with_seed(seed),
            nodes: (0..routers).map(|_| None).collect(),
            policies: vec![Policy::default(); routers],
            hosts: vec![Host::default(); topology.hosts.len()],
            streams: BTreeSet::new(),
            cuts: BTreeMap::new(),
            converged: vec![Routes::new(); routers],
            watch: Watch::default(),
            failure: None,
            queue: BTreeMap::new(),
            sequence: 0,
            topology,
        };
        (0..routers).for_each(|router| sim.boot(router));
        sim.reroute(Duration::ZERO);
        sim
    }

    /// The time since the start.
    pub fn elapsed(&self) -> Duration {
        self.now - Time::ZERO
    }

    /// A router's protocol state, while it runs.
    pub fn router(&self, router: RouterId) -> Option<&Router> {
        self.nodes[router].as_ref().map(|node| &node.router)
    }

    /// The entries in a router's forwarding cache.
    pub fn entries(&self, router: RouterId) -> usize {
        self.nodes[router].as_ref().map_or(0, |node| node.cache.entries())
    }

    /// One of a router's counters.
    pub fn counter(&self, router: RouterId, name: &str) -> Option<u64> {
        self.router(router)?
            .counters()
            .into_iter()
            .find(|(other, _)| *other == name)
            .map(|(_, value)| value)
    }

    /// Runs for a while, or until an invariant breaks.
    pub fn run(&mut self, span: Duration) -> Result<(), Failure> {
        let until = self.now + span;
        while self.failure.is_none()
            && let Some(next) = self.queue.first_entry().filter(|next| next.key().0 <= until)
        {
            let ((at, _), event) = next.remove_entry();
            self.now = at;
            self.dispatch(event);
        }
        if self.failure.is_none() {
            self.now = until;
            self.check_loop_ages();
        }
        self.failure.clone().map_or(Ok(()), Err)
    }

    pub(crate) fn schedule(&mut self, at: Time, event: Event) {
        self.sequence += 1;
        self.queue.insert((at.max(self.now), self.sequence), event);
    }

    pub(crate) fn fail(&mut self, what: String) {
        self.failure.get_or_insert(Failure { at: self.now - Time::ZERO, what });
    }

    pub(crate) fn narrate(&self, what: impl FnOnce() -> String) {
        if self.verbose {
            println!("{:10.4} {}", self.elapsed().as_secs_f64(), what());
        }
    }

    /// Tells where every router stands.
    pub(crate) fn narrate_state(&self) {
        for (id, router) in (0..self.nodes.len()).filter_map(|id| Some((id, self.router(id)?))) {
            let designated = router.interfaces().into_iter().filter(|interface| interface.is_dr);
            let designated = Vec::from_iter(designated.map(|interface| interface.name));
            self.narrate(|| format!("state r{id} is DR on {designated:?}"));
            for Group {
                group,
                source,
                state,
                core,
                parent_address,
                children,
                pruned,
                members,
                pim,
                ..
            } in router.groups()
            {
                self.narrate(|| {
                    format!("state r{id} {group} {source:?} {state} core {core:?} parent {parent_address:?} children {children:?} pruned {pruned:?} members {members:?} {pim:?}")
                });
            }
        }
    }

    fn dispatch(&mut self, event: Event) {
        match event {
            Event::Wake(router) => {
                let now = self.now;
                if self.nodes[router]
                    .as_mut()
                    .is_some_and(|node| node.wake.take_if(|at| *at <= now).is_some())
                {
                    self.drive(router, |_, _| {});
                }
            }
            Event::ToRouter(end, letter) => self.arrive(end, &letter),
            Event::Routed(router, packet) => self.deliver(router, packet),
            Event::Routes(router) => self.install_routes(router),
            Event::Datagram(host, group) => self.continue_stream(host, group),
            Event::Report(host, group) => self.report(host, group),
            Event::Answer(host, group) => self.answer(host, group),
        }
    }

    pub(crate) fn boot(&mut self, id: RouterId) {
        let router = self.new_router(id, Vec::new());
        let settings = &self.topology.settings[id];
        let cache = Cache::new(settings.interfaces.len(), settings.capacity(), self.rng.u64(..));
        let (routes, meters, journal, unread, wake, spins) = Default::default();
        self.nodes[id] = Some(Node { router, cache, routes, meters, journal, unread, wake, spins });
        self.introduce_kernel(id, Vec::new());
    }

    pub(crate) fn deliver(&mut self, id: RouterId, packet: Packet) {
        match self.nodes[id].as_mut().and_then(|node| node.unread.as_mut()) {
            Some(unread) => unread.push(packet),
            None => self.drive(id, |router, now| router.handle_packet(now, packet)),
        }
    }

    /// Gives a router an input, and carries out all that it then asks for, as the daemon would.
    pub(crate) fn drive(&mut self, id: RouterId, input: impl FnOnce(&mut Router, Time)) {
        let now = self.now;
        let Some(node) = self.nodes[id].as_mut().filter(|node| node.unread.is_none()) else {
            return;
        };
        input(&mut node.router, now);
        node.router.handle_timeout(now);
        while let Some(meter) = node.router.poll_meter() {
            node.router.handle_meter(now, meter, node.meters.get(&meter).copied().unwrap_or(0));
        }
        while let Some(neighbor) = node.router.poll_resolve() {
            node.router.handle_changes(now, [Change::Mac(neighbor, Some(mac(neighbor.address)))]);
        }
        while let Some(Record { key, value }) = node.router.poll_record() {
            match value {
                Some(value) => node.journal.insert(key, value),
                None => node.journal.remove(&key),
            };
        }
        let (mut changed, mut refused) = (BTreeSet::new(), None);
        while let Some(mut update) = node.router.poll_update() {
            self.tamper.update.iter_mut().for_each(|tamper| tamper(&mut update));
            let ports = self.topology.settings[id].interfaces.len();
            if update.check(ports).is_err() || node.cache.apply(&update).is_err() {
                refused = Some(format!("r{id}'s cache refused {update:?}"));
            }
            changed.insert(if let Update::Entry(Key::Flow { group, .. }, _) = update {
                group
            } else {
                Ipv4Net::default()
            });
            if self.verbose {
                println!("{:10.4} r{id} cache {update:?}", (now - Time::ZERO).as_secs_f64());
            }
        }
        let packets: Vec<Packet> = std::iter::from_fn(|| node.router.poll_transmit(now)).collect();
        let wake = node
            .router
            .poll_timeout()
            .filter(|at| *at != Time::NEVER && node.wake.is_none_or(|set| *at < set));
        node.wake = wake.or(node.wake);
        node.spins = if node.wake.is_some_and(|at| at <= now) { node.spins + 1 } else { 0 };
        if let Some(what) =
            refused.or((node.spins > MAX_WAKES_AT_ONCE).then(|| format!("r{id} never sleeps")))
        {
            self.fail(what);
        }
        if let Some(at) = wake {
            self.schedule(at, Event::Wake(id));
        }
        for packet in packets {
            self.transmit(id, packet);
        }
        if !changed.is_empty() {
            self.look_for_loops(id, &changed);
        }
    }
}
