//! Rings in memory with a driver behind them that takes every liberty that the kernel's may.
//!
//! - In zero-copy mode it stops receiving when it finds the fill ring short, and stops sending when
//!   it finds the transmit ring empty, until it is woken (`XDP_USE_NEED_WAKEUP`).
//! - It takes frames off the fill ring in bulk, long before it needs them, and uses them in any order.
//! - It reads a frame as late as it can, completes frames late and out of order, and leaves junk in
//!   them. In zero-copy mode it completes nothing until it has been kicked again.
//! - In copy mode only a kick sends, a few frames at a time, and some are refused.
//!
//! It is woken by the calls of [`Rings`] in which a socket wakes its driver. So it shows that a worker
//! makes those calls, and not that a socket does its part. The caller decides when it works.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use super::Rings;
use super::memory::MemoryRings;
use crate::frames::{Frame, Frames};

/// What sets one driver apart from another.
#[derive(Clone, Copy, Debug)]
pub struct Manner {
    pub zero_copy: bool,
    /// It takes frames from the fill ring only this many at once, as mlx5 does.
    pub bulk: usize,
    /// The most bytes that it receives into one frame.
    pub buffer: usize,
    /// The most frames in a chain that it sends.
    pub chain: usize,
    /// In copy mode, the packets that one kick sends, and one in how many is refused.
    pub budget: usize,
    pub refusals: usize,
}

/// What all the drivers on one worker's frames know together.
#[derive(Debug)]
pub struct Custody {
    /// For each frame, whether a driver has it.
    held: Vec<bool>,
    /// The first rule that the worker broke.
    pub breach: Option<String>,
}

impl Custody {
    pub fn new(frames: usize) -> Rc<RefCell<Self>> {
        Rc::new(RefCell::new(Self { held: vec![false; frames], breach: None }))
    }

    fn require(&mut self, holds: bool, rule: &str) {
        if !holds {
            self.breach.get_or_insert_with(|| rule.to_owned());
        }
    }

    fn pass(&mut self, frames: &[Frame], to_driver: bool) -> usize {
        for frame in frames {
            let held = self.held.get_mut(frame.index as usize);
            let before = held.map(|held| std::mem::replace(held, to_driver));
            self.require(before == Some(!to_driver), "a frame was in two places at once");
        }
        frames.len()
    }
}

/// One queue.
#[derive(Debug)]
pub struct Driver {
    rings: MemoryRings,
    manner: Manner,
    custody: Rc<RefCell<Custody>>,
    /// Taken from the fill ring.
    posted: Vec<Frame>,
    /// Taken from the transmit ring and not yet read, and then read but not completed.
    sending: VecDeque<Vec<Frame>>,
    finished: Vec<Frame>,
    receiver_asleep: bool,
    sender_asleep: bool,
    /// Whether it has been kicked since it last completed frames.
    kicked: bool,
    /// The packets that it has taken from the transmit ring.
    taken: usize,
}

impl Driver {
    /// A queue for a worker that keeps up to `share` frames on each side.
    pub fn new(manner: Manner, share: usize, custody: &Rc<RefCell<Custody>>) -> Self {
        Self {
            rings: MemoryRings::new(share),
            manner,
            custody: Rc::clone(custody),
            posted: Vec::new(),
            sending: VecDeque::new(),
            finished: Vec::new(),
            receiver_asleep: manner.zero_copy,
            sender_asleep: true,
            kicked: false,
            taken: 0,
        }
    }

    /// Receives a packet if it has the frames for it, of which `choice` picks some.
    pub fn arrive(&mut self, packet: &[u8], memory: &mut Frames, choice: usize) -> bool {
        while !self.receiver_asleep && self.rings.fill.waiting() >= self.manner.bulk {
            let mut bulk = vec![Frame::default(); self.manner.bulk];
            self.rings.fill.consume(&mut bulk);
            self.posted.extend(bulk);
        }
        self.receiver_asleep = self.manner.zero_copy;
        let needed = packet.len().div_ceil(self.manner.buffer).max(1);
        if self.posted.len() < needed {
            return false;
        }
        let mut parts = packet.chunks(self.manner.buffer);
        for left in (0..needed).rev() {
            let (part, blank) = (parts.next().unwrap_or(&[]), choice % self.posted.len());
            let frame = Frame { len: part.len() as u32, ..self.posted.swap_remove(blank) };
            memory.packet(frame).copy_from_slice(part);
            let listed = self.rings.rx.produce(&[if left > 0 { frame.continued() } else { frame }]);
            self.custody.borrow_mut().require(listed == 1, "more was on offer than the ring holds");
        }
        true
    }

