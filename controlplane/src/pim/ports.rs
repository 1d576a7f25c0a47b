//! The ports that are up: Hellos, neighbours and the DR (RFC 7761, 4.3).

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;
use pith_ipc::PortId;

use super::audit::Audit;
use super::neighbors::MAX_SECONDARIES;
use super::wire::{FOREVER, Hello, Message, PruneDelay};
use super::{Context, Event, Pim, Subject, Timer};
use crate::Time;
use crate::lis::Circuit;
use crate::network::Neighbor;
use crate::settings::pim::{Timers, holdtime};
use crate::settings::{Interface, Routing};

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
    pub audit: Option<Audit>,
}

/// A neighbour's last Hello.
#[derive(Debug)]
pub struct Heard {
    pub at: Time,
    pub hello: Hello,
    /// The longest that its Join/Prune messages have had.
    pub join_holdtime: Option<u16>,
}

impl Port {
    /// Takes what is configured, and says whether that has changed our Hello.
    pub fn configure(&mut self, timers: Timers, interface: &Interface) -> bool {
        let Timers { hello_period, propagation_delay, override_interval, .. } = timers;
        let hello = Hello {
            holdtime: Some(holdtime(hello_period)),
            prune_delay: Some(PruneDelay { propagation_delay, override_interval }),
            tracking: interface.lis.is_some(),
            dr_priority: Some(interface.dr_priority),
            ..self.hello.clone()
        };
        self.circuit = interface.lis.as_ref().map(|subnet| subnet.circuit);
        std::mem::replace(&mut self.hello, hello) != self.hello
    }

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
        let is_new = !self.ports.contains_key(&id);
        let port = self.ports.entry(id).or_insert_with(|| Port {
            address,
            mtu: 0,
            circuit: None,
            hello: Hello { generation_id: Some(self.rng.u32(..)), ..Hello::default() },
            owes_hello: true,
            designated: false,
            neighbors: BTreeMap::new(),
            audit: None,
        });
        if is_new {
            port.configure(self.timers, interface);
            self.changed.mark(Subject::Port(id));
        }
        let secondaries = device.addresses.iter().skip(1).take(MAX_SECONDARIES);
        let secondaries: Vec<_> = secondaries.map(|address| address.local).collect();
        if address.is_some() && (is_new || secondaries != port.hello.secondaries) {
            self.deadlines.set(Timer::Hello(id), cx.now);
        }
        (port.mtu, port.hello.secondaries) = (device.mtu as usize, secondaries);
        self.elect(id);
    }

    /// Has the neighbours send their joins again, by a new generation ID (4.3.1). On a logical subnet
    /// that would also take us off their circuits.
    pub(crate) fn renew_generation(&mut self, now: Time) {
        for (id, port) in self.ports.iter_mut().filter(|(_, port)| port.circuit.is_none()) {
            port.hello.generation_id = Some(self.rng.u32(..));
            self.changed.mark(Subject::Port(*id));
            if !port.neighbors.is_empty() {
                self.deadlines.set(Timer::Hello(*id), now);
            }
        }
    }

    /// Forgets a port's routers and all that they asked.
    pub(super) fn close_port(&mut self, cx: Context, id: PortId, say_goodbye: bool) {
        if say_goodbye {
            self.say_goodbye(id);
        }
        let Some(port) = self.ports.remove(&id) else { return };
        self.changed.mark(Subject::Port(id));
        for neighbor in port.neighbors.into_keys().map(|address| Neighbor { port: id, address }) {
            self.deadlines.cancel(Timer::Neighbor(neighbor));
            self.changed.mark(Subject::Neighbor(neighbor));
        }
        for timer in [Timer::Hello, Timer::TriggeredHello, Timer::Audit] {
            self.deadlines.cancel(timer(id));
        }
        for channel in self.tib.on_port(id) {
            if let Some(state) = self.tib.edit(channel) {
                state.forget_routers(id);
                state.on_mut(id).assert = None;
            }
        }
        self.events.push_back(Event::Designated(id));
        self.handle_routes(cx, Ipv4Net::default());
    }

    pub(super) fn say_goodbye(&mut self, id: PortId) {
        if let Some(port) = self.ports.get_mut(&id) {
            port.hello.holdtime = Some(0);
            self.send_hello(id);
        }
    }

    /// Says whether we are a port's IGMP querier, which decides where there is no election.
    pub fn set_querier(&mut self, id: PortId, querier: bool) {
        if self.ports.get(&id).is_some_and(|port| port.address.is_none()) {
            self.set_designated(id, querier);
        }
    }

    pub(super) fn elect(&mut self, id: PortId) {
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

    /// When to override a prune on a port: after `t_override`, unless nobody else could.
    pub(super) fn override_time(&mut self, now: Time, port: PortId) -> Time {
        let shared = self.ports.get(&port).filter(|port| port.is_shared());
        let most = shared.map_or(Duration::ZERO, |port| port.prune_delay().override_interval);
        now + most.mul_f64(self.rng.f64())
    }
}
