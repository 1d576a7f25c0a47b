//! The router side of IGMPv3 (RFC 3376), with hosts and queriers of versions 1 and 2 and the rules
//! for source-specific groups (RFC 4607).
//!
//! Each usable port has a `link`, which holds two elections (`querier`, `designation`) and a `table`
//! with a `membership` per group. Every router tracks members alike. A report takes one path:
//! [`Igmp::handle_packet`] decodes it, the link admits each record, the membership applies its row
//! of the RFC's tables, and an [`Event::Membership`] follows if the group's [`Filter`] changed.

mod designation;
mod filter;
mod link;
mod listeners;
mod membership;
mod peers;
mod querier;
mod settings;
mod table;
#[cfg(test)]
mod tests;
pub mod wire;

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Display;
use std::net::Ipv4Addr;

pub use filter::Filter;
use link::Link;
pub use listeners::Listeners;
use pith_ipc::PortId;
pub use settings::{Interface, Settings, StaticJoin, Version};

use crate::network::{self, Device, Neighbor};
use crate::{Packet, Tally, Time, Timers, status};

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

/// What IGMP counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::EnumIter, strum::IntoStaticStr)]
#[strum(prefix = "igmp_", serialize_all = "snake_case")]
pub enum Counter {
    /// Queries sent.
    QueriesSent,
    /// Queries received.
    Queries,
    /// Version 1 reports received.
    V1Reports,
    /// Version 2 reports received.
    V2Reports,
    /// Version 3 reports received.
    V3Reports,
    /// Version 2 leaves received.
    Leaves,
    /// General queries in another version than the port's. They take part in the election.
    QuerierVersionMismatch,
    /// Messages dropped because IGMP is not running where they arrived.
    PortDown,
    /// Messages dropped because they are cut short.
    Truncated,
    /// Messages dropped for their checksum.
    BadChecksum,
    /// Messages dropped for their type.
    UnknownType,
    /// Messages dropped because the sender is on none of the port's subnets.
    OffLinkSource,
    /// Records and queries ignored because their group is not a multicast address.
    InvalidGroup,
    /// Records with sources that are not unicast addresses. Their other sources apply.
    InvalidSource,
    /// Records ignored because 224.0.0.0/24 is never routed.
    LinkLocalGroup,
    /// Any-source joins and leaves ignored in the source-specific range.
    SsmWithoutSource,
    /// Leaves and blocks ignored because an older host could not object to them.
    OlderHostPresent,
    /// Joins refused because the port holds all the groups that it may.
    GroupLimit,
    /// Records of which some sources found no room.
    SourceLimit,
}

/// All that the links produce.
#[derive(Debug, Default)]
struct Output {
    packets: VecDeque<Packet>,
    events: VecDeque<Event>,
    counters: Tally<Counter>,
}

impl Output {
    /// Announces all that comes or goes with a link.
    fn announce(&mut self, port: PortId, link: &Link) {
        self.events.push_back(Event::Querier(port));
        self.events.extend(link.groups().map(|group| Event::Membership(port, group)));
        let hosts = link.peers.iter().flat_map(|peers| peers.iter());
        self.events.extend(hosts.map(|(host, group, _)| Event::Peer(host, group)));
    }

    /// Counts what an operator should hear of, and logs it ever more rarely.
    fn warn(&mut self, counter: Counter, sender: Ipv4Addr, what: impl Display) {
        self.counters.count(counter);
        let count = self.counters.get(counter);
        if count.is_power_of_two() {
            log::warn!("IGMP: {sender} {what} ({} is now {count})", <&str>::from(counter));
        }
    }
}

/// IGMP on all of a router's ports.
#[derive(Debug)]
pub struct Igmp {
    settings: Settings,
    max_groups: usize,
    /// The interfaces that are not configured as being without multicast.
    interfaces: BTreeMap<PortId, crate::settings::Interface>,
    links: BTreeMap<PortId, Link>,
    /// The earliest deadline of each link.
    timers: Timers<PortId>,
    out: Output,
}

impl Igmp {
    /// Every port is stopped until [`Self::set_device`] gives it a device.
    pub fn new(settings: &crate::settings::Settings) -> Self {
        let interfaces = (0..).map(PortId).zip(&settings.interfaces);
        let interfaces = interfaces.filter(|(_, interface)| interface.multicast);
        Self {
            settings: settings.igmp,
            max_groups: settings.max_groups,
            interfaces: interfaces.map(|(port, interface)| (port, interface.clone())).collect(),
            links: BTreeMap::new(),
            timers: Timers::default(),
            out: Output::default(),
        }
    }

    /// Runs IGMP on a port while its device is up and can multicast, with or without an address.
    pub fn set_device(&mut self, now: Time, port: PortId, device: Option<&Device>) {
        let Some(interface) = self.interfaces.get(&port) else { return };
        let Some(device) = device.filter(|device| device.up && device.multicast) else {
            self.timers.cancel(port);
            if let Some(link) = self.links.remove(&port) {
                self.out.announce(port, &link);
            }
            return;
        };
        self.links.entry(port).or_insert_with(|| {
            let link = Link::new(now, port, device, interface, self.settings, self.max_groups);
            self.out.announce(port, &link);
            link
        });
        self.drive(now, port, |link, _| link.set_device(now, device));
    }

    /// Takes a received IGMP packet.
    pub fn handle_packet(&mut self, now: Time, packet: &Packet) {
        let Some(port) = packet.port.filter(|port| self.links.contains_key(port)) else {
            return self.out.counters.count(Counter::PortDown);
        };
        match wire::Message::decode(&packet.payload) {
            Ok(message) => self.drive(now, port, |link, out| {
                link.handle_message(now, packet.source, message, out);
            }),
            Err(error) => self.out.counters.count(match error {
                wire::Error::Truncated(_) => Counter::Truncated,
                wire::Error::Checksum => Counter::BadChecksum,
                wire::Error::UnknownType(_) => Counter::UnknownType,
            }),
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
        let role = |link: &Link| (link.querier.elected(), link.designation.is_designated());
        let before = role(link);
        input(link, &mut self.out);
        link.handle_timeout(now, &mut self.out);
        if role(link).1 != before.1 {
            let news = if before.1 {
                "leaves its hosts to a lower address"
            } else {
                "serves its hosts again"
            };
            let name = self.interfaces.get(&port).map_or("", |interface| &interface.name);
            log::info!("IGMP: {name} {news}");
        }
        if role(link) != before {
            self.out.events.push_back(Event::Querier(port));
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
        let Some(link) = self.links.get_mut(&port) else { return };
        let old = std::mem::replace(&mut link.listeners, listeners.clone());
        let changed =
            old.keys().chain(listeners.keys()).filter(|it| old.get(it) != listeners.get(it));
        self.out.events.extend(changed.map(|group| Event::Membership(port, *group)));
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

    /// The memberships of the port called `name`, in the order of their groups.
    pub fn members(&self, now: Time, port: PortId, name: &str) -> Vec<status::Member> {
        let Some(link) = self.links.get(&port) else { return Vec::new() };
        let mut members = link.members(now, name);
        members.sort_by_key(|member| member.group);
        members
    }
}
