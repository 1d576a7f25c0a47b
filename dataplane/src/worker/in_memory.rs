//! The production worker on rings in memory, with nothing of the kernel's: for tests and benchmarks.

use std::io;
use std::sync::Arc;

use pith_ipc::session::Shared;
use pith_ipc::{Mac, Port, PortId, Update};

use super::{Mailbox, Opening, Parts, Upward, Worker};
use crate::cache::{Compiler, Table};
use crate::frames::Frames;
use crate::rings::Rings;
use crate::rings::memory::MemoryRings;
use crate::{CacheFull, WorkerSettings};

/// A worker and what would be its manager's. The caller plays the devices, through
/// [`Worker::device`].
#[derive(Debug)]
pub struct InMemory {
    /// The worker, with one queue on each port.
    pub worker: Worker<MemoryRings>,
    /// The other half of its cache.
    pub compiler: Compiler,
    /// Where the compiler's changes go.
    pub mailbox: Arc<Mailbox>,
    /// Its counters and its ring of control frames.
    pub shared: Shared,
}

impl InMemory {
    /// A worker with no entries, whose `ports` are as [`port`](Self::port) describes them.
    pub fn new(ports: u16, max_entries: usize, settings: &WorkerSettings) -> io::Result<Self> {
        let WorkerSettings { batch, rx_ring, tx_ring, frame_size, .. } = *settings;
        let count = settings.frames.unwrap_or(u32::from(ports) * (rx_ring + tx_ring) + batch);
        let frames = Frames::anonymous(count, frame_size)?;
        let (parts, shared) =
            Parts::alone(ports, max_entries, batch as usize, frames, Mailbox::new(true)?)?;
        let (mailbox, mut worker) = (Arc::clone(&parts.mailbox), Worker::new(parts));
        let mut compiler = Compiler::new(ports.into(), max_entries);
        let (rx_share, tx_share) = (rx_ring as usize, tx_ring as usize);
        for port in (0..ports).map(PortId) {
            let queues = vec![MemoryRings::new(rx_share.max(tx_share))];
            worker.open(port, Opening { queues, owner: None, rx_share, tx_share });
            compiler
                .compile(&Update::Port(port, Some(Self::port(port))))
                .map_err(io::Error::other)?;
        }
        Ok(Self { worker, compiler, mailbox, shared })
    }

    /// A port that is up, with an MTU of 1500, an address of its own and no subnet.
    pub fn port(id: PortId) -> Port {
        let [high, low] = id.0.to_be_bytes();
        let (mac, ifindex) = (Mac([2, 0, 0, 0, high, low]), u32::from(id.0) + 1);
        Port {
            ifindex,
            up: true,
            mac,
            mtu: 1500,
            subnets: Vec::new(),
            designated: true,
            pim: false,
        }
    }

    /// Takes an update all the way to the worker's table.
    pub fn apply(&mut self, update: &Update) -> Result<(), CacheFull> {
        self.worker.follow(&mut self.compiler, update)
    }
}

impl Parts {
    /// Those of a router's only worker, and the memory that it shares.
    pub(super) fn alone(
        ports: u16,
        max_entries: usize,
        batch: usize,
        frames: Frames,
        mailbox: Mailbox,
    ) -> io::Result<(Self, Shared)> {
        let shared = Shared::create(ports.into(), 1).map_err(io::Error::other)?;
        let (mailbox, upward) = (Arc::new(mailbox), Upward::all(&shared).remove(0));
        let table = Table::new(max_entries, super::secret_seed());
        Ok((
            Self { rank: (0, 1), ports: ports.into(), batch, table, frames, mailbox, upward },
            shared,
        ))
    }
}

impl<R: Rings> Worker<R> {
    /// Does the manager's work for one update, and its own.
    pub(super) fn follow(
        &mut self,
        compiler: &mut Compiler,
        update: &Update,
    ) -> Result<(), CacheFull> {
        let outcome = compiler.compile(update);
        while let Some(change) = compiler.next_change() {
            // The mailbox is empty again after each.
            let _ = self.mailbox.send_change(change);
            self.apply_changes();
        }
        compiler.collect_garbage();
        outcome
    }
}
