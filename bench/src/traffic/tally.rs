//! The account of everything that a receiver saw.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::net::Ipv4Addr;

use anyhow::Result;
use hdrhistogram::Histogram;
use serde::Serialize;

use super::flow::Flow;
use super::frames::HEADERS;
use super::{Addresses, Counts, Stamp};

/// Senders choose the keys, so the flows are bounded.
const MAX_FLOWS: usize = 1 << 22;
const HOUR_NS: u64 = 3_600_000_000_000;

/// Sorts datagrams to a range of groups into flows, and counts them.
#[derive(Debug)]
pub struct Tally {
    groups: Addresses,
    /// By group, source and run.
    flows: HashMap<(Ipv4Addr, Ipv4Addr, u16), Flow>,
    latency: Histogram<u64>,
    /// The first and latest arrival of data, and the frame bytes after the first.
    span: Option<(u64, u64)>,
    bytes: u64,
    foreign: u64,
    early: u64,
}

/// The totals of a [`Tally`].
#[derive(Clone, Debug, Serialize)]
pub struct Summary {
    /// The sums over all flows.
    #[serde(flatten)]
    pub counts: Counts,
    /// The flows that were seen.
    pub flows: usize,
    /// The groups of which nothing arrived, and whose loss is therefore unknown.
    pub silent_groups: u32,
    /// Datagrams that carry no stamp, or belong to a flow beyond the four millionth.
    pub foreign: u64,
    /// The time from the first arrival to the last.
    pub seconds: f64,
    /// Distinct datagrams a second.
    pub packets_per_second: f64,
    /// Their Ethernet frames' bits a second.
    pub bits_per_second: f64,
    /// The one-way delay.
    pub latency_us: Option<Latency>,
    /// Datagrams that arrived before they were sent, which shows that the clocks differ.
    pub early: u64,
}

impl Summary {
    /// Whether every group was heard, and every flow is known to be whole, in order and single.
    pub fn is_flawless(&self) -> bool {
        let perfect = Counts { received: self.counts.received, ..Counts::default() };
        self.silent_groups == 0 && self.counts == perfect
    }
}

/// Percentiles of delay, in microseconds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[allow(missing_docs)]
pub struct Latency {
    pub min: f64,
    pub p50: f64,
    pub p99: f64,
    pub p99_9: f64,
    pub max: f64,
}

impl fmt::Display for Latency {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { min, p50, p99, p99_9, max } = self;
        write!(out, "min {min:.1}, p50 {p50:.1}, p99 {p99:.1}, p99.9 {p99_9:.1}, max {max:.1}")
    }
}

/// The account of one flow.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct FlowSummary {
    /// Its destination.
    pub group: Ipv4Addr,
    /// Its sender.
    pub source: Ipv4Addr,
    /// The run of the generator.
    pub run: u16,
    /// What became of it.
    #[serde(flatten)]
    pub counts: Counts,
}

impl Tally {
    /// An empty account.
    pub fn new(groups: Addresses) -> Result<Self> {
        let latency = Histogram::new_with_max(HOUR_NS, 3)?;
        let flows = HashMap::new();
        Ok(Self { groups, flows, latency, span: None, bytes: 0, foreign: 0, early: 0 })
    }

    /// Counts a UDP payload that arrived at the [`wall_clock`](super::wall_clock) time `now`.
    /// Other groups' datagrams are ignored.
    pub fn record(&mut self, source: Ipv4Addr, group: Ipv4Addr, payload: &[u8], now: u64) {
        if !self.groups.contains(group) {
            return;
        }
        let key = |stamp: &Stamp| (group, source, stamp.run);
        let has_room =
            |stamp: &Stamp| self.flows.len() < MAX_FLOWS || self.flows.contains_key(&key(stamp));
        let Some(stamp) = Stamp::decode(payload).filter(has_room) else {
            self.foreign += 1;
            return;
        };
        if !self.flows.entry(key(&stamp)).or_default().record(&stamp) {
            return;
        }
        match now.checked_sub(stamp.sent) {
            Some(delay) => self.latency.saturating_record(delay),
            None => self.early += 1,
        }
        match &mut self.span {
            Some((_, last)) => {
                *last = now.max(*last);
                self.bytes += (HEADERS + payload.len()) as u64;
            }
            None => self.span = Some((now, now)),
        }
    }

