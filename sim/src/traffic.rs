//! Datagrams that the routers notice. PIM builds state from the workers' signals and meters, so its
//! sources must really send.
//!
//! A datagram crosses the whole network in an instant, and its signals follow.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::Ipv4Addr;
use std::time::Duration;

use pith_ipc::Signal;

use crate::sim::{Event, Sim};
use crate::topology::{HostId, SegmentId};

const STREAM_INTERVAL: Duration = Duration::from_secs(15);

impl Sim {
    /// Has a host send one datagram, and returns the copies that routers put on each segment.
    pub fn send(&mut self, host: HostId, group: Ipv4Addr) -> BTreeMap<SegmentId, u32> {
        let (origin, source) = self.topology.hosts[host];
        let (mut copies, mut signals) = (BTreeMap::new(), BTreeSet::new());
        let mut arrivals = VecDeque::from_iter(self.heard_on(origin, source));
        // A datagram that goes round meets nothing new after so many arrivals.
        for _ in 0..16 * self.topology.ports.iter().flatten().count() {
            let Some(arrival) = arrivals.pop_front() else { break };
            let (router, step) = (arrival.router(), self.step(arrival, (source, group)));
            step.segments.into_iter().for_each(|segment| *copies.entry(segment).or_default() += 1);
            arrivals.extend(step.arrivals);
            signals.extend(step.signal.map(|arrival| (router, Signal { source, group, arrival })));
            if let (Some(node), Some(meter)) = (&mut self.nodes[router], step.meter) {
                *node.meters.entry(meter).or_default() += 1;
            }
        }
        for (router, signal) in signals {
            self.narrate(|| format!("r{router} {signal:?}"));
            self.drive(router, |router, now| router.handle_signal(now, signal));
        }
        copies
    }

    /// Has a host send to a group every 15 seconds, until [`Self::stop_streams`].
    pub fn stream(&mut self, host: HostId, group: Ipv4Addr) {
        if self.streams.insert((host, group)) {
            let first = self.now + STREAM_INTERVAL.mul_f64(self.rng.f64());
            self.schedule(first, Event::Datagram(host, group));
        }
    }

    /// Silences every host.
    pub fn stop_streams(&mut self) {
        self.streams.clear();
    }

    pub(crate) fn continue_stream(&mut self, host: HostId, group: Ipv4Addr) {
        if self.streams.contains(&(host, group)) {
            self.send(host, group);
            self.schedule(self.now + STREAM_INTERVAL, Event::Datagram(host, group));
        }
    }
}
