//! A worker: one thread's table, frames and rings.
//!
//! Each [`step`](Worker::step) applies waiting changes, and then takes a batch from every queue
//! through `trunk` (untag), `batch` (check, rewrite, look up), `egress` (replicate) and `port`
//! (transmit). What is not a plain datagram goes through `single` instead, and what is not a plain
//! copy through `building`. All account for packets in the `ledger`, and none allocates, locks or
//! logs. Every frame is always in one place: the pool, a batch, a port's staged frames, or a ring.

mod batch;
mod building;
pub(crate) mod conduit;
mod egress;
mod exercise;
mod in_memory;
mod ledger;
mod mailbox;
mod pool;
mod port;
mod queue;
mod reassembly;
mod sampler;
mod signals;
mod single;
#[cfg(test)]
mod tests;
mod tracing;
mod trunk;
mod upward;
mod wait;

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use pith_ipc::PortId;

use self::batch::Batch;
use self::conduit::Conduit;
use self::egress::Egress;
pub use self::exercise::{exercise, exercise_seeds};
pub use self::in_memory::InMemory;
pub use self::mailbox::Mailbox;
pub(crate) use self::mailbox::{Errand, LONGEST_FRAME};
use self::pool::Pool;
pub use self::port::Opening;
use self::reassembly::Reassembly;
use self::upward::Reporter;
pub use self::upward::Upward;
pub(crate) use self::wait::{Job, serve};
use crate::cache::{Change, Table};
use crate::frames::{Frame, Frames};
use crate::packet::ETHERNET;
use crate::rings::Rings;
use crate::settings::{MAX_BATCH, Poll};

/// The changes applied between two batches: few enough that the rings do not fill meanwhile.
const CHANGES_PER_STEP: usize = 256;

/// What a worker is made of.
#[derive(Debug)]
pub struct Parts {
    /// Its place among the workers, and their number.
    pub rank: (usize, usize),
    /// The number of places for ports.
    pub ports: usize,
    /// The most frames that it takes from a ring at once.
    pub batch: usize,
    /// Its half of the forwarding cache.
    pub table: Table,
    /// Its packet memory.
    pub frames: Frames,
    /// Where other threads reach it.
    pub mailbox: Arc<Mailbox>,
    /// Its ends of the memory shared with the control plane.
    pub upward: Upward,
}

/// Forwards between the ports that have been opened to it.
#[derive(Debug)]
pub struct Worker<R> {
    table: Table,
    egress: Egress<R>,
    batch: Box<Batch>,
    batch_size: usize,
    reassembly: Reassembly,
    mailbox: Arc<Mailbox>,
    reporter: Reporter,
    /// Where a single frame is put together, and a datagram out of a fragmented tunnel packet.
    arrived: Box<[u8]>,
    reassembled: Box<[u8]>,
    poll: Poll,
    /// The time that it has spent on frames.
    busy: Duration,
    /// Each receive queue's port, and its place among that port's.
    queues: Vec<(PortId, usize)>,
}

impl<R: Rings> Worker<R> {
    /// A worker whose ports are all closed.
    pub fn new(parts: Parts) -> Self {
        let Parts { rank, ports, batch, table, frames, mailbox, upward } = parts;
        Self {
            table,
            reassembly: Reassembly::new(LONGEST_FRAME - ETHERNET),
            egress: Egress::new(Pool::new(frames), ports, upward.ledger, rank),
            batch: Box::default(),
            batch_size: batch.clamp(1, MAX_BATCH),
            mailbox,
            reporter: upward.reporter,
            arrived: vec![0; LONGEST_FRAME].into(),
            reassembled: vec![0; LONGEST_FRAME].into(),
            poll: Poll::default(),
            busy: Duration::ZERO,
            queues: Vec::new(),
        }
    }

    /// Starts to serve a closed port.
    pub fn open(&mut self, port: PortId, opening: Opening<R>) {
        self.queues.extend((0..opening.queues.len()).map(|place| (port, place)));
        self.egress.open(port, opening, self.table.links());
    }

    /// Lets an open port send a packet in a chain of up to `frames` frames. Until then it may not.
    pub fn allow_chains(&mut self, port: PortId, frames: usize) {
        self.egress.ports[port.index()].allow_chains(frames, &self.egress.pool);
        self.egress.ports[port.index()].configure(self.table.links());
    }

    /// Stops serving a port. The frames on its rings stay there until they are given to
    /// [`reclaim`](Self::reclaim).
    pub fn close(&mut self, port: PortId) -> Vec<R> {
        self.queues.retain(|queue| queue.0 != port);
        self.egress.ports[port.index()].close()
    }

