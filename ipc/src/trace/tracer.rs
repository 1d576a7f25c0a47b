//! A client's end of a lane.

use std::net::Ipv4Addr;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::lane::{LANES, Lane, Lanes, Request};
use super::{Filter, Record};
use crate::channel::Bell;
use crate::memory::Words;
use crate::ring::Consumer;
use crate::session::Shared;
use crate::{PortId, Region, clock};

/// How long the workers serve a tracer after its last sign of life, in milliseconds.
const LEASE: u64 = 2000;
const PAUSE: Duration = Duration::from_millis(5);
/// A sleeping worker looks at the lanes ten times a second.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);

/// Why there are no records.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TraceError {
    /// The lane is taken.
    #[error("another trace is running on this router")]
    Busy,
    /// The lease ran out, and the lane was taken.
    #[error("this trace stalled, and another took its place")]
    Displaced,
    /// No worker made the rehearsal.
    #[error("the data plane's workers did not answer")]
    Unanswered,
}

/// Reads the records of the packets that match a filter. The workers stop when it is dropped.
#[derive(Debug)]
pub struct Tracer {
    lanes: Lanes,
    lane: Lane,
    /// Tells the manager to look at the [`filters`] again.
    bell: Bell,
    ticket: u32,
    /// Each worker's ring, and the oldest record from it that has not been returned.
    rings: Vec<(Consumer<Words>, Option<Record>)>,
    buffer: Vec<u8>,
    wanted: u64,
    /// What the lane had lost before, less the records that were damaged.
    lost_before: u64,
    lapsed: bool,
}

impl Tracer {
    /// Becomes the router's one tracer. After one that died, that takes up to two seconds.
    pub fn arm(shared: &Shared, filter: Filter) -> Result<Self, TraceError> {
        Self::open(shared, 0..1, Request { filter, rehearsal: false })
    }

    /// Begins a short look, which needs neither the tracer's place nor its consent. Three may be
    /// under way at once.
    pub fn glance(shared: &Shared, filter: Filter) -> Result<Self, TraceError> {
        Self::open(shared, 1..LANES, Request { filter, rehearsal: false })
    }

    fn open(shared: &Shared, among: Range<usize>, request: Request) -> Result<Self, TraceError> {
        let lanes = shared.region.lanes.clone();
        let lane = claim(&lanes.all[among])?.clone();
        let rings = lane.chutes.iter().map(|chute| (chute.ring.clone().consumer().emptied(), None));
        let (rings, ticket) = (rings.collect(), lanes.announce() as u32 | 1 << 31);
        let (bell, wanted) = (shared.updates_bell.clone(), request.filter.count);
        let (buffer, lost_before) = (Vec::new(), lost(&lane));
        lane.write(ticket, request);
        let tracer =
            Self { lanes, lane, bell, ticket, rings, buffer, wanted, lost_before, lapsed: false };
        tracer.announce();
        Ok(tracer)
    }

    fn announce(&self) {
        self.lanes.announce();
        self.bell.ring();
    }

    /// The oldest record that waits. It never blocks, and must be called at least once a second.
    pub fn poll(&mut self) -> Result<Option<Record>, TraceError> {
        if self.is_finished() {
            return Ok(None);
        }
        if self.lane.ticket().load(Relaxed) != u64::from(self.ticket) {
            return Err(TraceError::Displaced);
        }
        let now = clock::millis();
        self.lapsed |= self.lane.lease().swap(now + LEASE, Relaxed) <= now;
        for (ring, oldest) in &mut self.rings {
            while oldest.is_none() {
                match ring.pop(&mut self.buffer) {
                    Ok(None) => break,
                    Ok(Some(ticket)) if ticket != self.ticket => continue,
                    found => *oldest = found.ok().and_then(|_| decode(&self.buffer)),
                }
                self.lost_before = self.lost_before.wrapping_sub(oldest.is_none().into());
            }
        }
        let waiting = self.rings.iter_mut().map(|(_, oldest)| oldest).filter(|it| it.is_some());
        let record = waiting.min_by_key(|it| it.as_ref().map(|it| it.time)).and_then(Option::take);
        self.wanted -= u64::from(record.is_some());
        Ok(record)
    }

    /// The same, but it waits up to `limit` for one.
    pub fn wait(&mut self, limit: Duration) -> Result<Option<Record>, TraceError> {
        let start = Instant::now();
        loop {
            let record = self.poll()?;
            if record.is_some() || self.is_finished() || start.elapsed() >= limit {
                return Ok(record);
            }
            std::thread::sleep(PAUSE);
        }
    }

    /// Whether it has returned as many records as the filter asked for.
    pub fn is_finished(&self) -> bool {
        self.wanted == 0
    }

    /// The matching packets that have no record, because they came faster than they were read.
    pub fn lost(&self) -> u64 {
        lost(&self.lane).wrapping_sub(self.lost_before)
    }

    /// Whether it ever stalled for so long that the workers stopped, and did not count what it missed.
    pub fn has_lapsed(&self) -> bool {
        self.lapsed
    }
}

impl Drop for Tracer {
    fn drop(&mut self) {
        if self.lane.ticket().compare_exchange(self.ticket.into(), 0, Relaxed, Relaxed).is_ok() {
            self.lane.lease().store(0, Relaxed);
            self.announce();
        }
    }
}

/// Takes the lease on one of `lanes`. It waits for those that nobody renews.
fn claim(lanes: &[Lane]) -> Result<&Lane, TraceError> {
    let leases = || lanes.iter().map(|lane| lane.lease().load(Relaxed));
    let first: Vec<_> = leases().collect();
    loop {
        let now = clock::millis();
        // A lease that is longer than any is granted for is damage.
        let renew = |end| (!(now + 1..now + 2 * LEASE).contains(&end)).then_some(now + LEASE);
        let take = |lane: &&Lane| lane.lease().fetch_update(Relaxed, Relaxed, renew).is_ok();
        if let Some(lane) = lanes.iter().find(take) {
            return Ok(lane);
        }
        if leases().zip(&first).all(|(end, first)| end > *first) {
            return Err(TraceError::Busy);
        }
        std::thread::sleep(PAUSE);
    }
}

fn lost(lane: &Lane) -> u64 {
    lane.chutes.iter().fold(0, |sum, chute| sum.wrapping_add(chute.lost[0].load(Relaxed)))
}

fn decode(bytes: &[u8]) -> Option<Record> {
    let ((record, entry), frame) = postcard::take_from_bytes(bytes).ok()?;
    Some(Record { frame: frame.to_vec(), entry, ..record })
}

/// What a worker's own cache would do with a datagram that arrived on `port` now, as multicast with
/// enough TTL. Nothing is sent or counted, and the record has no frame. It takes up to 0.1 s.
pub fn rehearse(
    shared: &Shared,
    port: PortId,
    source: Ipv4Addr,
    group: Ipv4Addr,
) -> Result<Record, TraceError> {
    let (source, group) = (source.into(), group.into());
    let filter = Filter { group, source, port: Some(port), count: 1, ..Filter::default() };
    let mut tracer = Tracer::open(shared, 1..LANES, Request { filter, rehearsal: true })?;
    tracer.wait(ANSWER_TIMEOUT)?.ok_or(TraceError::Unanswered)
}

/// The filters that are armed. Only a worker can trace, so what they cover must not be offloaded.
pub fn filters(region: &Region) -> Vec<Filter> {
    let now = clock::millis();
    let requests = region.lanes.all.iter().filter_map(|lane| lane.read(now));
    requests.filter(|(_, request)| !request.rehearsal).map(|(_, request)| request.filter).collect()
}
