//! One port, as one worker sees it: its receive queues and its way out.
//!
//! A port may hold only its share of the worker's frames, staged or on its transmit ring. So one
//! that is slow, stuck or down drops its own copies and takes nothing from the others. A packet that
//! needs a chain of frames is staged whole or not at all, and the ring takes all that is staged or
//! none of it, so no chain is ever split.

use std::sync::Arc;

use pith_ipc::counters::Counter;
use pith_ipc::{Mac, PortId};

use super::ledger::Ledger;
use super::pool::Pool;
use super::queue::Queue;
use super::{LONGEST_FRAME, Mailbox};
use crate::cache::{Links, Medium, Way};
use crate::frames::{Frame, Frames};
use crate::packet::envelope::{Envelope, TAG};
use crate::packet::{self, ETHERNET};
use crate::rings::Rings;

/// This many staged frames leave without waiting for the end of the batch. In copy mode they are
/// free again at once, so the next output's copies reuse memory that is still in cache.
const EAGER_FLUSH: usize = 32;

/// What a worker needs to serve a port.
#[derive(Debug)]
pub struct Opening<R> {
    /// The rings of the queues that it owns. It sends on the first.
    pub queues: Vec<R>,
    /// If none of them can send, a worker with one that can.
    pub owner: Option<Arc<Mailbox>>,
    /// The frames to keep on offer to each queue.
    pub rx_share: usize,
    /// The most frames that may wait to leave.
    pub tx_share: usize,
}

#[derive(Debug)]
pub struct Port<R> {
    id: PortId,
    pub queues: Vec<Queue<R>>,
    owner: Option<Arc<Mailbox>>,
    mac: Mac,
    /// The longest frame that may leave, or zero while the port is down or closed.
    longest: usize,
    /// The same, but zero too where an output needs more than a copy on this port's ring.
    longest_plain: usize,
    /// The longest frame that the ring takes, whatever the MTU.
    capacity: usize,
    /// A slot for each frame of the port's share, of which the first `staged` wait for a flush.
    stage: Box<[Frame]>,
    staged: usize,
    /// The frames on the transmit and completion rings.
    in_flight: usize,
    /// Whether the port is on the list of those to flush.
    pub listed: bool,
}

impl<R: Rings> Port<R> {
    pub fn closed(id: PortId) -> Self {
        Self {
            id,
            queues: Vec::new(),
            owner: None,
            mac: Mac::default(),
            longest: 0,
            longest_plain: 0,
            capacity: 0,
            stage: Box::default(),
            staged: 0,
            in_flight: 0,
            listed: false,
        }
    }

    pub fn open(&mut self, opening: Opening<R>, pool: &mut Pool) {
        let Opening { queues, owner, rx_share, tx_share } = opening;
        self.queues = queues.into_iter().map(|rings| Queue::new(rings, rx_share, pool)).collect();
        self.owner = owner;
        self.stage = vec![Frame::default(); tx_share.max(1)].into();
        self.allow_chains(1, pool);
    }

    /// Lets a packet take up to `frames` frames, from the next [`configure`](Self::configure) on.
    pub fn allow_chains(&mut self, frames: usize, pool: &Pool) {
        let frames = frames.max(1).min(self.share());
        self.capacity = LONGEST_FRAME.min(frames * pool.frames.capacity());
    }

    /// Gives up the rings. Nothing is staged, because every step ends with a flush.
    pub fn close(&mut self) -> Vec<R> {
        let closed = Self { listed: self.listed, ..Self::closed(self.id) };
        std::mem::replace(self, closed).queues.into_iter().map(|queue| queue.rings).collect()
    }

    pub fn configure(&mut self, links: &Links) {
        let state = links.port(self.id).filter(|state| state.up);
        self.mac = state.map_or(self.mac, |state| state.mac);
        self.longest = state.map_or(0, |up| self.capacity.min(ETHERNET + up.mtu as usize));
        let is_plain = links.media().medium(self.id) == Medium::Wire
            && !links.has_listeners(self.id)
            && links.boundary(self.id.into()).is_none();
        self.longest_plain = if is_plain { self.longest } else { 0 };
    }