    /// The next packet on the transmit ring.
    fn take(&mut self) -> Option<Vec<Frame>> {
        let (mut chain, mut next) = (Vec::new(), [Frame::default()]);
        while chain.last().is_none_or(|last: &Frame| last.is_continued()) {
            (self.rings.tx.consume(&mut next) == 1).then_some(())?;
            chain.push(next[0]);
        }
        self.taken += 1;
        Some(chain)
    }

    /// Puts up to `most` packets on the wire.
    pub fn send(&mut self, most: usize, memory: &mut Frames) -> Vec<Vec<u8>> {
        while self.manner.zero_copy && !self.sender_asleep && self.sending.len() < most {
            match self.take() {
                Some(chain) => self.sending.push_back(chain),
                None => self.sender_asleep = true,
            }
        }
        let mut read = |frame: &Frame| {
            let bytes = memory.packet(*frame).to_vec();
            memory.packet(*frame).fill(0xee);
            self.finished.push(*frame);
            bytes
        };
        let chains = self.sending.drain(..most.min(self.sending.len()));
        chains.map(|chain| chain.iter().flat_map(&mut read).collect()).collect()
    }

    /// Completes up to `most` of the frames that it has finished with, which `choice` picks.
    pub fn finish(&mut self, most: usize, choice: usize) {
        if !std::mem::take(&mut self.kicked) && self.manner.zero_copy {
            return;
        }
        for _ in 0..most.min(self.finished.len()) {
            let frame = self.finished.swap_remove(choice % self.finished.len());
            let listed = self.rings.completion.produce(&[Frame { len: u32::MAX, ..frame }]);
            self.custody.borrow_mut().require(listed == 1, "more was sent than the ring holds");
        }
    }

    /// Closes the queue. Returns its frames, and the packets that were waiting to be received and to
    /// be sent.
    pub fn close(mut self) -> (Vec<Frame>, usize, usize) {
        let MemoryRings { fill, rx, tx, completion } = &mut self.rings;
        let [fill, rx, tx, completion] = [fill, rx, tx, completion].map(|ring| {
            let mut frames = vec![Frame::default(); ring.waiting()];
            ring.consume(&mut frames);
            frames
        });
        let (unreceived, unsent) =
            (Frame::measure(&rx).0, Frame::measure(&tx).0 + self.sending.len());
        let places = [fill, rx, tx, completion, self.posted, self.finished].into_iter();
        let frames: Vec<_> = places.chain(self.sending).flatten().collect();
        self.custody.borrow_mut().pass(&frames, false);
        (frames, unreceived, unsent)
    }
}

impl Rings for Driver {
    fn fill(&mut self, frames: &[Frame]) -> usize {
        self.receiver_asleep = false;
        self.custody.borrow_mut().pass(&frames[..self.rings.fill(frames)], true)
    }

    fn receive(&mut self, frames: &mut [Frame]) -> usize {
        let count = self.rings.receive(frames);
        self.receiver_asleep &= count > 0;
        self.custody.borrow_mut().pass(&frames[..count], false)
    }

    fn transmit(&mut self, frames: &[Frame]) -> usize {
        let mut custody = self.custody.borrow_mut();
        // The kernel drops all of these, and may never complete them.
        for chain in Frame::chains(frames) {
            custody.require(chain.len() <= self.manner.chain, "a chain was too long");
            custody.require(Frame::measure(chain).0 == 1, "a chain was split");
            custody.require(chain.iter().all(|frame| frame.length() > 0), "a frame was empty");
        }
        custody.pass(&frames[..self.rings.transmit(frames)], true)
    }

    fn kick(&mut self) -> usize {
        (self.sender_asleep, self.kicked) = (false, true);
        let mut refused = 0;
        for _ in 0..if self.manner.zero_copy { 0 } else { self.manner.budget } {
            let Some(chain) = self.take() else { break };
            if self.taken.is_multiple_of(self.manner.refusals) {
                refused += 1;
                self.finished.extend(chain);
            } else {
                self.sending.push_back(chain);
            }
        }
        refused
    }

    fn complete(&mut self, frames: &mut [Frame]) -> usize {
        let count = self.rings.complete(frames);
        self.custody.borrow_mut().pass(&frames[..count], false)
    }
}
