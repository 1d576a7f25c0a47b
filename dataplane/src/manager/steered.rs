//! A socket to which the XDP program steers, as a worker holds it.

use std::os::fd::BorrowedFd;

use pith_ebpf::Gauge;

use crate::frames::Frame;
use crate::rings::Rings;
use crate::rings::xsk::Socket;

/// Whether one of the worker's frames is on a socket's rings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Hold {
    No,
    Yes,
    /// It is to be sent, and its packet goes on in the next.
    Continued,
}

#[derive(Debug)]
pub struct Steered {
    socket: Socket,
    gauge: Gauge,
    /// For each of the worker's frames, whether it is on these rings. The kernel returns none when
    /// a socket closes.
    holds: Box<[Hold]>,

    /// What the program has counted for the whole packets received since the last were forwarded.
    received: u32,
    /// The bytes so far of a packet whose last part is still to be received.
    unfinished: u32,
}

impl Steered {
    pub fn new(socket: Socket, gauge: Gauge, frames: u32) -> Self {
        let holds = vec![Hold::No; frames as usize].into();
        Self { socket, gauge, holds, received: 0, unfinished: 0 }
    }

    /// The packets that would be lost with the socket.
    pub fn stranded(&mut self) -> u64 {
        let (mut packets, mut frame) = (0, [Frame::default()]);
        for _ in 0..self.socket.waiting() {
            packets += u32::from(self.socket.receive(&mut frame) > 0 && !frame[0].is_continued());
        }
        while self.socket.complete(&mut frame) > 0 {
            self.mark(&frame, |_| Hold::Yes);
        }
        let continued = self.holds.iter().filter(|hold| **hold == Hold::Continued).count();
        (packets + self.socket.unsent().saturating_sub(continued as u32)).into()
    }

    /// Closes the socket, and returns the frames that it had.
    pub fn into_frames(self) -> impl Iterator<Item = Frame> {
        (0..)
            .zip(self.holds)
            .filter(|(_, hold)| *hold != Hold::No)
            .map(|(index, _)| Frame { index, len: 0 })
    }

    /// Counts received frames as the program did, which cannot know how a driver cuts a packet.
    fn weigh(&mut self, frames: &[Frame]) {
        if self.unfinished == 0
            && !frames.iter().fold(false, |any, frame| any | frame.is_continued())
        {
            self.received += frames.len() as u32;
            return;
        }
        for frame in frames {
            self.unfinished += frame.length();
            if !frame.is_continued() {
                self.received += self.gauge.weight(std::mem::take(&mut self.unfinished));
            }
        }
    }

    fn mark(&mut self, frames: &[Frame], hold: impl Fn(&Frame) -> Hold) -> usize {
        for frame in frames {
            if let Some(flag) = self.holds.get_mut(frame.index as usize) {
                *flag = hold(frame);
            }
        }
        frames.len()
    }
}

impl Rings for Steered {
    fn fill(&mut self, frames: &[Frame]) -> usize {
        let count = self.socket.fill(frames);
        if count > 0 {
            self.gauge.start();
        }
        self.mark(&frames[..count], |_| Hold::Yes)
    }

    fn receive(&mut self, frames: &mut [Frame]) -> usize {
        let count = self.socket.receive(frames);
        self.weigh(&frames[..count]);
        self.mark(&frames[..count], |_| Hold::No)
    }

    fn transmit(&mut self, frames: &[Frame]) -> usize {
        let count = self.socket.transmit(frames);
        self.mark(
            &frames[..count],
            |it| if it.is_continued() { Hold::Continued } else { Hold::Yes },
        )
    }

    fn kick(&mut self) -> usize {
        self.socket.kick()
    }

    fn complete(&mut self, frames: &mut [Frame]) -> usize {
        let count = self.socket.complete(frames);
        self.mark(&frames[..count], |_| Hold::No)
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.socket.fd()
    }

    fn forwarded(&mut self, _count: usize) {
        self.gauge.forwarded(std::mem::take(&mut self.received));
    }

    fn tick(&mut self) {
        self.gauge.tick(self.socket.waiting() == 0);
    }
}
