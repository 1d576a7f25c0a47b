//! The path of a batch of frames from one queue: check and rewrite, look up, replicate.
//!
//! Each stage takes the whole batch, so its loop stays tight and its cache misses overlap. The last
//! works on runs: neighbours with the same fate, decided once. Order is kept throughout.

use pith_ipc::counters::Counter;
use pith_ipc::{Mac, PortId};

use super::Worker;
use crate::cache::{Ingress, RuleId};
use crate::frames::Frame;
use crate::packet::{self, ETHERNET, Header, Kind, Prepared};
use crate::rings::Rings;
use crate::settings::MAX_BATCH;

/// The working space for one batch.
#[derive(Debug)]
pub struct Batch {
    /// The frames as received, and then those of them that are to be forwarded.
    pub frames: [Frame; MAX_BATCH],
    addresses: [u64; MAX_BATCH],
    rules: [Option<RuleId>; MAX_BATCH],
    /// Whether the control plane has frames that it has not been told of.
    unannounced: bool,
}

impl Default for Batch {
    fn default() -> Self {
        Self {
            frames: [Frame::default(); MAX_BATCH],
            addresses: [0; MAX_BATCH],
            rules: [None; MAX_BATCH],
            unannounced: false,
        }
    }
}

impl<R: Rings> Worker<R> {
    /// Disposes of the first `count` frames of the batch, which arrived on `port`.
    pub(super) fn forward_batch(&mut self, port: PortId, count: usize) {
        let bytes = self.batch.frames[..count].iter().map(|frame| frame.len).sum::<u32>();
        self.counters.add(port, Counter::RxPackets, count as u64);
        self.counters.add(port, Counter::RxBytes, bytes.into());

        let count = self.prepare_batch(port, count);
        if std::mem::take(&mut self.batch.unannounced) {
            self.control.notify();
        }
        self.table.look_up(&self.batch.addresses[..count], &mut self.batch.rules[..count]);
        let mut next = 0;
        while next < count {
            next += self.forward_run(port, next, count);
        }
    }

    /// Moves the datagrams to the front, rewritten, and returns their number.
    fn prepare_batch(&mut self, port: PortId, count: usize) -> usize {
        let mut kept = 0;
        for place in 0..count {
            let frame = self.batch.frames[place];
            let plain = packet::prepare_plain(self.egress.pool.frames.head(frame), frame.len);
            if let Some(datagram) = plain.or_else(|| self.examine(port, frame)) {
                self.batch.frames[kept] = Frame { index: frame.index, len: datagram.len };
                self.batch.addresses[kept] = datagram.addresses;
                kept += 1;
            }
        }
        kept
    }

    /// Forwards or drops the run that begins at `start`, and returns its length.
    fn forward_run(&mut self, port: PortId, start: usize, end: usize) -> usize {
        let (rules, first) = (&self.batch.rules[start..end], self.batch.frames[start]);
        let length = match self.table.is_uniform(rules[0], port) {
            true => rules.iter().position(|rule| *rule != rules[0]).unwrap_or(rules.len()),
            false => 1,
        };
        let run = &self.batch.frames[start..][..length];
        let head = self.egress.pool.frames.head(first);
        let ingress = Ingress::Port { port, from: Mac(std::array::from_fn(|at| head[6 + at])) };
        let (source, group) = packet::split(self.batch.addresses[start]);
        match self.table.judge(rules[0], ingress, source, group) {
            Ok(outputs) => self.egress.replicate(run, outputs, port, self.table.links()),
            Err(reason) => {
                self.counters.add(port, reason, length as u64);
                self.egress.pool.release(run);
            }
        }
        length
    }

    /// Takes any frame that is not a plain datagram. Unless it returns one, the frame is gone.
    #[cold]
    fn examine(&mut self, port: PortId, frame: Frame) -> Option<Prepared> {
        let result = match packet::classify(self.egress.pool.frames.packet(frame)) {
            Ok(Kind::Data) => self.prepare(port, frame).map(Some),
            Ok(Kind::Control) => self.send_up(port, frame).map(|()| None),
            Ok(Kind::Tunnelled) => self.decapsulate(port, frame).map(|()| None),
            Err(reason) => Err(reason),
        };
        result.unwrap_or_else(|reason| {
            self.counters.add(port, reason, 1);
            self.egress.pool.release(&[frame]);
            None
        })
    }

    fn prepare(&mut self, port: PortId, frame: Frame) -> Result<Prepared, Counter> {
        let (datagram, completed) = packet::prepare(self.egress.pool.frames.packet(frame))?;
        self.counters.add(port, Counter::ChecksumsCompleted, completed.into());
        Ok(datagram)
    }

    /// Gives a frame's packet to the control plane. On success, the frame is gone.
    fn send_up(&mut self, port: PortId, frame: Frame) -> Result<(), Counter> {
        let packet = &self.egress.pool.frames.packet(frame)[ETHERNET..];
        self.control.send(port, packet).map_err(|_| Counter::ControlRingFull)?;
        self.counters.add(port, Counter::ControlFrames, 1);
        self.batch.unannounced = true;
        self.egress.pool.release(&[frame]);
        Ok(())
    }

    /// Forwards the datagram inside a tunnel packet, once that is whole. On success, the frame is
    /// gone.
    fn decapsulate(&mut self, port: PortId, mut frame: Frame) -> Result<(), Counter> {
        let memory = &mut self.egress.pool.frames;
        let outer = Header::parse(&memory.packet(frame)[ETHERNET..])?;
        let (buffer, mut payload) =
            (&mut memory.buffer(frame)[ETHERNET..], outer.len()..outer.total());
        if outer.is_fragment() {
            let Some(whole) = self.reassembly.add(port, &outer, &buffer[payload])? else {
                self.egress.pool.release(&[frame]);
                return Ok(());
            };
            payload = 0..whole.len();
            buffer.get_mut(payload.clone()).ok_or(Counter::FrameTooLong)?.copy_from_slice(whole);
        } else {
            buffer.copy_within(payload.clone(), 0);
        }
        frame.len = (ETHERNET + payload.len()) as u32;

        let inner = self.prepare(port, frame)?;
        let (source, group) = packet::split(inner.addresses);
        let outputs = self.table.decide(Ingress::Decapsulated, source, group)?;
        self.counters.add(port, Counter::Decapsulated, 1);
        let run = [Frame { index: frame.index, len: inner.len }];
        self.egress.replicate(&run, outputs, port, self.table.links());
        Ok(())
    }
}
