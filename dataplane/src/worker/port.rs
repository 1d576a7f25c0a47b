//! One port, as one worker sees it: its receive queues and its way out.
//!
//! A port may hold only its share of the worker's frames, staged or on its transmit ring. So one
//! that is slow, stuck or down drops its own copies and takes nothing from the others.

use std::sync::Arc;

use pith_ipc::counters::{Counter, Counters};
use pith_ipc::{Mac, PortId};

use super::Mailbox;
use super::pool::Pool;
use crate::cache::{Links, Medium};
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
    /// If it owns none, a worker that does.
    pub owner: Option<Arc<Mailbox>>,
    /// The frames to keep on offer to each queue.
    pub rx_share: usize,
    /// The most frames that may wait to leave.
    pub tx_share: usize,
}

#[derive(Debug)]
pub struct Queue<R> {
    pub rings: R,
    /// The frames on the fill and receive rings.
    offered: usize,
    share: usize,
}

impl<R: Rings> Queue<R> {
    #[inline]
    pub fn receive(&mut self, frames: &mut [Frame]) -> usize {
        let count = self.rings.receive(frames);
        self.offered = self.offered.saturating_sub(count);
        count
    }

    #[inline]
    pub fn refill(&mut self, pool: &mut Pool) {
        if self.offered < self.share {
            self.offered += pool.lend(&mut self.rings, self.share - self.offered);
        }
    }
}

#[derive(Debug)]
pub struct Port<R> {
    id: PortId,
    counters: Counters,
    pub queues: Vec<Queue<R>>,
    owner: Option<Arc<Mailbox>>,
    mac: Mac,
    /// The longest frame that may leave, or zero while the port is down or closed.
    longest: usize,
    /// The same, but zero too where an output needs more than a copy on this port's ring.
    longest_plain: usize,
    frame_capacity: usize,
    /// A slot for each frame of the port's share, of which the first `staged` wait for a flush.
    stage: Box<[Frame]>,
    staged: usize,
    /// The frames on the transmit and completion rings.
    in_flight: usize,
    /// Whether the port is on the list of those to flush.
    pub listed: bool,
}

impl<R: Rings> Port<R> {
    pub fn closed(id: PortId, counters: Counters) -> Self {
        Self {
            id,
            counters,
            queues: Vec::new(),
            owner: None,
            mac: Mac::default(),
            longest: 0,
            longest_plain: 0,
            frame_capacity: 0,
            stage: Box::default(),
            staged: 0,
            in_flight: 0,
            listed: false,
        }
    }

    pub fn open(&mut self, opening: Opening<R>, pool: &mut Pool) {
        let Opening { queues, owner, rx_share: share, tx_share } = opening;
        self.queues = queues.into_iter().map(|rings| Queue { rings, offered: 0, share }).collect();
        self.queues.iter_mut().for_each(|queue| queue.refill(pool));
        self.owner = owner;
        self.frame_capacity = pool.frames.capacity();
        self.stage = vec![Frame::default(); tx_share.max(1)].into();
    }

    /// Gives up the rings. Nothing is staged, because every step ends with a flush.
    pub fn close(&mut self) -> Vec<R> {
        let closed = Self { listed: self.listed, ..Self::closed(self.id, self.counters.clone()) };
        std::mem::replace(self, closed).queues.into_iter().map(|queue| queue.rings).collect()
    }

    pub fn configure(&mut self, links: &Links) {
        let state = links.port(self.id).filter(|state| state.up);
        self.mac = state.map_or(self.mac, |state| state.mac);
        self.longest = state.map_or(0, |up| self.frame_capacity.min(ETHERNET + up.mtu as usize));
        let is_plain =
            links.media().medium(self.id) == Medium::Wire && !links.has_listeners(self.id);
        self.longest_plain = if is_plain { self.longest } else { 0 };
    }