    pub fn offered(&self) -> usize {
        self.queues.iter().map(Queue::offered).sum()
    }

    pub fn mac(&self) -> Mac {
        self.mac
    }

    /// The most frames that can be staged at once.
    #[inline]
    pub fn share(&self) -> usize {
        self.stage.len()
    }

    /// The longest frame that may leave, or zero if none may.
    #[inline]
    pub fn longest(&self) -> usize {
        self.longest
    }

    /// The longest frame for which a copy is all that there is to do.
    #[inline]
    pub fn longest_plain(&self) -> usize {
        self.longest_plain
    }

    /// The longest frame that may leave with a tag, which the MTU does not count.
    fn longest_tagged(&self) -> usize {
        if self.longest == 0 { 0 } else { self.capacity.min(self.longest + TAG) }
    }

    /// The largest IP packet that may go by a way over this port.
    pub fn room(&self, way: &Way) -> usize {
        way.mtu.min(self.longest_tagged().saturating_sub(way.envelope.len()))
    }

    /// How many of `wanted` frames can be staged.
    #[inline]
    fn admit(&mut self, wanted: usize, pool: &mut Pool, ledger: &mut Ledger) -> usize {
        let room = |port: &Self| port.stage.len() - port.staged - port.in_flight;
        if room(self) >= wanted {
            return wanted;
        }
        // A ring that was stuck at the last flush is not kicked again for every frame.
        if self.staged > 0 {
            self.flush(pool, ledger);
        } else if let Some(Queue { rings, .. }) = self.queues.first_mut() {
            self.in_flight = self.in_flight.saturating_sub(pool.collect(rings));
        }
        room(self).min(wanted)
    }

