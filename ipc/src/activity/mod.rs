//! What each worker has been doing: its drops by flow, its busiest groups, and its load.
//!
//! A worker writes them through its [`Recorder`]. Whoever has the [`Region`] may read them at any
//! time, and no worker notices. What the XDP program or the kernel drops or forwards is not here.

mod tallies;

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use self::tallies::{Subject, Tallies, Tally};
use crate::counters::Counter;
use crate::memory::Words;
use crate::trace::Outcome;
use crate::{PortId, Region, clock};

/// A cache line: the time of the worker's last report, its busy time until then, and its balance.
const LOAD_WORDS: usize = 8;
const BALANCE: usize = 2;

/// One worker's block of the shared memory.
#[derive(Clone, Debug)]
pub(crate) struct Activity {
    load: Words,
    drops: Tallies,
    groups: Tallies,
}

impl Activity {
    pub const WORDS: usize = LOAD_WORDS + 2 * tallies::WORDS;

    pub fn carve(rest: &mut Words) -> Option<Self> {
        let load = rest.take(LOAD_WORDS)?;
        let [drops, groups] = [(); 2].map(|()| rest.take(tallies::WORDS).map(Tallies));
        Some(Self { load, drops: drops?, groups: groups? })
    }
}

/// A worker's end of its activity.
#[derive(Debug)]
pub struct Recorder {
    block: Activity,
    /// The time of the last [`tick`](Self::tick), in milliseconds.
    now: u64,
}

impl Recorder {
    /// Takes each worker's one writing end.
    pub fn all(region: &Region) -> Vec<Self> {
        let blocks = region.activity.iter().cloned();
        blocks.map(|block| Self { block, now: clock::millis() }).collect()
    }

    /// Reads the clock, and publishes how long the worker has been busy in all.
    pub fn tick(&mut self, busy: Duration) {
        let now = clock::uptime();
        self.now = now.as_millis() as u64;
        self.block.load[0].store(now.as_micros() as u64, Relaxed);
        self.block.load[1].store(busy.as_micros() as u64, Relaxed);
    }

    /// Forgets all about a port, so that its number can be used again.
    pub fn forget(&self, port: PortId) {
        self.block.drops.forget(port);
        self.block.groups.forget(port);
    }

    /// Notes in the [`Balance`] that the worker has taken some packets.
    #[inline]
    pub fn took(&self, packets: usize) {
        self.book(0, packets);
    }

    /// Notes there what has become of some.
    #[inline]
    pub fn concluded(&self, outcome: Outcome, packets: usize) {
        let place = match outcome {
            Outcome::Forwarded => 1,
            Outcome::Control => 2,
            Outcome::Held => 3,
            Outcome::Dropped(_) => 4,
        };
        self.book(place, packets);
    }

    #[inline]
    fn book(&self, place: usize, packets: usize) {
        if let Some(word) = self.block.load.get(BALANCE + place) {
            word.store(word.load(Relaxed).wrapping_add(packets as u64), Relaxed);
        }
    }

    /// Notes that packets from a source to a group were dropped.
    pub fn dropped(
        &self,
        (source, group): (Ipv4Addr, Ipv4Addr),
        port: PortId,
        reason: Counter,
        (packets, bytes): (u64, u64),
    ) {
        let subject = Subject { group, source, port, reason: reason as u8 };
        self.block.drops.add(subject, Tally { packets, bytes, last: self.now });
    }

    /// Notes a sample that stands for this much of a group's traffic.
    pub fn sampled(&self, group: Ipv4Addr, port: PortId, packets: u64, bytes: u64) {
        let subject = Subject { group, source: Ipv4Addr::UNSPECIFIED, port, reason: 0 };
        self.block.groups.add(subject, Tally { packets, bytes, last: self.now });
    }
}

/// The packets that the workers have taken, and the [`Outcome`] of each. Copies are not in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Balance {
    /// From their queues and from the kernel.
    pub taken: u64,
    /// Given to the outputs of an entry.
    pub forwarded: u64,
    /// Given to the control plane.
    pub control: u64,
    /// Kept for reassembly, whatever came of that.
    pub held: u64,
    /// Dropped whole.
    pub dropped: u64,
}

impl Balance {
    /// That of all the workers together.
    pub fn read(region: &Region) -> Self {
        let [taken, forwarded, control, held, dropped] = std::array::from_fn(|place| {
            let words = region.activity.iter().map(|block| &block.load[BALANCE + place]);
            words.fold(0, |sum: u64, word| sum.wrapping_add(word.load(Relaxed)))
        });
        Self { taken, forwarded, control, held, dropped }
    }

    /// Whether every packet has had one outcome. That holds whenever the workers are at rest.
    pub fn is_even(&self) -> bool {
        let outcomes = [self.forwarded, self.control, self.held, self.dropped];
        outcomes.into_iter().fold(0, u64::wrapping_add) == self.taken
    }
}

