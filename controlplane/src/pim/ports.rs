//! The ports that are up: Hellos, neighbours and the DR (RFC 7761, 4.3).

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;
use pith_ipc::PortId;

use super::settings::holdtime;
use super::wire::{FOREVER, Hello, Message, PruneDelay};
use super::{Context, Counter, Event, Pim, Timer};
use crate::Time;
use crate::lis::Circuit;
use crate::network::Neighbor;
use crate::settings::{Interface, Routing};

const MAX_NEIGHBORS: usize = 1024;
/// The most secondary addresses that we send, or keep of a neighbour.
const MAX_SECONDARIES: usize = 64;
/// `Default_Hello_Holdtime`, for a Hello that states none.
const DEFAULT_HOLDTIME: u16 = 105;
/// What holds on a link where some router states no delays.
const DEFAULT_DELAY: PruneDelay = PruneDelay {
    propagation_delay: Duration::from_millis(500),
    override_interval: Duration::from_millis(2500),
};

#[derive(Debug)]
pub struct Port {
    /// Ours, if PIM is spoken here. Without one the port has only hosts.
    pub address: Option<Ipv4Addr>,
    pub mtu: usize,
    /// Present on a logical subnet.
    pub circuit: Option<Circuit>,
    /// What we say.
    pub hello: Hello,
    /// Some neighbour may not know us, and would ignore any other message.
    pub owes_hello: bool,
    /// We act for its hosts: as DR or, where there is no election, as IGMP querier.
    pub designated: bool,
    pub neighbors: BTreeMap<Ipv4Addr, Heard>,
}

/// A neighbour's last Hello.
#[derive(Debug)]
pub struct Heard {
    pub at: Time,
    pub hello: Hello,
}

impl Port {
    fn hellos(&self) -> impl Iterator<Item = (Ipv4Addr, &Hello)> + Clone {
        let others = self.neighbors.iter().map(|(address, heard)| (*address, &heard.hello));
        others.chain(self.address.map(|address| (address, &self.hello)))
    }

    /// DR(I). Priorities count only if every router states one.
    pub fn dr(&self) -> Option<Ipv4Addr> {
        let by_priority = self.hellos().all(|(_, hello)| hello.dr_priority.is_some());
        let claims =
            self.hellos().map(|(it, hello)| (hello.dr_priority.filter(|_| by_priority), it));
        claims.max().map(|(_, address)| address)
    }

    /// NBR(I, A). Of two that list an address, the one that spoke last has it (4.3.4).
    pub fn primary_of(&self, address: Ipv4Addr) -> Option<Ipv4Addr> {
        if self.neighbors.contains_key(&address) {
            return Some(address);
        }
        let listing =
            self.neighbors.iter().filter(|(_, it)| it.hello.secondaries.contains(&address));
        listing.max_by_key(|(_, heard)| heard.at).map(|(primary, _)| *primary)
    }

    /// Whether a router other than the sender and the addressee may hear a message.
    pub fn is_shared(&self) -> bool {
        self.neighbors.len() > 1
    }

    /// Effective_Propagation_Delay(I) and Effective_Override_Interval(I).
    pub fn prune_delay(&self) -> PruneDelay {
        let longest = |one: Option<PruneDelay>, other: Option<PruneDelay>| {
            Some(PruneDelay {
                propagation_delay: one?.propagation_delay.max(other?.propagation_delay),
                override_interval: one?.override_interval.max(other?.override_interval),
            })
        };
        let delays = self.hellos().map(|(_, hello)| hello.prune_delay);
        delays.reduce(longest).flatten().unwrap_or(DEFAULT_DELAY)
    }
}

/// When what is held for `holdtime` seconds expires.
pub fn expiry(now: Time, holdtime: u16) -> Time {
    if holdtime == FOREVER { Time::NEVER } else { now + Duration::from_secs(holdtime.into()) }
}

