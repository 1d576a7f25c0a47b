//! The router side of IGMPv3 (RFC 3376), with hosts and queriers of versions 1 and 2 and the rules
//! for source-specific groups (RFC 4607).
//!
//! Each usable port has a `link`, which holds two elections (`querier`, `designation`) and a `table`
//! with a `membership` per group. Every router tracks members alike. A report takes one path:
//! [`Igmp::handle_packet`] decodes it, the link admits each record, the membership applies its row
//! of the RFC's tables, and an [`Event::Membership`] follows if the group's [`Filter`] changed.

mod counter;
mod designation;
mod filter;
mod link;
mod listeners;
mod membership;
mod memory;
mod output;
mod peers;
mod querier;
mod refusals;
mod reload;
mod rules;
mod status;
mod table;
#[cfg(test)]
mod tests;
pub mod wire;

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use pith_ipc::PortId;

pub use self::counter::Counter;
pub use self::filter::Filter;
use self::link::Link;
pub use self::listeners::Listeners;
pub(crate) use self::memory::{Memory, Subject};
use self::output::Output;
use self::rules::Rules;
use crate::network::{self, Device, Neighbor};
use crate::policy::Policy;
pub use crate::settings::igmp::{Interface, Settings, StaticJoin, Version};
use crate::{Packet, Tally, Time, Timers};

/// A change that routing must follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// A group's [`Igmp::filter`] on a port appeared, changed or went.
    Membership(PortId, Ipv4Addr),
    /// The same for one host on a logical subnet, and its [`Igmp::link_filter`].
    Peer(Neighbor, Ipv4Addr),
    /// A port's [`Igmp::querier`] or [`Igmp::is_designated`] changed.
    Querier(PortId),
}

/// IGMP on all of a router's ports.
#[derive(Debug)]
pub struct Igmp {
    /// Of the interfaces that are not configured as being without multicast.
    rules: BTreeMap<PortId, Rules>,
    /// Those that are up and can multicast.
    devices: BTreeMap<PortId, Device>,
    listeners: BTreeMap<PortId, Listeners>,
    /// One for each port that has both rules and a device.
    links: BTreeMap<PortId, Link>,
    /// The earliest deadline of each link.
    timers: Timers<PortId>,
    out: Output,
}

impl Igmp {
    /// Every port is stopped until [`Self::set_device`] gives it a device.
    pub fn new(settings: &crate::settings::Settings) -> Self {
        Self {
            rules: Rules::all(settings, &Policy::default()),
            devices: BTreeMap::new(),
            listeners: BTreeMap::new(),
            links: BTreeMap::new(),
            timers: Timers::default(),
            out: Output::default(),
        }
    }

    /// Runs IGMP on a port while its device is up and can multicast, with or without an address.
    pub fn set_device(&mut self, now: Time, port: PortId, device: Option<&Device>) {
        let Some(device) = device.filter(|device| device.up && device.multicast) else {
            self.devices.remove(&port);
            return self.close(port);
        };
        self.devices.insert(port, device.clone());
        self.open(now, port);
        self.drive(now, port, |link, _| link.set_device(now, device));
    }

    /// Gives a port its link, if it can have one and has none.
    fn open(&mut self, now: Time, port: PortId) {
        if let (Some(rules), Some(device)) = (self.rules.get(&port), self.devices.get(&port)) {
            self.links.entry(port).or_insert_with(|| {
                let mut link = Link::new(now, port, device, rules);
                link.listeners = self.listeners.get(&port).cloned().unwrap_or_default();
                link.announce(&mut self.out);
                link
            });
        }
    }

    fn close(&mut self, port: PortId) {
        self.timers.cancel(port);
        if let Some(link) = self.links.remove(&port) {
            link.close(&mut self.out);
        }
    }

