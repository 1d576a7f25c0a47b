//! IGMP on one port that is up: messages in, changes of membership and queries out.
//!
//! A link exists only while its port is usable. Dropping it drops every member and timer.

mod members;

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use pith_ipc::PortId;

use super::designation::Designation;
use super::listeners::{self, Listeners};
use super::membership::{Doubt, Membership, Question};
use super::peers::Peers;
use super::querier::Querier;
use super::table::Table;
use super::wire::{HEARTBEAT, Message, Query, Record, RecordKind};
use super::{Counter, Event, Filter, Output, Settings, Version};
use crate::network::Device;
use crate::reader::is_unicast;
use crate::settings::{Interface, Routing};
use crate::{Packet, Protocol, Time, Timers};

/// Each source can take a cache entry, so a port's sources get only this fraction of the cache,
const SOURCES_DIVISOR: usize = 4;
/// but at least this many.
const MIN_SOURCES: usize = 16;

#[derive(Debug)]
pub struct Link {
    port: PortId,
    device: Device,
    settings: Settings,
    max_groups: usize,
    version: Version,
    protocol: Routing,
    fast_leave: bool,
    static_joins: BTreeMap<Ipv4Addr, Filter>,
    pub listeners: Listeners,
    /// Present on a logical subnet.
    pub peers: Option<Peers>,
    pub querier: Querier,
    pub designation: Designation,
    table: Table,
    /// When each group's specific queries are next repeated.
    repeats: Timers<Ipv4Addr>,
}

impl Link {
    pub fn new(
        now: Time,
        port: PortId,
        device: &Device,
        interface: &Interface,
        settings: Settings,
        max_groups: usize,
    ) -> Self {
        let mut static_joins = BTreeMap::new();
        for join in &interface.igmp.static_joins {
            let earlier = static_joins.remove(&join.group).into_iter();
            let filter = earlier.fold(Filter::joining(join.sources.clone()), Filter::union);
            static_joins.insert(join.group, filter);
        }
        let querier = Querier::new(now, source_address(device), interface.igmp.version, &settings);
        // CBT elects no DR on a logical subnet, so its hosts are served as on a port of their own.
        let protocol = match interface.protocol {
            Routing::Cbt if interface.lis.is_some() => Routing::None,
            protocol => protocol,
        };
        Self {
            port,
            device: device.clone(),
            settings,
            max_groups,
            version: interface.igmp.version,
            protocol,
            fast_leave: interface.igmp.fast_leave,
            static_joins,
            listeners: Listeners::new(),
            peers: interface.lis.is_some().then(|| Peers::new(port)),
            designation: Designation::new(now, &querier, is_hosts_only(protocol, device)),
            querier,
            table: Table::default(),
            repeats: Timers::default(),
        }
    }

    /// Follows a change of the device. The members stay, but a new identity stands for election.
    pub fn set_device(&mut self, now: Time, device: &Device) {
        let identity = |device: &Device| (device.ifindex, source_address(device));
        if identity(device) != identity(&self.device) {
            self.querier = Querier::new(now, source_address(device), self.version, &self.settings);
            let hosts_only = is_hosts_only(self.protocol, device);
            self.designation = Designation::new(now, &self.querier, hosts_only);
        }
        self.device.clone_from(device);
    }