impl Pim {
    /// Follows a change, if there is one, in the device behind a port of the PIM side.
    pub fn set_port(&mut self, cx: Context, id: PortId, interface: &Interface) {
        let device = cx.network.device(id).filter(|device| device.up);
        let speaks = interface.protocol == Routing::Pim;
        let address = device.and_then(|device| device.address()).filter(|_| speaks);
        if self.ports.get(&id).is_some_and(|old| device.is_none() || old.address != address) {
            self.close_port(cx, id, device.is_some());
        }
        let Some(device) = device else { return };
        let (timers, is_new) = (self.timers, !self.ports.contains_key(&id));
        let port = self.ports.entry(id).or_insert_with(|| Port {
            address,
            mtu: 0,
            circuit: interface.lis.as_ref().map(|subnet| subnet.circuit),
            hello: Hello {
                holdtime: Some(holdtime(timers.hello_period)),
                prune_delay: Some(PruneDelay {
                    propagation_delay: timers.propagation_delay,
                    override_interval: timers.override_interval,
                }),
                tracking: interface.lis.is_some(),
                dr_priority: Some(interface.dr_priority),
                generation_id: Some(self.rng.u32(..)),
                secondaries: Vec::new(),
            },
            owes_hello: true,
            designated: false,
            neighbors: BTreeMap::new(),
        });
        let secondaries = device.addresses.iter().skip(1).take(MAX_SECONDARIES);
        let secondaries: Vec<_> = secondaries.map(|address| address.local).collect();
        if address.is_some() && (is_new || secondaries != port.hello.secondaries) {
            self.deadlines.set(Timer::Hello(id), cx.now);
        }
        (port.mtu, port.hello.secondaries) = (device.mtu as usize, secondaries);
        self.elect(id);
    }

    /// Forgets a port's routers and all that they asked.
    pub(super) fn close_port(&mut self, cx: Context, id: PortId, say_goodbye: bool) {
        if let Some(port) = self.ports.get_mut(&id).filter(|_| say_goodbye) {
            port.hello.holdtime = Some(0);
            self.send_hello(id);
        }
        let Some(port) = self.ports.remove(&id) else { return };
        for address in port.neighbors.into_keys() {
            self.deadlines.cancel(Timer::Neighbor(Neighbor { port: id, address }));
        }
        self.deadlines.cancel(Timer::Hello(id));
        self.deadlines.cancel(Timer::TriggeredHello(id));
        for channel in self.tib.on_port(id) {
            if let Some(state) = self.tib.edit(channel) {
                state.forget_leaves(id, None);
                let interface = state.on_mut(id);
                (interface.join, interface.prune, interface.assert) = (None, None, None);
            }
        }
        self.events.push_back(Event::Designated(id));
        self.handle_routes(cx, Ipv4Net::default());
    }

    /// Says whether we are a port's IGMP querier, which decides where there is no election.
    pub fn set_querier(&mut self, id: PortId, querier: bool) {
        if self.ports.get(&id).is_some_and(|port| port.address.is_none()) {
            self.set_designated(id, querier);
        }
    }

    fn elect(&mut self, id: PortId) {
        if let Some(address) = self.address(id) {
            self.set_designated(id, self.dr(id) == Some(address));
            if self.circuit(id).is_some() {
                // Who serves the hosts depends on who the DR is.
                self.tib.mark_dirty(self.tib.on_port(id));
            }
        }
    }

    fn set_designated(&mut self, id: PortId, designated: bool) {
        if let Some(port) = self.ports.get_mut(&id).filter(|port| port.designated != designated) {
            port.designated = designated;
            self.events.push_back(Event::Designated(id));
            self.tib.mark_dirty(self.tib.on_port(id));
        }
    }

    /// Whether we act for a port's members and senders.
    pub fn is_designated(&self, port: PortId) -> bool {
        self.ports.get(&port).is_some_and(|port| port.designated)
    }

    /// A port's designated router, where one is elected.
    pub fn dr(&self, port: PortId) -> Option<Ipv4Addr> {
        self.ports.get(&port)?.dr()
    }

    /// The ports on which PIM runs now.
    pub fn ports(&self) -> Vec<PortId> {
        self.ports.keys().copied().filter(|port| self.address(*port).is_some()).collect()
    }