    /// Takes a received IGMP packet.
    pub fn handle_packet(&mut self, now: Time, packet: &Packet) {
        let Some(port) = packet.port.filter(|port| self.links.contains_key(port)) else {
            return self.out.counters.count(Counter::PortDown);
        };
        match wire::Message::decode(&packet.payload) {
            Ok(message) => {
                self.drive(now, port, |link, out| {
                    link.handle_message(now, packet.source, message, out)
                });
            }
            Err(error) => self.out.counters.count(error.into()),
        }
    }

    /// Does all that is due.
    pub fn handle_timeout(&mut self, now: Time) {
        while let Some(port) = self.timers.pop_due(now) {
            self.drive(now, port, |_, _| {});
        }
    }

    /// Gives a link its input, lets it do what is then due, and notes when it next has work.
    fn drive(&mut self, now: Time, port: PortId, input: impl FnOnce(&mut Link, &mut Output)) {
        let Some(link) = self.links.get_mut(&port) else { return };
        let before = link.roles();
        input(link, &mut self.out);
        link.handle_timeout(now, &mut self.out);
        let after = link.roles();
        match (before.designated, after.designated) {
            (true, false) => {
                log::info!("IGMP: {} leaves its hosts to a lower address", link.name())
            }
            (false, true) => log::info!("IGMP: {} serves its hosts again", link.name()),
            _ => {}
        }
        if (after.querier(), after.designated) != (before.querier(), before.designated) {
            self.out.events.push_back(Event::Querier(port));
        }
        if after != before {
            self.out.changed.mark(Subject::Roles(port));
        }
        self.timers.set(port, link.deadline());
    }

    /// When [`Self::handle_timeout`] next has work.
    pub fn poll_timeout(&self) -> Option<Time> {
        self.timers.next()
    }

    /// The next query to send.
    pub fn poll_transmit(&mut self) -> Option<Packet> {
        self.out.packets.pop_front()
    }

    /// The next change.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.out.events.pop_front()
    }

    /// What has been counted.
    pub fn counters(&self) -> &Tally<Counter> {
        &self.out.counters
    }

    /// What the hosts and static joins of a port want of a group, if anything.
    pub fn filter(&self, port: PortId, group: Ipv4Addr) -> Option<Filter> {
        self.links.get(&port)?.filter(group)
    }

    /// The same for a whole port, or for one host on a logical subnet.
    pub fn link_filter(&self, link: network::Link, group: Ipv4Addr) -> Option<Filter> {
        match link.peer {
            Some(host) => self.links.get(&link.port)?.peers.as_ref()?.filter(host, group),
            None => self.filter(link.port, group),
        }
    }

    /// Says what the programs on this machine have joined on a port.
    pub fn set_listeners(&mut self, port: PortId, listeners: &Listeners) {
        self.listeners.insert(port, listeners.clone());
        let Some(link) = self.links.get_mut(&port) else { return };
        let old = std::mem::replace(&mut link.listeners, listeners.clone());
        let changed =
            old.keys().chain(listeners.keys()).filter(|it| old.get(it) != listeners.get(it));
        self.out.events.extend(changed.map(|group| Event::Membership(port, *group)));
    }

    /// Says how much of a port's share of the cache its routers and senders have taken.
    pub(crate) fn set_taken(&mut self, port: PortId, taken: usize) {
        self.links.entry(port).and_modify(|link| link.taken = taken);
    }

    /// The groups that have a filter on a port.
    pub fn groups(&self, port: PortId) -> impl Iterator<Item = Ipv4Addr> {
        self.links.get(&port).into_iter().flat_map(Link::groups)
    }

    /// The querier of a running port.
    pub fn querier(&self, port: PortId) -> Option<Ipv4Addr> {
        self.links.get(&port).map(|link| link.querier.elected())
    }

    /// Whether that is this router.
    pub fn is_querier(&self, port: PortId) -> bool {
        self.links.get(&port).is_some_and(|link| link.querier.is_querier())
    }

    /// Whether this router serves the hosts of a port on which no routing protocol elects a DR.
    /// Of the pith routers there, the one with the lowest address does, whoever the querier is.
    pub fn is_designated(&self, port: PortId) -> bool {
        self.links.get(&port).is_some_and(|link| link.designation.is_designated())
    }
}
