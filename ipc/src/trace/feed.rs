//! A worker's end of the lanes. Nothing here allocates once it is made.

use std::net::Ipv4Addr;
use std::sync::atomic::Ordering::Relaxed;

use super::lane::{LANES, Lanes, Request};
use super::{Filter, Record};
use crate::memory::Words;
use crate::ring::Producer;
use crate::{Entry, Key, PortId, Region, clock};

/// Room for a long frame, with an entry and copies for thousands of links.
const LONGEST_RECORD: usize = 1 << 17;

#[derive(Debug)]
struct Outlet {
    ring: Producer<Words>,
    lost: Words,
    ticket: u32,
    /// The request, while its lease runs and it wants more.
    request: Option<Request>,
    /// The records that this worker has sent under the ticket.
    sent: u64,
}

impl Outlet {
    fn filter(&self) -> Option<&Filter> {
        self.request.as_ref().filter(|request| !request.rehearsal).map(|request| &request.filter)
    }
}

/// Those for whom a record is meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Audience {
    /// Every tracer whose filter it matches.
    Matching,
    /// The one that asked for a rehearsal on this lane.
    Asker(usize),
}

/// What one worker needs to serve tracers.
#[derive(Debug)]
pub struct Feed {
    lanes: Lanes,
    epoch: u64,
    armed: bool,
    outlets: Vec<Outlet>,
    buffer: Box<[u8]>,
}

impl Feed {
    /// Takes each worker's one writing end.
    pub fn all(region: &Region) -> Vec<Self> {
        let feed = |worker: usize| {
            let chutes = region.lanes.all.iter().map(|lane| lane.chutes[worker].clone());
            let outlets = chutes.map(|chute| {
                let (ring, lost) = (chute.ring.producer(), chute.lost);
                Outlet { ring, lost, ticket: 0, request: None, sent: 0 }
            });
            let (lanes, buffer) = (region.lanes.clone(), vec![0; LONGEST_RECORD].into());
            Self { lanes, epoch: 0, armed: false, outlets: outlets.collect(), buffer }
        };
        (0..region.worker_counters().len()).map(feed).collect()
    }

    /// Whether it is time to [`refresh`](Self::refresh), because a tracer has come or gone.
    #[inline]
    pub fn is_stale(&self) -> bool {
        self.lanes.epoch() != self.epoch
    }

    /// Reads the lanes again. Call it several times a second too, so that leases end.
    pub fn refresh(&mut self) {
        self.epoch = self.lanes.epoch();
        let now = clock::millis();
        for (outlet, lane) in self.outlets.iter_mut().zip(&self.lanes.all) {
            let found = lane.read(now);
            if let Some((ticket, _)) = found.filter(|(ticket, _)| *ticket != outlet.ticket) {
                (outlet.ticket, outlet.sent) = (ticket, 0);
            }
            outlet.request = found.map(|(_, request)| request);
        }
        self.retire();
    }

    /// Forgets the requests that have had all that they want.
    fn retire(&mut self) {
        for outlet in &mut self.outlets {
            outlet.request.take_if(|request| outlet.sent >= request.filter.count);
        }
        self.armed = self.outlets.iter().any(|outlet| outlet.filter().is_some());
    }

    /// Whether any packet is wanted.
    #[inline]
    pub fn is_armed(&self) -> bool {
        self.armed
    }

    /// Whether a datagram is wanted that arrives on `port` with no tag or tunnel.
    #[inline]
    pub fn wants(&self, port: PortId, source: Ipv4Addr, group: Ipv4Addr) -> bool {
        let mut filters = self.outlets.iter().filter_map(Outlet::filter);
        filters
            .any(|filter| filter.port.is_none_or(|it| it == port) && filter.covers(source, group))
    }

    /// Whether such a datagram is wanted on any port.
    pub fn covers(&self, source: Ipv4Addr, group: Ipv4Addr) -> bool {
        self.outlets.iter().filter_map(Outlet::filter).any(|filter| filter.covers(source, group))
    }

    /// The most bytes that are wanted of a frame.
    pub fn snap(&self) -> usize {
        let filters = self.outlets.iter().filter_map(Outlet::filter);
        filters.map(|filter| filter.snap.into()).max().unwrap_or(0)
    }

    /// Who waits for a rehearsal, and its port, source and group.
    pub fn question(&self) -> Option<(Audience, PortId, Ipv4Addr, Ipv4Addr)> {
        (0..LANES).find_map(|lane| {
            let Request { filter, .. } = self.outlets[lane].request.filter(|it| it.rehearsal)?;
            Some((Audience::Asker(lane), filter.port?, filter.source.addr(), filter.group.addr()))
        })
    }

    /// Publishes a record, with `entry` in place of its own.
    pub fn send(&mut self, to: Audience, record: &Record, entry: Option<(Key, &Entry)>) {
        for (lane, outlet) in self.outlets.iter_mut().enumerate() {
            let snap = match (to, outlet.filter()) {
                (Audience::Matching, Some(filter)) if filter.matches(record) => filter.snap.into(),
                _ if to == Audience::Asker(lane) => 0,
                _ => continue,
            };
            let frame = &record.frame[..record.frame.len().min(snap)];
            // The frame follows as it is, which is much faster than through serde.
            let sent = outlet.ring.room() > frame.len()
                && encode(&(record, entry), frame, &mut self.buffer)
                    .is_some_and(|bytes| outlet.ring.push(outlet.ticket, bytes).is_ok());
            outlet.sent += u64::from(sent || to != Audience::Matching);
            if !sent {
                outlet.lost[0].store(outlet.lost[0].load(Relaxed).wrapping_add(1), Relaxed);
            }
        }
        self.retire();
    }
}

fn encode<'a>(
    head: &impl serde::Serialize,
    frame: &[u8],
    buffer: &'a mut [u8],
) -> Option<&'a [u8]> {
    let start = postcard::to_slice(head, buffer).ok()?.len();
    let bytes = buffer.get_mut(..start + frame.len())?;
    bytes[start..].copy_from_slice(frame);
    Some(bytes)
}