    /// Whether any PIM router is in reach.
    pub fn has_neighbors(&self) -> bool {
        self.ports.values().any(|port| !port.neighbors.is_empty())
    }

    /// Our address on a port that speaks PIM.
    pub(super) fn address(&self, port: PortId) -> Option<Ipv4Addr> {
        self.ports.get(&port)?.address
    }

    pub(super) fn send_hello(&mut self, id: PortId) {
        let Some(port) = self.ports.get_mut(&id) else { return };
        port.owes_hello = false;
        let hello = Message::Hello(port.hello.clone());
        self.deadlines.cancel(Timer::TriggeredHello(id));
        self.multicast(id, &hello);
    }

    pub(super) fn handle_hello(&mut self, cx: Context, from: Neighbor, mut hello: Hello) {
        let holdtime = hello.holdtime.unwrap_or(DEFAULT_HOLDTIME);
        if holdtime == 0 {
            return self.lose_neighbor(cx, from);
        }
        let Some(port) = self.ports.get_mut(&from.port) else { return };
        if port.neighbors.len() >= MAX_NEIGHBORS && !port.neighbors.contains_key(&from.address) {
            return self.counters.count(Counter::TooManyNeighbors);
        }
        hello.secondaries.truncate(MAX_SECONDARIES);
        let old = port.neighbors.insert(from.address, Heard { at: cx.now, hello: hello.clone() });
        let old = old.map(|heard| heard.hello);
        self.deadlines.set(Timer::Neighbor(from), expiry(cx.now, holdtime));
        if old.as_ref().is_none_or(|old| old.generation_id != hello.generation_id) {
            port.owes_hello = true;
            // The delay spreads the answers of many routers, so a lone one need not wait.
            let spread = if port.is_shared() { self.rng.f64() } else { 0.0 };
            let due = cx.now + self.timers.triggered_hello_delay.mul_f64(spread);
            self.deadlines.set_earlier(Timer::TriggeredHello(from.port), due);
            self.events.push_back(Event::Greeting(from));
            self.bootstrap.iter_mut().for_each(|bootstrap| bootstrap.greet(from));
            if old.is_some() {
                self.counters.count(Counter::NeighborRestarts);
                self.forget_state_of(cx.now, from);
            }
        }
        if old.as_ref().is_none_or(|old| old.secondaries != hello.secondaries) {
            self.handle_routes(cx, Ipv4Net::default());
        }
        if old.is_none_or(|old| old.dr_priority != hello.dr_priority) {
            self.elect(from.port);
        }
    }

    /// Gives up a neighbour that has expired or left, or that BFD has found dead.
    pub fn lose_neighbor(&mut self, cx: Context, neighbor: Neighbor) {
        let port = self.ports.get_mut(&neighbor.port);
        if port.and_then(|port| port.neighbors.remove(&neighbor.address)).is_some() {
            self.counters.count(Counter::NeighborsLost);
            self.deadlines.cancel(Timer::Neighbor(neighbor));
            self.forget_state_of(cx.now, neighbor);
            self.handle_routes(cx, Ipv4Net::default());
            self.elect(neighbor.port);
        }
    }

    /// The neighbour no longer knows the Asserts that it won, or what we have joined.
    fn forget_state_of(&mut self, now: Time, neighbor: Neighbor) {
        let soon = self.override_time(now, neighbor.port);
        for channel in self.tib.on_port(neighbor.port) {
            let Some(state) = self.tib.edit(channel) else { continue };
            let interface = state.on_mut(neighbor.port);
            if interface.lost_to().is_some_and(|winner| winner.address.0 == neighbor.address) {
                interface.forget_loss();
            }
            state.forget_leaves(neighbor.port, Some(neighbor.address));
            state.hasten_join(neighbor, soon);
        }
    }

    /// When to override a prune on a port: after `t_override`, unless nobody else could.
    pub(super) fn override_time(&mut self, now: Time, port: PortId) -> Time {
        let shared = self.ports.get(&port).filter(|port| port.is_shared());
        let most = shared.map_or(Duration::ZERO, |port| port.prune_delay().override_interval);
        now + most.mul_f64(self.rng.f64())
    }
}