    /// The oldest version that a group's hosts or our own queries use.
    fn compatibility(&self, now: Time, group: Ipv4Addr) -> Version {
        let reported = self.table.groups().get(&group);
        reported.map_or(self.version, |membership| membership.version(now).min(self.version))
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
            let version = self.version.max(Version::V2);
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
        // 9.2. A port without an address has no subnet to hold a sender against.
        let plausible = from.is_unspecified() || self.device.addresses.is_empty();
        // On a logical subnet, the address says which peer is to get the copies.
        let plausible = plausible && self.peers.is_none();
        if !plausible && !self.device.is_on_link(from) {
            return out.warn(Counter::OffLinkSource, from, "is not on the port's subnets");
        }
        let plain = |kind, group| vec![Record { kind, group, sources: Vec::new() }];
        let (counter, version, records) = match message {
            Message::Query(query) => return self.handle_query(now, from, query, out),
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
        out.counters.count(counter);
        for record in records {
            if self.admits(from, version, &record, out) {
                self.handle_record(now, from, version, record, out);
            }
        }
    }

    fn handle_query(&mut self, now: Time, from: Ipv4Addr, query: Query, out: &mut Output) {
        if !query.is_general() && !query.group.is_multicast() {
            return out.counters.count(Counter::InvalidGroup);
        }
        out.counters.count(Counter::Queries);
        if query.group == HEARTBEAT {
            return self.designation.handle_heartbeat(now, from);
        }
        listeners::answers(&self.listeners, &query).iter().for_each(|it| self.emit(it, out));
        if query.version != self.version && query.is_general() {
            let reason = if query.version < self.version {
                "queries in an older version, to which hosts fall back: that ends SSM and source filters"
            } else {
                "queries in a newer version"
            };
            out.warn(Counter::QuerierVersionMismatch, from, reason);
        }
        // A switch that only ever asks about single groups would leave the hosts with no querier.
        if query.is_general() || !is_hosts_only(self.protocol, &self.device) {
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

    /// Whether a record may be acted on. If not, the reason is counted.
    fn admits(&self, from: Ipv4Addr, version: Version, record: &Record, out: &mut Output) -> bool {
        let Record { kind, group, sources } = record;
        let excludes = matches!(kind, RecordKind::IsExclude | RecordKind::ToExclude);
        let groups = self.table.groups();
        if !group.is_multicast() {
            out.counters.count(Counter::InvalidGroup);
        } else if matches!(group.octets(), [224, 0, 0, _]) {
            out.counters.count(Counter::LinkLocalGroup);
        } else if self.settings.ssm_range.contains(group) && (excludes || version < Version::V3) {
            let reason = format_args!("names no source for {group}, which is source-specific");
            out.warn(Counter::SsmWithoutSource, from, reason);
        } else if groups.len() >= self.max_groups && !groups.contains_key(group) {
            if excludes || *kind != RecordKind::Block && !sources.is_empty() {
                out.warn(Counter::GroupLimit, from, format_args!("joins {group} on a full port"));
            }
        } else {
            return true;
        }
        false
    }

    fn handle_record(
        &mut self,
        now: Time,
        from: Ipv4Addr,
        version: Version,
        Record { kind, group, mut sources }: Record,
        out: &mut Output,
    ) {
        // 7.3.2: older hosts cannot speak up for a source, nor the oldest for a group in time.
        match (self.compatibility(now, group), kind) {
            (Version::V1, RecordKind::ToInclude)
            | (Version::V1 | Version::V2, RecordKind::Block) => {
                return out.counters.count(Counter::OlderHostPresent);
            }
            (Version::V1 | Version::V2, RecordKind::ToExclude) => sources.clear(),
            _ => {}
        }
        if sources.extract_if(.., |source| !is_unicast(*source)).count() > 0 {
            out.counters.count(Counter::InvalidSource);
        }
        let named = BTreeSet::from_iter(sources);
        let joins = match kind {
            RecordKind::IsExclude | RecordKind::ToExclude => true,
            RecordKind::Block => false,
            _ => !named.is_empty(),
        };
        let gmi = now + self.querier.membership_interval(version);
        let limit = self.source_limit(group);
        let apply = |membership: &mut Membership| {
            if joins {
                membership.reporter = from;
                membership.note_host(version, gmi);
            }
            membership.apply(kind, &named, gmi, limit)
        };
        let (doubt, fitted) = self.update(group, out, apply);
        if let Some(peers) = &mut self.peers {
            peers.update((from, group), out, |membership| {
                let (given_up, _) = apply(membership);
                membership.lower(&given_up, now, 0);
                membership.expire(now, now);
            });
        }
        if !fitted {
            out.warn(Counter::SourceLimit, from, format_args!("names too many sources of {group}"));
        }
        if doubt != Doubt::default() {
            self.resolve(now, group, doubt, out);
        }
    }

    /// How many sources a group may have, given what the others hold.
    fn source_limit(&self, group: Ipv4Addr) -> usize {
        let own = self.table.groups().get(&group).map_or(0, Membership::source_count);
        let all = (self.max_groups / SOURCES_DIVISOR).max(MIN_SOURCES);
        self.settings.max_sources.min(all.saturating_sub(self.table.source_count() - own))
    }

    /// Finds out whether anyone still wants what one host has given up.
    fn resolve(&mut self, now: Time, group: Ipv4Addr, mut doubt: Doubt, out: &mut Output) {
        if self.fast_leave {
            self.update(group, out, |membership| {
                membership.lower(&doubt, now, 0);
                membership.expire(now, now);
            });
        } else if self.querier.is_querier() {
            if self.version < Version::V3 {
                doubt.sources.clear();
            }
            let lmqt = now + self.querier.last_member_time();
            let count = self.querier.last_member_count();
            if self.table.update(group, |membership| membership.lower(&doubt, lmqt, count)) {
                self.ask(now, group, out);
            }
        }
    }

    /// Sends one round of the specific queries that a group is owed (6.6.3).
    fn ask(&mut self, now: Time, group: Ipv4Addr, out: &mut Output) {
        let lmqt = now + self.querier.last_member_time();
        let questions = self.table.update(group, |membership| membership.take_questions(lmqt));
        if !questions.is_empty() {
            self.repeats.set(group, now + self.querier.last_member_interval());
        }
        for Question { suppress, sources } in questions {
            let query = Query { suppress, ..self.querier.query(group) };
            for sources in sources.chunks(Query::max_sources(self.device.mtu)) {
                self.send(Query { sources: sources.to_vec(), ..query.clone() }, out);
            }
            // Version 2 has no S flag, and stops asking once it has an answer.
            if sources.is_empty() && (self.version == Version::V3 || !suppress) {
                self.send(query, out);
            }
        }
    }

    /// Changes a membership, and announces it if that changes what is forwarded.
    fn update<T>(
        &mut self,
        group: Ipv4Addr,
        out: &mut Output,
        change: impl FnOnce(&mut Membership) -> T,
    ) -> T {
        let before = self.filter(group);
        let result = self.table.update(group, change);
        if self.filter(group) != before {
            out.events.push_back(Event::Membership(self.port, group));
        }
        if !self.table.groups().contains_key(&group) {
            self.repeats.cancel(group);
        }
        result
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

/// Whether no routing protocol runs on a port, which takes an address.
fn is_hosts_only(protocol: Routing, device: &Device) -> bool {
    protocol == Routing::None || device.address().is_none()
}

fn source_address(device: &Device) -> Ipv4Addr {
    device.address().unwrap_or(Ipv4Addr::UNSPECIFIED)
}
