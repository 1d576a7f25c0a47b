//! The lanes as they lie in shared memory.
//!
//! A lane's ticket names its present request, and is zero while there is none. A tracer clears the
//! ticket, writes the request and then sets a new ticket. Each record bears the ticket that it
//! answers, so whatever a worker made of an older or half-written request is thrown away.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, fence};

use ipnet::Ipv4Net;

use super::Filter;
use crate::PortId;
use crate::memory::Words;
use crate::ring::{self, Ring};

pub const LANES: usize = 4;
/// 2 MiB: some 1,300 full-size frames. Only the pages that are used take memory.
const RING_WORDS: usize = 1 << 18;
/// A cache line.
const LINE: usize = 8;

const LEASE: usize = 0;
const TICKET: usize = 1;
const REQUEST: usize = 2;

/// What a tracer wants.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub filter: Filter,
    /// Whether it is the verdict on a datagram that has not come, rather than records of real ones.
    pub rehearsal: bool,
}

impl Request {
    fn pack(self) -> [u64; 4] {
        let Filter { group, source, port, drops_only, count, snap } = self.filter;
        let prefix =
            |net: Ipv4Net| u64::from(net.addr().to_bits()) << 8 | u64::from(net.prefix_len());
        let port = port.map_or(0, |port| u64::from(port.0) + 1);
        let flags = u64::from(self.rehearsal) << 1 | u64::from(drops_only);
        let rest = flags << 48 | u64::from(snap) << 32 | port;
        [prefix(group), prefix(source), count, rest]
    }

    fn unpack([group, source, count, rest]: [u64; 4]) -> Option<Self> {
        let prefix = |word: u64| Ipv4Net::new(((word >> 8) as u32).into(), word as u8).ok();
        let (group, source, snap) = (prefix(group)?, prefix(source)?, (rest >> 32) as u16);
        let port = (rest as u32).checked_sub(1).map(|port| PortId(port as u16));
        let (rehearsal, drops_only) = (rest >> 49 != 0, rest >> 48 & 1 != 0);
        // A rehearsal is answered once, whatever the memory says.
        let count = if rehearsal { 1 } else { count };
        Some(Self { filter: Filter { group, source, port, drops_only, count, snap }, rehearsal })
    }
}

/// The way from one worker to one lane's tracer.
#[derive(Clone, Debug)]
pub struct Chute {
    /// The records for which the ring has ever had no room.
    pub lost: Words,
    pub ring: Ring<Words>,
}

#[derive(Clone, Debug)]
pub struct Lane {
    words: Words,
    /// One for each worker.
    pub chutes: Vec<Chute>,
}

impl Lane {
    /// When the lease ends, in milliseconds.
    pub fn lease(&self) -> &AtomicU64 {
        &self.words[LEASE]
    }

    pub fn ticket(&self) -> &AtomicU64 {
        &self.words[TICKET]
    }

    pub fn write(&self, ticket: u32, request: Request) {
        self.ticket().store(0, Relaxed);
        fence(Release);
        for (word, value) in self.words[REQUEST..].iter().zip(request.pack()) {
            word.store(value, Relaxed);
        }
        self.ticket().store(ticket.into(), Release);
    }

    /// The ticket and the request, if there is one whose lease runs at `now`.
    pub fn read(&self, now: u64) -> Option<(u32, Request)> {
        let ticket = self.ticket().load(Acquire);
        let words = std::array::from_fn(|at| self.words[REQUEST + at].load(Relaxed));
        fence(Acquire);
        let whole = ticket != 0 && self.ticket().load(Relaxed) == ticket;
        let request = Request::unpack(words).filter(|_| whole && self.lease().load(Relaxed) > now);
        Some((ticket as u32, request?))
    }
}

/// All the lanes.
#[derive(Clone, Debug)]
pub struct Lanes {
    header: Words,
    pub(super) all: Vec<Lane>,
}

impl Lanes {
    pub const fn words(workers: usize) -> usize {
        LINE + LANES * (LINE + workers * (LINE + ring::footprint(RING_WORDS)))
    }

    pub fn carve(rest: &mut Words, workers: usize) -> Option<Self> {
        let header = rest.take(LINE)?;
        let mut lane = || {
            let words = rest.take(LINE)?;
            let mut chute = || {
                let lost = rest.take(LINE)?;
                Some(Chute { lost, ring: Ring::new(rest.take(ring::footprint(RING_WORDS))?)? })
            };
            Some(Lane { words, chutes: (0..workers).map(|_| chute()).collect::<Option<_>>()? })
        };
        Some(Self { header, all: (0..LANES).map(|_| lane()).collect::<Option<_>>()? })
    }

    /// Changes whenever a lane has.
    #[inline]
    pub(super) fn epoch(&self) -> u64 {
        self.header.first().map_or(0, |epoch| epoch.load(Acquire))
    }

    /// Changes it, and returns a number that no other caller gets.
    pub(super) fn announce(&self) -> u64 {
        self.header[0].fetch_add(1, Release)
    }
}
