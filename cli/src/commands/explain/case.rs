//! The evidence about one group: the control plane's facts, and what the workers have seen.

use std::net::Ipv4Addr;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use pith_controlplane::daemon::{self, QueryError};
use pith_controlplane::status::explain::{Facts, MAX_ROWS};
use pith_controlplane::status::{Interface, Member};
use pith_ipc::activity;
use pith_ipc::counters::Counter;
use pith_ipc::session::{Client, SessionError};
use pith_ipc::trace::{self, Filter, Outcome, Record, Tracer};
use serde::Serialize;

use crate::planes;

/// The watch ends once this many datagrams are forwarded and every member has had some, so that a
/// busy group leaves the offload only briefly.
const SAMPLE: u64 = 100;
/// Older drops say nothing about the present.
pub const RECENT: Duration = Duration::from_mins(1);
/// What XDP and the kernel drop, whose groups nobody knows.
const UNSORTED: [Counter; 6] = [
    Counter::NoSocket,
    Counter::RxRingFull,
    Counter::RxNoFrame,
    Counter::FrameTooLong,
    Counter::NotAPeer,
    Counter::TxRefused,
];

#[derive(Clone, Debug)]
pub struct Case {
    pub group: Ipv4Addr,
    pub source: Option<Ipv4Addr>,
    /// Absent without a control plane.
    pub facts: Option<Facts>,
    /// Absent without a data plane.
    pub traffic: Option<Traffic>,
}

#[derive(Clone, Debug, Default)]
pub struct Traffic {
    /// For how many seconds the group was watched.
    pub watched: f64,
    /// For how many seconds the control plane has been away or hung.
    pub unattended: Option<f64>,
    /// What was forwarded meanwhile.
    pub flows: Vec<Flow>,
    /// The group's recent drops, latest first.
    pub drops: Vec<Dropped>,
    /// What ports lost meanwhile before any worker saw it.
    pub unsorted: Vec<(String, Counter, u64)>,
    /// The ports that have no sockets, and why.
    pub problems: Vec<(String, String)>,
    /// Where the named source would arrive, and what the workers would do with it there.
    pub rehearsal: Option<(String, String)>,
}

/// Datagrams of one source that went one way.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Flow {
    pub source: Ipv4Addr,
    pub from: String,
    /// Links, named as in the cache's entries.
    pub to: Vec<String>,
    pub packets: u64,
}

#[derive(Clone, Debug, Serialize)]
pub struct Dropped {
    pub source: Ipv4Addr,
    pub interface: String,
    pub reason: Counter,
    pub packets: u64,
    /// Their mean length, with the Ethernet header.
    pub length: u64,
    /// Seconds since the last.
    pub age: f64,
}

impl Case {
    pub fn gather(
        run_dir: &Path,
        group: Ipv4Addr,
        source: Option<Ipv4Addr>,
        watch: Duration,
    ) -> Result<Self> {
        let mut case = Self { group, source, facts: None, traffic: None };
        if !case.is_routable() {
            return Ok(case);
        }
        let client = match planes::dataplane(run_dir) {
            Err(error) if matches!(error.downcast_ref(), Some(SessionError::NotRunning(_))) => None,
            other => Some(other?),
        };
        let is_unattended =
            client.as_ref().and_then(|it| planes::absence(&it.description)).is_some();
        let ask = || match (!is_unattended).then(|| daemon::explain(run_dir, group, source)) {
            None | Some(Err(QueryError::NotRunning(_))) => Ok(None),
            Some(answer) => answer.map(Some),
        };
        case.facts = ask()?;
        let Some(client) = client else {
            let dir = run_dir.display();
            ensure!(case.facts.is_some(), "no router is running in {dir}: `pith run` starts one");
            return Ok(case);
        };
        let traffic = case.watch(&client, watch)?;
        case.facts = ask()?;
        case.traffic = Some(Traffic { rehearsal: case.rehearse(&client), ..traffic });
        Ok(case)
    }

