//! Where a worker accounts for packets: the counters, the drops by flow, the samples of each group,
//! and the record of a packet that is being traced.
//!
//! Every drop goes through here, so that none can be counted in one of those and missing in another.

use std::net::Ipv4Addr;
use std::time::Duration;

use pith_ipc::PortId;
use pith_ipc::activity::Recorder;
use pith_ipc::counters::{Counter, Counters};
use pith_ipc::trace::Feed;

use super::sampler::Sampler;
use super::tracing::Tracing;
use crate::frames::{Frame, Frames};
use crate::packet::{self, Flow};

#[derive(Debug)]
pub struct Ledger {
    pub counters: Counters,
    pub tracing: Tracing,
    pub recorder: Recorder,
    sampler: Sampler,
}

impl Ledger {
    pub fn new(worker: usize, counters: Counters, recorder: Recorder, feed: Feed) -> Self {
        Self { counters, tracing: Tracing::new(worker, feed), recorder, sampler: Sampler::new() }
    }

    #[inline]
    pub fn count(&self, port: PortId, counter: Counter, amount: usize) {
        self.counters.add(port, counter, amount as u64);
    }

    /// Counts packets and their bytes as received.
    #[inline]
    pub fn arrived(&self, port: PortId, (packets, bytes): (usize, usize)) {
        self.count(port, Counter::RxPackets, packets);
        self.count(port, Counter::RxBytes, bytes);
    }

    /// Accounts for the loss of some packets and bytes of one flow.
    pub fn lose(&mut self, port: PortId, reason: Counter, flow: Flow, amount: (usize, usize)) {
        self.count(port, reason, amount.0);
        self.recorder.dropped(flow, port, reason, (amount.0 as u64, amount.1 as u64));
        if let Some(copy) = self.tracing.copy() {
            copy.dropped = Some(reason);
        }
    }

    /// The same for one frame.
    pub fn lose_frame(&mut self, port: PortId, reason: Counter, frame: &[u8]) {
        self.lose(port, reason, packet::flow(frame), (1, frame.len()));
    }

    /// The same for the packets in `frames`, which the caller still has to free.
    #[cold]
    pub fn lose_all(&mut self, port: PortId, why: Counter, frames: &[Frame], memory: &mut Frames) {
        let mut run: Option<(Flow, (usize, usize))> = None;
        for chain in Frame::chains(frames) {
            let flow = packet::flow(memory.packet(chain[0]));
            if let Some((other, amount)) = run.take_if(|(other, _)| *other != flow) {
                self.lose(port, why, other, amount);
            }
            let (_, (packets, bytes)) = run.get_or_insert((flow, (0, 0)));
            (*packets, *bytes) = (*packets + 1, *bytes + Frame::measure(chain).1);
        }
        if let Some((flow, amount)) = run {
            self.lose(port, why, flow, amount);
        }
    }

    /// Notes that `count` datagrams have arrived. `describe` gives the group and length of any one.
    #[inline]
    pub fn sample(
        &mut self,
        port: PortId,
        count: usize,
        describe: impl Fn(usize) -> (Ipv4Addr, u32),
    ) {
        self.sampler.pass(count, |place, weight| {
            let (group, length) = describe(place);
            self.recorder.sampled(group, port, weight as u64, weight as u64 * u64::from(length));
        });
    }

    pub fn tick(&mut self, busy: Duration) {
        self.recorder.tick(busy);
        self.sampler.tick();
    }
}