/// The packets of one flow that were dropped in one place for one reason.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dropped {
    /// Their destination, inside any tunnel.
    pub group: Ipv4Addr,
    /// Their source, likewise.
    pub source: Ipv4Addr,
    /// The port that counted them: that of arrival or, for single copies, the output.
    pub port: PortId,
    /// Why.
    pub reason: Counter,
    /// How many, since the workers last made room for the flow.
    pub packets: u64,
    /// Their bytes, from the Ethernet header on.
    pub bytes: u64,
    /// The time since the last one, up to a tenth of a second too long.
    pub age: Duration,
}

/// The drops that the workers remember, latest first. Each remembers about 4,000 flows.
pub fn drops(region: &Region) -> Vec<Dropped> {
    let mut merged = BTreeMap::<Subject, Tally>::new();
    for (subject, tally) in region.activity.iter().flat_map(|block| block.drops.all()) {
        let sum = merged.entry(subject).or_default();
        sum.packets = sum.packets.saturating_add(tally.packets);
        sum.bytes = sum.bytes.saturating_add(tally.bytes);
        sum.last = sum.last.max(tally.last);
    }
    let now = clock::millis();
    let describe = |(Subject { group, source, port, reason }, tally): (Subject, Tally)| {
        let reason = Counter::from_repr(reason.into())?;
        let age = Duration::from_millis(now.saturating_sub(tally.last));
        Some(Dropped {
            group,
            source,
            port,
            reason,
            packets: tally.packets,
            bytes: tally.bytes,
            age,
        })
    };
    let mut all: Vec<_> = merged.into_iter().filter_map(describe).collect();
    all.sort_by_key(|dropped| dropped.age);
    all
}

/// The data that arrives for one group on one port, whatever becomes of it.
///
/// Each worker samples about 5,000 datagrams a second. Below that rate it counts them all.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct GroupRate {
    /// The group.
    pub group: Ipv4Addr,
    /// The port of arrival.
    pub port: PortId,
    /// Datagrams a second.
    pub packets: f64,
    /// Bytes a second, from the Ethernet header on.
    pub bytes: f64,
}

/// The time that one worker has spent on frames, rather than asleep or spinning.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Load {
    /// That time, since it started.
    pub busy: Duration,
    /// When it said so, since the machine started. A sound worker does ten times a second.
    pub reported: Duration,
}

impl Load {
    /// Every worker's.
    pub fn all(region: &Region) -> Vec<Self> {
        let read = |block: &Activity| {
            let [reported, busy] = [0, 1].map(|at| block.load[at].load(Relaxed));
            Self { busy: Duration::from_micros(busy), reported: Duration::from_micros(reported) }
        };
        region.activity.iter().map(read).collect()
    }

    /// The part of the time since `earlier` for which it was busy, unless it has not reported since.
    pub fn since(self, earlier: Self) -> Option<f64> {
        let span = self.reported.checked_sub(earlier.reported).filter(|span| !span.is_zero())?;
        Some(self.busy.saturating_sub(earlier.busy).div_duration_f64(span).min(1.0))
    }
}

/// The samples of the groups' traffic, as they stood at one moment.
#[derive(Clone, Debug)]
pub struct Traffic {
    taken: Instant,
    /// By worker, since each has its own slots.
    tallies: BTreeMap<(usize, Subject), Tally>,
}

impl Traffic {
    /// Reads them.
    pub fn read(region: &Region) -> Self {
        let tallies = region.activity.iter().enumerate().flat_map(|(worker, block)| {
            block.groups.all().map(move |(subject, tally)| ((worker, subject), tally))
        });
        Self { taken: Instant::now(), tallies: tallies.collect() }
    }

    /// The packets and bytes of a group on all ports, since the workers last made room for it.
    pub fn total(&self, group: Ipv4Addr) -> (u64, u64) {
        let own = self.tallies.iter().filter(|((_, subject), _)| subject.group == group);
        own.fold((0, 0), |(packets, bytes), (_, tally)| {
            (packets.saturating_add(tally.packets), bytes.saturating_add(tally.bytes))
        })
    }

    /// The groups that have had traffic since `earlier`, with the most packets first.
    pub fn since(&self, earlier: &Self) -> Vec<GroupRate> {
        let seconds = self.taken.duration_since(earlier.taken).as_secs_f64().max(1e-6);
        let mut rates = BTreeMap::new();
        for (key @ &(_, Subject { group, port, .. }), now) in &self.tallies {
            // A count that has fallen has lost its slot meanwhile, and begun again.
            let before = earlier.tallies.get(key).filter(|before| before.packets <= now.packets);
            let before = before.copied().unwrap_or_default();
            let idle = GroupRate { group, port, packets: 0.0, bytes: 0.0 };
            let rate = rates.entry((group, port)).or_insert(idle);
            rate.packets += (now.packets - before.packets) as f64 / seconds;
            rate.bytes += now.bytes.saturating_sub(before.bytes) as f64 / seconds;
        }
        let mut rates: Vec<_> = rates.into_values().filter(|rate| rate.packets > 0.0).collect();
        rates.sort_by(|a, b| b.packets.total_cmp(&a.packets));
        rates
    }
}