    fn watch(&self, client: &Client, limit: Duration) -> Result<Traffic> {
        let (start, mut traffic) = (Instant::now(), Traffic::default());
        let before: Vec<_> = unsorted(client).collect();
        if !limit.is_zero() {
            let source = self.source.map(Into::into).unwrap_or_default();
            let (group, any) = (self.group.into(), Filter::default());
            let filter = Filter { group, source, count: u64::MAX, snap: 0, ..any };
            let mut tracer = Tracer::glance(&client.shared, filter)?;
            while let Some(left) = limit.checked_sub(start.elapsed())
                && !self.has_seen_enough(&traffic)
            {
                tracer.wait(left)?.inspect(|record| traffic.note(client, record));
            }
            traffic.watched = start.elapsed().as_secs_f64();
        }
        let drops = activity::drops(&client.shared.region).into_iter().filter(|it| {
            it.group == self.group
                && self.source.is_none_or(|one| one == it.source)
                && it.age < RECENT
        });
        let drops = drops.filter_map(|it| {
            Some(Dropped {
                source: it.source,
                interface: planes::name(&client.description, it.port)?.into(),
                reason: it.reason,
                packets: it.packets,
                length: it.bytes / it.packets.max(1),
                age: it.age.as_secs_f64(),
            })
        });
        traffic.drops = drops.take(MAX_ROWS).collect();
        for ((name, counter, now), (.., then)) in unsorted(client).zip(before) {
            traffic.unsorted.extend((now > then).then(|| (name.into(), counter, now - then)));
        }
        let ports = planes::ports(&client.description);
        let problems = ports.filter_map(|(_, it)| Some((it.name.clone(), it.problem.clone()?)));
        let unattended = planes::absence(&client.description);
        Ok(Traffic { problems: problems.collect(), unattended, ..traffic })
    }

    fn has_seen_enough(&self, traffic: &Traffic) -> bool {
        let is_served = |member: &Member| traffic.flows.iter().any(|it| member.wants(it.source));
        let mut members = self.facts.iter().flat_map(|facts| &facts.members);
        traffic.flows.iter().map(|flow| flow.packets).sum::<u64>() >= SAMPLE
            && (self.source.is_some() || members.all(is_served))
    }

    fn rehearse(&self, client: &Client) -> Option<(String, String)> {
        let arrival = self.arrival()?;
        let (port, _) = planes::ports(&client.description).find(|(_, it)| it.name == arrival)?;
        let record = trace::rehearse(&client.shared, port, self.source?, self.group).ok()?;
        Some((arrival.into(), planes::fate(&client.description, &record)))
    }

    /// Whether routers forward the group at all (RFC 5771, 4).
    pub fn is_routable(&self) -> bool {
        self.group.octets()[..3] != [224, 0, 0]
    }

    /// The traffic in question, in words.
    pub fn subject(&self) -> String {
        let from = self.source.map(|source| format!(" from {source}"));
        format!("{}{}", self.group, from.unwrap_or_default())
    }

    /// The interface on which the traffic should arrive, as far as that is known.
    pub fn arrival(&self) -> Option<&str> {
        let facts = self.facts.as_ref()?;
        let way = facts.to_source.as_ref();
        let attached = way.filter(|way| way.next_hop == Some(way.to));
        // A source's own state follows the group's.
        let mut parents = facts.states.iter().rev().filter_map(|state| state.parent.as_deref());
        let routed = || way?.interface.as_deref();
        attached.and_then(|_| routed()).or_else(|| parents.find(|it| self.has(it))).or_else(routed)
    }

    pub fn interface(&self, name: &str) -> Option<&Interface> {
        self.facts.as_ref()?.interfaces.iter().find(|interface| interface.name == name)
    }

    fn has(&self, name: &str) -> bool {
        self.interface(name).is_some()
    }

    pub fn flows(&self) -> &[Flow] {
        self.traffic.as_ref().map_or(&[], |traffic| &traffic.flows)
    }

    pub fn drops(&self) -> &[Dropped] {
        self.traffic.as_ref().map_or(&[], |traffic| &traffic.drops)
    }
}

impl Traffic {
    fn note(&mut self, client: &Client, record: &Record) {
        let sent = record.copies.iter().filter(|copy| copy.dropped.is_none());
        let to: Vec<_> = sent.map(|copy| planes::link(&client.description, copy)).collect();
        let from = planes::name(&client.description, record.port).unwrap_or_default();
        if record.outcome != Outcome::Forwarded || to.is_empty() {
            return;
        }
        let is_same = |it: &&mut Flow| it.source == record.source && it.from == from && it.to == to;
        let has_room = self.flows.len() < MAX_ROWS;
        match self.flows.iter_mut().find(is_same) {
            Some(flow) => flow.packets += 1,
            None if !has_room => {}
            None => {
                self.flows.push(Flow { source: record.source, from: from.into(), to, packets: 1 })
            }
        }
    }
}

fn unsorted(client: &Client) -> impl Iterator<Item = (&str, Counter, u64)> {
    planes::ports(&client.description).flat_map(|(id, port)| {
        UNSORTED.map(|counter| (&*port.name, counter, client.shared.region.total(id, counter)))
    })
}

/// The interface of a link. A device's name never has a colon.
pub fn interface_of(link: &str) -> &str {
    link.split(':').next().unwrap_or(link)
}