    pub fn offered(&self) -> usize {
        self.queues.iter().map(|queue| queue.offered).sum()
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
    pub fn longest_tagged(&self) -> usize {
        if self.longest == 0 { 0 } else { self.frame_capacity.min(self.longest + TAG) }
    }

    #[inline]
    pub fn count(&self, counter: Counter, amount: usize) {
        self.counters.add(self.id, counter, amount as u64);
    }

    /// How many of `wanted` frames can be staged. The rest are counted as dropped.
    #[inline]
    fn admit(&mut self, wanted: usize, pool: &mut Pool) -> usize {
        let room = |port: &Self| port.stage.len() - port.staged - port.in_flight;
        if room(self) >= wanted {
            return wanted;
        }
        // A ring that was stuck at the last flush is not kicked again for every frame.
        if self.staged > 0 {
            self.flush(pool);
        } else if let Some(Queue { rings, .. }) = self.queues.first_mut() {
            self.in_flight = self.in_flight.saturating_sub(pool.collect(rings));
        }
        let admitted = room(self).min(wanted);
        self.count(Counter::TxRingFull, wanted - admitted);
        admitted
    }

    /// Stages a copy of each frame in `run`.
    #[inline]
    pub fn send_copies(&mut self, run: &[Frame], pool: &mut Pool) {
        let admitted = self.admit(run.len(), pool);
        let (blanks, memory) = pool.take(admitted);
        copy_all(memory, run, blanks, &mut self.stage[self.staged..], self.mac);
        self.staged += blanks.len();
        if blanks.len() < admitted {
            self.count(Counter::NoFreeFrame, admitted - blanks.len());
        }
        if self.staged >= EAGER_FLUSH {
            self.flush(pool);
        }
    }

    /// Stages the frames of `run` themselves, or frees them.
    #[inline]
    pub fn send_originals(&mut self, run: &[Frame], pool: &mut Pool) {
        let (admitted, dropped) = run.split_at(self.admit(run.len(), pool));
        stamp_all(&mut pool.frames, admitted, &mut self.stage[self.staged..], self.mac);
        self.staged += admitted.len();
        if !dropped.is_empty() {
            pool.release(dropped);
        }
    }

    /// Stages the datagrams of `run`, which must fit, each in `envelope`. Returns those staged.
    pub fn send_enveloped<'a>(
        &mut self,
        run: &'a [Frame],
        envelope: &Envelope,
        pool: &mut Pool,
    ) -> &'a [Frame] {
        let admitted = self.admit(run.len(), pool);
        let (blanks, memory) = pool.take(admitted);
        for ((slot, blank), frame) in self.stage[self.staged..].iter_mut().zip(blanks).zip(run) {
            let to = packet::addressee(memory.head(*frame));
            *slot = memory.copy_behind(*frame, ETHERNET, *blank, envelope.len());
            envelope.seal(memory.packet(*slot), to);
        }
        let staged = blanks.len();
        self.staged += staged;
        self.count(Counter::NoFreeFrame, admitted - staged);
        if self.staged >= EAGER_FLUSH {
            self.flush(pool);
        }
        &run[..staged]
    }

    /// Stages a frame made of `parts`, once `finish` has seen it, and says whether it could.
    pub fn send_bytes(
        &mut self,
        parts: &[&[u8]],
        pool: &mut Pool,
        finish: impl FnOnce(&mut [u8]),
    ) -> bool {
        let len: usize = parts.iter().map(|part| part.len()).sum();
        if len > self.longest_tagged() {
            self.count(if self.longest == 0 { Counter::PortDown } else { Counter::TooBig }, 1);
            return false;
        }
        if self.admit(1, pool) == 0 {
            return false;
        }
        let (&[blank], memory) = pool.take(1) else {
            self.count(Counter::NoFreeFrame, 1);
            return false;
        };
        let (buffer, mut written) = (memory.buffer(blank), 0);
        for part in parts {
            buffer[written..][..part.len()].copy_from_slice(part);
            written += part.len();
        }
        finish(&mut buffer[..len]);
        self.stage[self.staged] = Frame { index: blank.index, len: len as u32 };
        self.staged += 1;
        true
    }

    /// Sends what is staged, frees what has been sent, and says whether frames are still out.
    pub fn flush(&mut self, pool: &mut Pool) -> bool {
        let staged = &self.stage[..std::mem::take(&mut self.staged)];
        let count = |counter, amount: usize| self.counters.add(self.id, counter, amount as u64);
        if let Some(owner) = &self.owner {
            let handed = owner.send_parcels(self.id, staged, &mut pool.frames);
            count(Counter::HandedOff, handed);
            count(Counter::HandOffFull, staged.len() - handed);
            pool.release(staged);
            return false;
        }
        let Some(Queue { rings, .. }) = self.queues.first_mut() else {
            count(Counter::PortDown, staged.len());
            pool.release(staged);
            return false;
        };
        if !staged.is_empty() {
            let (sent, dropped) = staged.split_at(rings.transmit(staged));
            count(Counter::TxPackets, sent.len());
            count(Counter::TxBytes, sent.iter().map(|frame| frame.len).sum::<u32>() as usize);
            self.in_flight += sent.len();
            if !dropped.is_empty() {
                count(Counter::TxRingFull, dropped.len());
                pool.release(dropped);
            }
        }
        if self.in_flight > 0 {
            count(Counter::TxRefused, rings.kick());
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