    /// When new data last arrived.
    pub fn last_arrival(&self) -> Option<u64> {
        self.span.map(|(_, last)| last)
    }

    /// The sums over all flows.
    pub fn counts(&self) -> Counts {
        let mut counts = Counts::default();
        self.flows.values().for_each(|flow| counts += flow.counts());
        counts
    }

    /// The totals so far.
    pub fn summary(&self) -> Summary {
        let counts = self.counts();
        let heard: HashSet<_> = self.flows.keys().map(|(group, ..)| group).collect();
        let seconds = self.span.map_or(0.0, |(first, last)| (last - first) as f64 / 1e9);
        let rate = |amount: u64| if seconds > 0.0 { amount as f64 / seconds } else { 0.0 };
        let [min, p50, p99, p99_9, max] = [0.0, 0.5, 0.99, 0.999, 1.0]
            .map(|quantile| self.latency.value_at_quantile(quantile) as f64 / 1e3);
        Summary {
            counts,
            flows: self.flows.len(),
            silent_groups: self.groups.count() - heard.len() as u32,
            foreign: self.foreign,
            seconds,
            packets_per_second: rate(counts.received.saturating_sub(1)),
            bits_per_second: rate(self.bytes * 8),
            latency_us: (!self.latency.is_empty()).then_some(Latency { min, p50, p99, p99_9, max }),
            early: self.early,
        }
    }

    /// Each flow, by group and then source.
    pub fn flows(&self) -> Vec<FlowSummary> {
        let mut flows = Vec::with_capacity(self.flows.len());
        for (&(group, source, run), flow) in &self.flows {
            flows.push(FlowSummary { group, source, run, counts: flow.counts() });
        }
        flows.sort_by_key(|flow| (flow.group, flow.source, flow.run));
        flows
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SOURCE: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
    const GROUP: Ipv4Addr = Ipv4Addr::new(239, 0, 0, 1);

    fn tally() -> Tally {
        Tally::new(Addresses::groups(GROUP, 3).unwrap()).unwrap()
    }

    fn payload(run: u16, sequence: u64, sent: u64) -> [u8; Stamp::LEN] {
        Stamp { end: false, run, sequence, remaining: None, sent }.encode()
    }

    #[test]
    fn rate_and_latency_come_from_the_times_of_arrival() {
        let mut tally = tally();
        for sequence in 0..1000 {
            let now = (sequence + 1000) * 1_000_000;
            let delay = if sequence % 50 == 0 { 2000 } else { 1000 };
            tally.record(SOURCE, GROUP, &payload(1, sequence, now - delay), now);
        }
        let summary = tally.summary();
        assert_eq!(summary.packets_per_second.round(), 1000.0);
        assert_eq!(summary.bits_per_second.round(), 64.0 * 8.0 * 1000.0);
        let expected = Latency { min: 1.0, p50: 1.0, p99: 2.0, p99_9: 2.0, max: 2.0 };
        assert_eq!(summary.latency_us, Some(expected));
    }

    #[test]
    fn sources_and_runs_are_flows_of_their_own() {
        let mut tally = tally();
        tally.record(SOURCE, GROUP, &payload(1, 0, 0), 1);
        tally.record(SOURCE, GROUP, &payload(2, 0, 0), 1);
        tally.record(Ipv4Addr::new(10, 0, 0, 2), GROUP, &payload(1, 0, 0), 1);
        let summary = tally.summary();
        assert_eq!((summary.flows, summary.counts.duplicates, summary.silent_groups), (3, 0, 2));
    }

    #[test]
    fn strangers_and_wrong_clocks_are_counted_apart() {
        let mut tally = tally();
        tally.record(SOURCE, GROUP, b"hello", 5);
        tally.record(SOURCE, Ipv4Addr::new(239, 0, 0, 4), &payload(1, 0, 0), 5);
        tally.record(SOURCE, GROUP, &payload(1, 0, 9), 5);
        let summary = tally.summary();
        assert_eq!((summary.foreign, summary.early, summary.counts.received), (1, 1, 1));
        assert_eq!(summary.latency_us, None);
    }
}