    /// Forgets a port's counts, drops and groups, so that its number can be used again.
    pub fn reset_counters(&mut self, port: PortId) {
        self.egress.ledger.counters.reset(port);
        self.egress.ledger.recorder.forget(port);
    }

    /// Sets the most frames that it takes from a ring at once.
    pub fn set_batch(&mut self, batch: usize) {
        self.batch_size = batch.clamp(1, MAX_BATCH);
    }

    /// Sets how its thread waits for frames.
    pub fn set_poll(&mut self, poll: Poll) {
        self.poll = poll;
    }

    /// Moves to a table that has had every change sent so far, and returns the old one.
    pub fn replace_table(&mut self, table: Table) -> Table {
        while self.apply_changes() > 0 {}
        self.egress.ports.iter_mut().for_each(|port| port.configure(table.links()));
        std::mem::replace(&mut self.table, table)
    }

    /// Gives it a way to this machine's programs.
    pub(crate) fn set_conduit(&mut self, conduit: Conduit) {
        self.egress.conduit = Some(conduit);
    }

    /// Takes back the frames that were on rings which no longer exist.
    pub fn reclaim(&mut self, frames: &[Frame]) {
        self.egress.pool.release(frames);
    }

    /// Moves to new packet memory. Every port must be closed.
    pub fn replace_frames(&mut self, frames: Frames) {
        self.egress.pool = Pool::new(frames);
    }

    /// The frames that are free or offered for receiving. At rest, that is all of them.
    pub fn idle_frames(&self) -> usize {
        self.egress.pool.available()
            + self.egress.ports.iter().map(port::Port::offered).sum::<usize>()
    }

    /// The rings of a port's first queue, and the frames, for a caller that plays the device.
    pub fn device(&mut self, port: PortId) -> Option<(&mut R, &mut Frames)> {
        let queue = self.egress.ports.get_mut(port.index())?.queues.first_mut()?;
        Some((&mut queue.rings, &mut self.egress.pool.frames))
    }

    /// Does one round of all that waits, and returns the number of frames that came.
    pub fn step(&mut self) -> usize {
        self.apply_changes();
        if self.egress.ledger.tracing.feed.is_stale() {
            self.egress.ledger.tracing.refresh(&self.table);
        }
        let mut frames = if self.mailbox.has_parcels() { self.run_errands() } else { 0 };
        for index in 0..self.queues.len() {
            let (port, place) = self.queues[index];
            frames += self.serve_queue(port, place);
        }
        self.egress.flush();
        frames
    }

    /// Applies some of the changes that wait, and returns how many.
    fn apply_changes(&mut self) -> usize {
        let mut applied = 0;
        while applied < CHANGES_PER_STEP
            && let Some(change) = self.mailbox.take_change()
        {
            if let Change::Links(links) = &change {
                self.egress.ports.iter_mut().for_each(|port| port.configure(links));
            }
            self.table.apply(change);
            applied += 1;
        }
        applied
    }

    fn serve_queue(&mut self, port: PortId, place: usize) -> usize {
        let queue = &mut self.egress.ports[port.index()].queues[place];
        let mut count = queue.receive(&mut self.batch.frames[..self.batch_size]);
        if count == 0 {
            queue.refill(&mut self.egress.pool);
            return 0;
        }
        let (packets, bytes) = Frame::measure(&self.batch.frames[..count]);
        // The whole batch goes one way, so that order is kept.
        if packets < count
            || (self.egress.ledger.tracing.feed.is_armed() && self.is_traced(port, count))
        {
            count = self.forward_singly((port, place), count);
        } else {
            self.egress.ledger.arrived(port, (packets, bytes));
            self.egress.ledger.recorder.took(packets);
            match self.table.links().media().is_trunk(port) {
                true => self.forward_trunk(port, count),
                false => self.forward_batch(port, count),
            }
        }
        self.reporter.announce();
        self.egress.flush();
        let queue = &mut self.egress.ports[port.index()].queues[place];
        queue.refill(&mut self.egress.pool);
        queue.rings.forwarded(count);
        count
    }

    /// Does what depends on time. Call it ten times a second.
    pub fn tick(&mut self) {
        self.egress.ledger.tick(self.busy);
        self.egress.ledger.tracing.refresh(&self.table);
        self.reassembly.tick(&mut self.egress.ledger);
        self.reporter.signals.tick();
        self.egress.ports.iter_mut().flat_map(|port| &mut port.queues).for_each(|q| q.rings.tick());
    }
}

/// A seed for a table, which no host can guess.
pub(crate) fn secret_seed() -> u64 {
    RandomState::new().hash_one(())
}
