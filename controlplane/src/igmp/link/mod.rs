//! IGMP on one port that is up: messages in, changes of membership and queries out.
//!
//! A link exists only while its port is usable. Dropping it drops every member and timer.

mod members;
mod records;

use std::net::Ipv4Addr;

use pith_ipc::PortId;
use serde::{Deserialize, Serialize};

use super::designation::Designation;
use super::listeners::{self, Listeners};
use super::membership::{Doubt, Membership};
use super::peers::Peers;
use super::querier::{Querier, Variables};
use super::refusals::{Refusal, Refusals};
use super::table::Table;
use super::wire::{HEARTBEAT, Message, Query, Record, RecordKind};
use super::{Counter, Event, Filter, Output, Rules, Subject, Version};
use crate::network::Device;
use crate::{Packet, Protocol, Time, Timers};

#[derive(Debug)]
pub struct Link {
    pub port: PortId,
    pub device: Device,
    pub rules: Rules,
    pub listeners: Listeners,
    /// Present on a logical subnet.
    pub peers: Option<Peers>,
    pub querier: Querier,
    pub designation: Designation,
    pub table: Table,
    pub refusals: Refusals,
    /// The cache entries that the port's routers and senders account for.
    pub taken: usize,
    /// When each group's specific queries are next repeated.
    repeats: Timers<Ipv4Addr>,
}

/// The outcome of a link's two elections.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roles {
    /// The address under which we stood.
    pub address: Ipv4Addr,
    /// The querier and its variables, unless it is this router.
    pub other: Option<(Ipv4Addr, Variables)>,
    pub designated: bool,
}

impl Roles {
    pub fn querier(self) -> Ipv4Addr {
        self.other.map_or(self.address, |(address, _)| address)
    }
}

impl Link {
    pub fn new(now: Time, port: PortId, device: &Device, rules: &Rules) -> Self {
        let (querier, designation) = elections(now, device, rules);
        Self {
            port,
            device: device.clone(),
            rules: rules.clone(),
            listeners: Listeners::new(),
            peers: rules.max_hosts.map(|_| Peers::new(port)),
            querier,
            designation,
            table: Table::default(),
            refusals: Refusals::default(),
            taken: 0,
            repeats: Timers::default(),
        }
    }

    /// Announces all that the link holds.
    pub fn announce(&self, out: &mut Output) {
        out.events.push_back(Event::Querier(self.port));
        out.events.extend(self.groups().map(|group| Event::Membership(self.port, group)));
        let hosts = self.peers.iter().flat_map(|peers| peers.iter());
        out.events.extend(hosts.map(|(host, group, _)| Event::Peer(host, group)));
        out.changed.mark(Subject::Roles(self.port));
    }

    /// Announces the end of it all.
    pub fn close(self, out: &mut Output) {
        self.announce(out);
        self.table.groups().keys().for_each(|group| out.census.remove(*group));
        for (host, group) in self.memberships() {
            out.changed.mark(Subject::Membership { port: self.port, host, group });
        }
    }

    /// Follows a change of the device. The members stay, but a new identity stands for election.
    pub fn set_device(&mut self, now: Time, device: &Device) {
        let old = std::mem::replace(&mut self.device, device.clone());
        if (old.ifindex, old.address()) != (device.ifindex, device.address()) {
            self.stand(now);
        }
    }

    /// Begins both elections again.
    pub fn stand(&mut self, now: Time) {
        (self.querier, self.designation) = elections(now, &self.device, &self.rules);
    }

    pub fn name(&self) -> &str {
        &self.rules.name
    }

    pub fn roles(&self) -> Roles {
        let (address, other) = (self.querier.own_address(), self.querier.other());
        Roles { address, other, designated: self.designation.is_designated() }
    }

    /// The oldest version that a group's hosts or our own queries use.
    pub fn compatibility(&self, now: Time, group: Ipv4Addr) -> Version {
        let reported = self.table.get(group);
        reported.map_or(self.rules.version, |membership| {
            membership.version(now).min(self.rules.version)
        })
    }

    pub fn deadline(&self) -> Time {
        let others = self.table.next().map(|(deadline, _)| deadline).into_iter();
        let elections = self.querier.deadline().min(self.designation.deadline());
        let hosts = self.peers.as_ref().and_then(Peers::next).map(|(deadline, _)| deadline);
        others.chain(hosts).chain(self.repeats.next()).fold(elections, Time::min)
    }

    pub fn handle_timeout(&mut self, now: Time, out: &mut Output) {
        if self.designation.handle_timeout(now) {
            // Version 1 cannot name a group.
            let version = self.rules.version.max(Version::V2);
            self.send(Query { version, suppress: true, ..self.querier.query(HEARTBEAT) }, out);
        }
        if let Some(query) = self.querier.handle_timeout(now) {
            self.send(query, out);
        }
        let grace = self.querier.grace();
        while let Some((_, group)) = self.table.next().filter(|(deadline, _)| *deadline <= now) {
            self.update(group, out, |membership| membership.expire(now, grace));
        }
        while let Some(peers) = &mut self.peers
            && let Some((_, which)) = peers.next().filter(|(deadline, _)| *deadline <= now)
        {
            peers.update(which, out, |membership| membership.expire(now, grace));
        }
        while let Some(group) = self.repeats.pop_due(now) {
            self.ask(now, group, out);
        }
    }

