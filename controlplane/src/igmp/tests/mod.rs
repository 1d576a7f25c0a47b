//! A router with one port, in virtual time.

mod captures;
mod designation;
mod election;
mod hosts;
mod limits;
mod memory;
mod random;
mod reload;
mod tables;
mod vectors;

use std::net::Ipv4Addr;
use std::time::Duration;

use pith_ipc::Allowed;

use super::wire::RecordKind::{self, *};
use super::wire::{HEARTBEAT, Message, Query, Record};
use super::{Counter, Event, Filter, Igmp, StaticJoin, Version};
use crate::fixtures::{self, PORT, at, device, lan, seconds};
use crate::policy::{Policy, PortPolicy};
use crate::settings::Settings;
use crate::{Packet, Protocol, Time};

const GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 1, 1);
const OTHER_GROUP: Ipv4Addr = Ipv4Addr::new(239, 2, 2, 2);
const ANY: Ipv4Addr = Ipv4Addr::UNSPECIFIED;
const LOWER: Ipv4Addr = lan(1);
const US: Ipv4Addr = lan(5);
const HIGHER: Ipv4Addr = lan(9);
const HOST: Ipv4Addr = lan(100);

fn sources(numbers: &[u8]) -> Vec<Ipv4Addr> {
    numbers.iter().map(|last| Ipv4Addr::new(192, 0, 2, *last)).collect()
}

fn numbers(sources: &[Ipv4Addr]) -> Vec<u8> {
    sources.iter().map(|source| source.octets()[3]).collect()
}

fn report(kind: RecordKind, group: Ipv4Addr, sources: Vec<Ipv4Addr>) -> Message {
    Message::V3Report(vec![Record { kind, group, sources }])
}

fn general(version: Version) -> Query {
    Query::new(version, ANY, Duration::from_secs(10))
}

struct Router {
    igmp: Igmp,
    settings: Settings,
    policy: Policy,
    address: Ipv4Addr,
    now: Time,
    sent: Vec<(Time, Query)>,
    events: Vec<Event>,
    /// Each announced change of the filter of [`GROUP`], such as `100 in[1, 2]`.
    changes: Vec<String>,
}

impl Router {
    fn new() -> Self {
        Self::with(|_| {})
    }

    fn with(configure: impl FnOnce(&mut Settings)) -> Self {
        let mut settings = fixtures::settings();
        configure(&mut settings);
        let (now, sent, events, changes) = Default::default();
        let (igmp, policy) =
            (Igmp::new(&settings), Policy { ports: vec![PortPolicy::OPEN], ..Policy::default() });
        let mut router = Self { igmp, settings, policy, address: ANY, now, sent, events, changes };
        router.set_device(Some(device(US)));
        router
    }

    fn set_device(&mut self, device: Option<crate::network::Device>) {
        self.address = device.as_ref().and_then(|device| device.address()).unwrap_or(ANY);
        self.igmp.set_device(self.now, PORT, device.as_ref());
        self.drain();
    }

    fn reload(&mut self, edit: impl FnOnce(&mut Settings, &mut PortPolicy)) -> &mut Self {
        edit(&mut self.settings, &mut self.policy.ports[0]);
        self.igmp.reconfigure(self.now, &self.settings, &self.policy);
        self.drain();
        self
    }

    fn join(&mut self, group: Ipv4Addr) -> &mut Self {
        self.hear(HOST, report(ToExclude, group, Vec::new()))
    }

    fn groups(&self) -> Vec<Ipv4Addr> {
        self.igmp.groups(PORT).collect()
    }

    fn drain(&mut self) {
        while let Some(packet) = self.igmp.poll_transmit() {
            let Ok(Message::Query(query)) = Message::decode(&packet.payload) else { panic!() };
            let to = if [ANY, HEARTBEAT].contains(&query.group) {
                Ipv4Addr::new(224, 0, 0, 1)
            } else {
                query.group
            };
            assert_eq!((packet.destination, packet.ttl), (to, 1));
            self.sent.push((self.now, query));
        }
        while let Some(event) = self.igmp.poll_event() {
            self.events.push(event);
            if event == Event::Membership(PORT, GROUP) {
                let filter = match self.igmp.filter(PORT, GROUP) {
                    Some(Filter::Include(sources)) => format!("in{:?}", numbers(&sources)),
                    Some(Filter::Exclude(sources)) => format!("ex{:?}", numbers(&sources)),
                    None => "none".into(),
                };
                self.changes.push(format!("{} {filter}", seconds(self.now)));
            }
        }
    }

    fn run_until(&mut self, end: Time) -> &mut Self {
        while let Some(deadline) = self.igmp.poll_timeout().filter(|next| *next <= end) {
            assert!(deadline > self.now, "a timer is stuck");
            self.now = deadline;
            self.igmp.handle_timeout(deadline);
            self.drain();
        }
        self.now = end;
        self
    }

    fn at(&mut self, seconds: f64) -> &mut Self {
        self.run_until(at(seconds))
    }

    fn receive(&mut self, packet: &Packet) -> &mut Self {
        self.igmp.handle_packet(self.now, packet);
        self.drain();
        self
    }

    fn hear(&mut self, from: Ipv4Addr, message: Message) -> &mut Self {
        let to = message.destination();
        self.receive(&Packet::on_link(Protocol::Igmp, PORT, from, to, message.encode()))
    }

    fn query(&mut self, from: Ipv4Addr, query: Query) -> &mut Self {
        self.hear(from, Message::Query(query))
    }

    fn record(&mut self, kind: RecordKind, numbers: &[u8]) -> &mut Self {
        self.hear(HOST, report(kind, GROUP, sources(numbers)))
    }

    /// All that happens to the filter of [`GROUP`], if nobody says any more.
    fn history(&mut self) -> String {
        self.at(2000.0).changes.join("; ")
    }

    fn general_queries(&self) -> Vec<f64> {
        let general = self.sent.iter().filter(|(_, query)| query.is_general());
        general.map(|(time, _)| seconds(*time)).collect()
    }

    /// The specific queries sent, such as `101 S[1, 2]` for one with the S flag.
    fn specific_queries(&self) -> String {
        let specific = self.sent.iter().filter(|(_, query)| !query.is_general());
        let describe = |(time, query): &(Time, Query)| {
            let flag = if query.suppress { "S" } else { "" };
            format!("{} {flag}{:?}", seconds(*time), numbers(&query.sources))
        };
        specific.map(describe).collect::<Vec<_>>().join("; ")
    }

    fn count(&self, counter: Counter) -> u64 {
        self.igmp.counters().get(counter)
    }
}
