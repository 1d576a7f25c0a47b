//! The path of a batch of frames from one queue: check and rewrite, look up, replicate.
//!
//! Each stage takes the whole batch, so its loop stays tight and its cache misses overlap. The last
//! works on runs: neighbours with the same verdict, reached once. Order is kept throughout.

use pith_ipc::trace::Outcome;
use pith_ipc::{Mac, PortId};

use super::Worker;
use super::tracing::may_match;
use crate::cache::{Ingress, RuleId, Side};
use crate::frames::Frame;
use crate::packet::{self, envelope};
use crate::rings::Rings;
use crate::settings::MAX_BATCH;

/// The frames checked between two rounds of prefetching, whose misses that work then hides.
const PART: usize = 16;

/// The working space for one batch.
#[derive(Debug)]
pub struct Batch {
    /// The frames as received, and then those of them that are to be forwarded.
    pub frames: [Frame; MAX_BATCH],
    addresses: [u64; MAX_BATCH],
    homes: [u32; MAX_BATCH],
    rules: [RuleId; MAX_BATCH],
}

impl Default for Batch {
    fn default() -> Self {
        Self {
            frames: [Frame::default(); MAX_BATCH],
            addresses: [0; MAX_BATCH],
            homes: [0; MAX_BATCH],
            rules: [0; MAX_BATCH],
        }
    }
}

/// How many of `items` at the front equal the first.
#[inline]
fn leading<T: PartialEq>(items: &[T]) -> usize {
    // Often they all do, and a test with no early exit is done many at a time.
    match items.first() == items.last()
        && items.iter().fold(true, |all, item| all & (*item == items[0]))
    {
        true => items.len(),
        false => items.iter().take_while(|item| **item == items[0]).count(),
    }
}

impl<R: Rings> Worker<R> {
    /// Whether a tracer wants any of the first `count` frames of the batch, and would miss it there.
    #[inline(never)]
    pub(super) fn is_traced(&mut self, port: PortId, count: usize) -> bool {
        let (memory, feed) = (&mut self.egress.pool.frames, &self.egress.ledger.tracing.feed);
        self.batch.frames[..count].iter().any(|frame| {
            if envelope::tag(memory.head(*frame)).is_some() {
                return may_match(feed, memory.packet(*frame));
            }
            let (source, group) = packet::split(packet::addresses(memory.head(*frame)));
            feed.wants(port, source, group)
        })
    }

    /// Disposes of the first `count` frames of the batch, which arrived on `port`. Each is a whole
    /// packet.
    pub(super) fn forward_batch(&mut self, port: PortId, count: usize) {
        let side = self.table.links().side_of(port);
        let mut count = self.prepare_batch(port, side, count);
        if self.table.links().guard(port).is_some() {
            count = self.screen_batch(port, count);
        }
        if self.table.links().has_listeners(port) {
            self.egress.deliver_all(&self.batch.frames[..count], port, self.table.links());
        }
        let Batch { frames, addresses, homes, rules } = &mut *self.batch;
        self.egress
            .ledger
            .sample(port, count, |at| (packet::split(addresses[at]).1, frames[at].len));
        self.table.look_up(side, &addresses[..count], homes, &mut rules[..count]);
        let mut next = 0;
        while next < count {
            next += self.forward_run(port, next, count);
        }
    }

    /// Moves the datagrams to the front, rewritten and with their lookups begun, and returns their
    /// number.
    fn prepare_batch(&mut self, port: PortId, side: Side, count: usize) -> usize {
        let Batch { frames, addresses, homes, .. } = &mut *self.batch;
        let mut begun = 0;
        for part in frames[..count].chunks(PART) {
            let done =
                packet::prepare_many(&mut self.egress.pool.frames, part, &mut addresses[begun..]);
            self.table.prefetch(side, &addresses[begun..][..done], &mut homes[begun..]);
            begun += done;
            if done < part.len() {
                break;
            }
        }
        let mut kept = begun;
        for place in begun..count {
            let frame = self.batch.frames[place];
            let plain = packet::prepare_plain(self.egress.pool.frames.head(frame), frame.len);
            if let Some(datagram) = plain.or_else(|| self.examine(port, frame)) {
                self.batch.frames[kept] = Frame { index: frame.index, len: datagram.len };
                self.batch.addresses[kept] = datagram.addresses;
                kept += 1;
            }
        }
        self.table.prefetch(
            side,
            &self.batch.addresses[begun..kept],
            &mut self.batch.homes[begun..],
        );
        kept
    }

    /// Drops the datagrams that the port's guard refuses, and returns the number of the rest.
    #[inline(never)]
    fn screen_batch(&mut self, port: PortId, count: usize) -> usize {
        let Batch { frames, addresses, homes, .. } = &mut *self.batch;
        let (mut next, mut kept) = (0, 0);
        while next < count {
            let run = next..next + leading(&addresses[next..count]);
            next = run.end;
            if let Err(why) = self.table.links().admit(port, packet::split(addresses[run.start]).1)
            {
                self.egress.discard(port, why, &frames[run]);
                continue;
            }
            if kept < run.start {
                frames.copy_within(run.clone(), kept);
                addresses.copy_within(run.clone(), kept);
                homes.copy_within(run.clone(), kept);
            }
            kept += run.len();
        }
        kept
    }

    /// Forwards or drops the run that begins at `start`, and returns its length.
    fn forward_run(&mut self, port: PortId, start: usize, end: usize) -> usize {
        let Batch { frames, addresses, rules, .. } = &*self.batch;
        let (length, from) = if self.table.links().has_peers(port) {
            (1, packet::sender(self.egress.pool.frames.head(frames[start])))
        } else if self.table.is_uniform(rules[start], port) {
            (leading(&rules[start..end]), Mac::default())
        } else {
            (leading(&addresses[start..end]), Mac::default())
        };
        let (run, ingress) = (&frames[start..][..length], Ingress::Port { port, from });
        let (source, group) = packet::split(addresses[start]);
        let verdict = self.table.judge(rules[start], ingress, source, group);
        self.reporter.report(&verdict, (port, ingress), (source, group), length);
        match verdict.outputs {
            Ok(outputs) => {
                self.egress.ledger.recorder.concluded(Outcome::Forwarded, length);
                self.egress.replicate(run, outputs, port.into(), self.table.links());
            }
            Err(reason) => self.egress.discard(port, reason, run),
        }
        length
    }
}