    pub fn handle_message(
        &mut self,
        now: Time,
        from: Ipv4Addr,
        message: Message,
        out: &mut Output,
    ) {
        let checked = self.check_sender(from);
        let plain = |kind, group| vec![Record { kind, group, sources: Vec::new() }];
        let (counter, version, records) = match message {
            Message::Query(query) => {
                return match checked {
                    Ok(()) => self.handle_query(now, from, query, out),
                    Err(reason) => out.counters.count(reason),
                };
            }
            Message::V1Report(group) => {
                (Counter::V1Reports, Version::V1, plain(RecordKind::IsExclude, group))
            }
            Message::V2Report(group) => {
                (Counter::V2Reports, Version::V2, plain(RecordKind::IsExclude, group))
            }
            Message::Leave(group) => {
                (Counter::Leaves, Version::V2, plain(RecordKind::ToInclude, group))
            }
            Message::V3Report(records) => (Counter::V3Reports, Version::V3, records),
        };
        out.counters.count(checked.err().unwrap_or(counter));
        for record in records {
            let group = record.group;
            let outcome = checked.and_then(|()| {
                let outcome = self.handle_record(now, from, version, record, out);
                outcome.inspect_err(|reason| out.counters.count(*reason))
            });
            if let Err(reason) = outcome {
                self.refusals.note(Refusal { group, host: from, reason, at: now });
            }
        }
    }

    /// Whether a sender can be on the link.
    fn check_sender(&self, from: Ipv4Addr) -> Result<(), Counter> {
        // 9.2. A port without an address has no subnet to hold a sender against.
        let plausible = from.is_unspecified() || self.device.addresses.is_empty();
        // On a logical subnet, the address says which peer is to get the copies.
        if !self.device.is_on_link(from) && (!plausible || self.peers.is_some()) {
            log::warn!("IGMP: {from} is not on the subnets of {}", self.name());
            return Err(Counter::OffLinkSource);
        }
        Ok(())
    }

    fn handle_query(&mut self, now: Time, from: Ipv4Addr, query: Query, out: &mut Output) {
        if !query.is_general() && !query.group.is_multicast() {
            return out.counters.count(Counter::InvalidGroup);
        }
        out.counters.count(Counter::Queries);
        if query.group == HEARTBEAT {
            return self.designation.handle_heartbeat(now, from);
        }
        listeners::answers(&self.listeners, &query, self.device.mtu)
            .iter()
            .for_each(|it| self.emit(it, out));
        if query.version != self.rules.version && query.is_general() {
            let reason = if query.version < self.rules.version {
                "queries in an older version, to which hosts fall back: that ends SSM and source filters"
            } else {
                "queries in a newer version"
            };
            log::warn!("IGMP: {from} on {} {reason}", self.name());
            out.counters.count(Counter::QuerierVersionMismatch);
        }
        // A switch that only ever asks about single groups would leave the hosts with no querier.
        if query.is_general() || !self.rules.is_hosts_only(&self.device) {
            self.querier.handle_query(now, from, &query);
        }
        if !query.is_general() && !query.suppress {
            // 6.6.1. Hosts that were given longer than we would give them are waited for.
            let interval = query.max_response.max(self.querier.last_member_interval());
            let deadline = now + interval * self.querier.last_member_count().into();
            let doubt = Doubt { group: query.sources.is_empty(), sources: query.sources };
            self.table.update(query.group, |membership| membership.lower(&doubt, deadline, 0));
        }
    }

    /// Changes a membership, and announces it if that changes what is forwarded.
    fn update<T>(
        &mut self,
        group: Ipv4Addr,
        out: &mut Output,
        change: impl FnOnce(&mut Membership) -> T,
    ) -> T {
        let (filter, before) = (self.filter(group), self.table.gist(group));
        let result = self.table.update(group, change);
        let after = self.table.gist(group);
        if after == before {
            return result;
        }
        out.changed.mark(Subject::Membership { port: self.port, host: None, group });
        if self.filter(group) != filter {
            out.events.push_back(Event::Membership(self.port, group));
        }
        if before.is_none() {
            out.census.add(group);
        } else if after.is_none() {
            out.census.remove(group);
            self.repeats.cancel(group);
        }
        result
    }

    /// The same for the link's own membership, or for that of one host on a logical subnet.
    pub fn update_of(
        &mut self,
        (host, group): (Option<Ipv4Addr>, Ipv4Addr),
        out: &mut Output,
        change: impl FnOnce(&mut Membership),
    ) {
        match (host, &mut self.peers) {
            (None, _) => self.update(group, out, change),
            (Some(host), Some(peers)) => peers.update((host, group), out, change),
            (Some(_), None) => {}
        }
    }

    fn send(&self, query: Query, out: &mut Output) {
        self.emit(&Message::Query(query), out);
        out.counters.count(Counter::QueriesSent);
    }

    fn emit(&self, message: &Message, out: &mut Output) {
        let (from, to) = (self.querier.own_address(), message.destination());
        out.packets.push_back(Packet::on_link(
            Protocol::Igmp,
            self.port,
            from,
            to,
            message.encode(),
        ));
    }
}

fn elections(now: Time, device: &Device, rules: &Rules) -> (Querier, Designation) {
    let address = device.address().unwrap_or(Ipv4Addr::UNSPECIFIED);
    let querier = Querier::new(now, address, rules.version, &rules.settings);
    let designation = Designation::new(now, &querier, rules.is_hosts_only(device));
    (querier, designation)
}
