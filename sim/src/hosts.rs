//! IGMPv3 hosts, which report each change twice and answer every query with their whole filter.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use pith_controlplane::igmp::Filter;
use pith_controlplane::igmp::wire::{Message, Record, RecordKind};
use pith_controlplane::{Packet, Protocol};

use crate::sim::{Event, Sim};
use crate::topology::{HostId, SegmentId};
use crate::wire::Letter;

const UNSOLICITED_REPORT_INTERVAL: Duration = Duration::from_secs(1);
const RECORDS_PER_REPORT: usize = 100;

#[derive(Clone, Debug, Default)]
pub(crate) struct Host {
    pub groups: BTreeMap<Ipv4Addr, Filter>,
}

impl Sim {
    /// Has a host join a group for every source.
    pub fn join(&mut self, host: HostId, group: Ipv4Addr) {
        self.set_filter(host, group, Some(Filter::Exclude(Vec::new())));
    }

    /// Has a host leave a group.
    pub fn leave(&mut self, host: HostId, group: Ipv4Addr) {
        self.set_filter(host, group, None);
    }

    /// Sets what a host wants of a group.
    pub fn set_filter(&mut self, host: HostId, group: Ipv4Addr, filter: Option<Filter>) {
        let groups = &mut self.hosts[host].groups;
        let old = match filter.clone() {
            Some(filter) => groups.insert(group, filter),
            None => groups.remove(&group),
        };
        if old != filter {
            self.narrate(|| {
                format!(
                    "== h{host} on s{} wants {filter:?} of {group}",
                    self.topology.host_segment(host)
                )
            });
            self.report(host, group);
            let again = self.now + UNSOLICITED_REPORT_INTERVAL.mul_f64(self.rng.f64());
            self.schedule(again, Event::Report(host, group));
        }
    }

    pub(crate) fn query_hosts(&mut self, segment: SegmentId, packet: &Packet) {
        let Ok(Message::Query(query)) = Message::decode(&packet.payload) else { return };
        for host in self.topology.segments[segment].hosts.clone() {
            let groups = &self.hosts[host].groups;
            let concerned = if query.is_general() {
                !groups.is_empty()
            } else {
                groups.contains_key(&query.group)
            };
            if concerned && self.rng.f64() >= self.weather.loss {
                let at = self.now + query.max_response.mul_f64(self.rng.f64() * 0.9);
                self.schedule(
                    at,
                    Event::Answer(host, Some(query.group).filter(|_| !query.is_general())),
                );
            }
        }
    }

    /// Reports a change in one group.
    pub(crate) fn report(&mut self, host: HostId, group: Ipv4Addr) {
        let record = match self.hosts[host].groups.get(&group).cloned() {
            Some(Filter::Exclude(sources)) => {
                Record { kind: RecordKind::ToExclude, group, sources }
            }
            Some(Filter::Include(sources)) => {
                Record { kind: RecordKind::ToInclude, group, sources }
            }
            None => Record { kind: RecordKind::ToInclude, group, sources: Vec::new() },
        };
        self.send_records(host, &[record]);
    }

    /// Reports the state of one group, or of all.
    pub(crate) fn answer(&mut self, host: HostId, only: Option<Ipv4Addr>) {
        let groups = self.hosts[host]
            .groups
            .iter()
            .filter(|(group, _)| only.is_none_or(|only| only == **group));
        let records = groups.map(|(&group, filter)| match filter.clone() {
            Filter::Exclude(sources) => Record { kind: RecordKind::IsExclude, group, sources },
            Filter::Include(sources) => Record { kind: RecordKind::IsInclude, group, sources },
        });
        self.send_records(host, &records.collect::<Vec<_>>());
    }

    fn send_records(&mut self, host: HostId, records: &[Record]) {
        let (segment, source) = self.topology.hosts[host];
        for part in records.chunks(RECORDS_PER_REPORT) {
            let message = Message::V3Report(part.to_vec());
            let (destination, payload) = (message.destination(), message.encode());
            let packet = Packet {
                protocol: Protocol::Igmp,
                port: None,
                source,
                destination,
                ttl: 1,
                payload,
            };
            self.broadcast(segment, None, Letter::from_host(packet));
        }
    }
}