    /// Stages what `make` makes of as many of `run` as there is room for, and returns those. It is
    /// given the memory, as many blank frames, and the slots in which to list them.
    #[inline]
    fn stage_from<'a>(
        &mut self,
        run: &'a [Frame],
        pool: &mut Pool,
        ledger: &mut Ledger,
        make: impl FnOnce(&mut Frames, &[Frame], &mut [Frame]),
    ) -> &'a [Frame] {
        let admitted = self.admit(run.len(), pool, ledger);
        let (blanks, memory) = pool.take(admitted);
        let made = blanks.len();
        make(memory, blanks, &mut self.stage[self.staged..]);
        self.staged += made;
        if made < run.len() {
            ledger.lose_all(self.id, Counter::NoFreeFrame, &run[made..admitted], memory);
            ledger.lose_all(self.id, Counter::TxRingFull, &run[admitted..], memory);
        }
        if self.staged >= EAGER_FLUSH {
            self.flush(pool, ledger);
        }
        &run[..made]
    }

    /// Stages a copy of each frame in `run`.
    #[inline]
    pub fn send_copies(&mut self, run: &[Frame], pool: &mut Pool, ledger: &mut Ledger) {
        let mac = self.mac;
        self.stage_from(run, pool, ledger, |memory, blanks, stage| {
            copy_all(memory, run, blanks, stage, mac);
        });
    }

    /// Stages the frames of `run` themselves, or frees them.
    #[inline]
    pub fn send_originals(&mut self, run: &[Frame], pool: &mut Pool, ledger: &mut Ledger) {
        let (admitted, dropped) = run.split_at(self.admit(run.len(), pool, ledger));
        stamp_all(&mut pool.frames, admitted, &mut self.stage[self.staged..], self.mac);
        self.staged += admitted.len();
        if !dropped.is_empty() {
            ledger.lose_all(self.id, Counter::TxRingFull, dropped, &mut pool.frames);
            pool.release(dropped);
        }
    }

    /// Stages the datagrams of `run`, which must fit, each in `envelope`. Returns those staged.
    pub fn send_enveloped<'a>(
        &mut self,
        run: &'a [Frame],
        envelope: &Envelope,
        pool: &mut Pool,
        ledger: &mut Ledger,
    ) -> &'a [Frame] {
        self.stage_from(run, pool, ledger, |memory, blanks, stage| {
            for ((slot, blank), frame) in stage.iter_mut().zip(blanks).zip(run) {
                let to = packet::addressee(memory.head(*frame));
                *slot = memory.copy_behind(*frame, ETHERNET, *blank, envelope.len());
                envelope.seal(memory.packet(*slot), to);
            }
        })
    }

    /// Stages a packet made of `parts`, in a chain of frames if it is long. The caller accounts for
    /// a failure.
    pub fn send_bytes(
        &mut self,
        parts: &[&[u8]],
        pool: &mut Pool,
        ledger: &mut Ledger,
    ) -> Result<(), Counter> {
        let length: usize = parts.iter().map(|part| part.len()).sum();
        if length > self.longest_tagged() {
            return Err(if self.longest == 0 { Counter::PortDown } else { Counter::TooBig });
        }
        let needed = pool.frames.needed_for(length);
        if self.admit(needed, pool, ledger) < needed {
            return Err(Counter::TxRingFull);
        }
        if pool.available() < needed {
            return Err(Counter::NoFreeFrame);
        }
        let (blanks, memory) = pool.take(needed);
        let chain = &mut self.stage[self.staged..][..needed];
        chain.copy_from_slice(blanks);
        memory.scatter(parts, chain);
        self.staged += needed;
        // A trace tells whether the owner had room, which only a flush shows.
        if self.owner.is_some() && ledger.tracing.is_active() {
            self.flush(pool, ledger);
        }
        Ok(())
    }

    /// Sends what is staged, frees what has been sent, and says whether frames are still out.
    pub fn flush(&mut self, pool: &mut Pool, ledger: &mut Ledger) -> bool {
        let (id, staged) = (self.id, &self.stage[..std::mem::take(&mut self.staged)]);
        let own = self.queues.first_mut().filter(|_| self.owner.is_none());
        let Some(Queue { rings, .. }) = own else {
            let (handed, reason) = match &self.owner {
                Some(to) => (to.send_parcels(id, staged, &mut pool.frames), Counter::HandOffFull),
                None => (0, Counter::PortDown),
            };
            ledger.count(id, Counter::HandedOff, Frame::measure(&staged[..handed]).0);
            ledger.lose_all(id, reason, &staged[handed..], &mut pool.frames);
            pool.release(staged);
            return false;
        };
        if !staged.is_empty() {
            let (sent, dropped) = staged.split_at(rings.transmit(staged));
            let (packets, bytes) = Frame::measure(sent);
            ledger.count(id, Counter::TxPackets, packets);
            ledger.count(id, Counter::TxBytes, bytes);
            self.in_flight += sent.len();
            if !dropped.is_empty() {
                ledger.lose_all(id, Counter::TxRingFull, dropped, &mut pool.frames);
                pool.release(dropped);
            }
        }
        if self.in_flight > 0 {
            ledger.count(id, Counter::TxRefused, rings.kick());
            self.in_flight = self.in_flight.saturating_sub(pool.collect(rings));
        }
        self.in_flight > 0
    }
}

// These two loops stand alone because the compiler then knows that writing a packet changes none of
// their arguments, and keeps those in registers.

/// Copies `run` into `blanks`, with `mac` as their source, and lists the copies in `stage`.
#[inline(never)]
fn copy_all(memory: &mut Frames, run: &[Frame], blanks: &[Frame], stage: &mut [Frame], mac: Mac) {
    for ((slot, blank), frame) in stage.iter_mut().zip(blanks).zip(run) {
        *slot = memory.copy(*frame, *blank);
        memory.head(*blank)[6..12].copy_from_slice(&mac.0);
    }
}

/// Makes `mac` the source of every frame in `run`, and lists them in `stage`.
#[inline(never)]
fn stamp_all(memory: &mut Frames, run: &[Frame], stage: &mut [Frame], mac: Mac) {
    for (slot, frame) in stage.iter_mut().zip(run) {
        *slot = *frame;
        memory.head(*frame)[6..12].copy_from_slice(&mac.0);
    }
}
