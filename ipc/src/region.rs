//! The layout of the shared memory.
//!
//! In order: a header (magic number, layout version, port count, worker count), the update ring,
//! a counter block for what the kernel counts, and for each worker a frame ring, a counter block,
//! a signal ring and its activity. What takes memory only as it is used comes last: the kernel's
//! meters, each worker's, and the lanes for tracing.

use std::fs::File;
use std::io;
use std::sync::atomic::Ordering::Relaxed;

use crate::activity::Activity;
use crate::counters::{Counter, Counters, PORT_WORDS};
use crate::memory::{self, Words};
use crate::ring::{self, Ring};
use crate::trace::Lanes;
use crate::{MAX_PORTS, Meter, Meters, PortId};

const MAGIC: u64 = u64::from_le_bytes(*b"pith-shm");
/// Raised by any change to this layout, the counters, the updates or the description.
pub const LAYOUT_VERSION: u64 = 5;

const HEADER_WORDS: usize = 16;
/// 1 MiB: some 25,000 ordinary entries.
const UPDATE_RING_WORDS: usize = 1 << 17;
/// 4 MiB: some 60,000 joins, or 2,700 full-size reports, that arrive in one burst.
const FRAME_RING_WORDS: usize = 1 << 19;
/// 256 KiB: some 10,000 signals.
const SIGNAL_RING_WORDS: usize = 1 << 15;

/// Why shared memory could not be set up.
#[derive(Debug, thiserror::Error)]
pub enum RegionError {
    /// The system refused.
    #[error("cannot map the shared memory: {0}")]
    Io(#[from] io::Error),
    /// The header is not ours, or does not match the size.
    #[error("the shared memory is damaged or not pith's")]
    Damaged,
    /// The other plane is from another release.
    #[error(
        "the data plane has layout version {0} and this program has {LAYOUT_VERSION}: \
         run both from one release"
    )]
    Version(u64),
}

/// One mapping of the shared memory.
#[derive(Debug)]
pub struct Region {
    file: File,
    ports: usize,
    pub(crate) updates: Ring<Words>,
    pub(crate) frames: Vec<Ring<Words>>,
    pub(crate) signals: Vec<Ring<Words>>,
    pub(crate) activity: Vec<Activity>,
    pub(crate) lanes: Lanes,
    meters: Vec<Meters>,
    kernel: Counters,
    workers: Vec<Counters>,
}

impl Region {
    /// Creates the memory for a data plane.
    pub fn create(ports: usize, workers: usize) -> Result<Self, RegionError> {
        let block = ports * PORT_WORDS;
        let shared = HEADER_WORDS + ring::footprint(UPDATE_RING_WORDS) + block + Meter::COUNT;
        let rings = ring::footprint(FRAME_RING_WORDS) + ring::footprint(SIGNAL_RING_WORDS);
        let own = rings + block + Activity::WORDS + Meter::COUNT;
        let file = memory::create(shared + workers * own + Lanes::words(workers))?;
        let header = [MAGIC, LAYOUT_VERSION, ports as u64, workers as u64];
        for (word, value) in Words::map(&file)?.iter().zip(header) {
            word.store(value, Relaxed);
        }
        Self::open(file)
    }

    /// Maps and checks memory that a data plane created.
    pub(crate) fn open(file: File) -> Result<Self, RegionError> {
        let mut rest = Words::map(&file)?;
        let header = rest.take(HEADER_WORDS).ok_or(RegionError::Damaged)?;
        match std::array::from_fn(|index| header[index].load(Relaxed)) {
            [MAGIC, LAYOUT_VERSION, ports, workers] if ports <= MAX_PORTS as u64 => {
                Self::carve(file, rest, ports as usize, workers).ok_or(RegionError::Damaged)
            }
            [MAGIC, version, ..] if version != LAYOUT_VERSION => Err(RegionError::Version(version)),
            _ => Err(RegionError::Damaged),
        }
    }

    fn carve(file: File, mut rest: Words, ports: usize, worker_count: u64) -> Option<Self> {
        let writers = usize::from(u16::try_from(worker_count).ok()?) + 1;
        rest.populate(Meter::COUNT * writers + Lanes::words(writers - 1));
        let updates = Ring::new(rest.take(ring::footprint(UPDATE_RING_WORDS))?)?;
        let kernel = Counters(rest.take(ports * PORT_WORDS)?);
        let (mut frames, mut workers) = (Vec::new(), Vec::new());
        let (mut signals, mut activity) = (Vec::new(), Vec::new());
        for _ in 0..worker_count {
            frames.push(Ring::new(rest.take(ring::footprint(FRAME_RING_WORDS))?)?);
            workers.push(Counters(rest.take(ports * PORT_WORDS)?));
            signals.push(Ring::new(rest.take(ring::footprint(SIGNAL_RING_WORDS))?)?);
            activity.push(Activity::carve(&mut rest)?);
        }
        let meters =
            (0..writers).map(|_| rest.take(Meter::COUNT).map(Meters)).collect::<Option<_>>()?;
        let lanes = Lanes::carve(&mut rest, writers - 1)?;
        Some(Self {
            file,
            ports,
            updates,
            frames,
            signals,
            activity,
            lanes,
            meters,
            kernel,
            workers,
        })
    }

    pub(crate) fn file(&self) -> &File {
        &self.file
    }

    /// The number of places for ports, some of which may be vacant.
    pub fn ports(&self) -> usize {
        self.ports
    }

    /// Each worker's counters.
    pub fn worker_counters(&self) -> &[Counters] {
        &self.workers
    }

    /// What the XDP program and the kernel's sockets count, copied here by the data plane.
    pub fn kernel_counters(&self) -> &Counters {
        &self.kernel
    }

    /// Each worker's meters.
    pub fn worker_meters(&self) -> &[Meters] {
        &self.meters[1..]
    }

    /// What the XDP program meters, copied here by the data plane.
    pub fn kernel_meters(&self) -> &Meters {
        &self.meters[0]
    }

    /// A meter, summed over all its writers.
    pub fn meter(&self, meter: Meter) -> u64 {
        self.meters.iter().fold(0, |sum, block| sum.wrapping_add(block.get(meter)))
    }

    /// A counter, summed over all its writers.
    pub fn total(&self, port: PortId, counter: Counter) -> u64 {
        let blocks = self.workers.iter().chain([&self.kernel]);
        blocks.fold(0, |sum, block| sum.wrapping_add(block.get(port, counter)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reopen_with(index: usize, value: u64) -> Result<Region, RegionError> {
        let region = Region::create(2, 1).unwrap();
        Words::map(&region.file).unwrap()[index].store(value, Relaxed);
        Region::open(region.file)
    }

    #[test]
    fn a_wrong_header_is_refused() {
        assert!(matches!(reopen_with(0, 0), Err(RegionError::Damaged)));
        assert!(matches!(reopen_with(1, 99), Err(RegionError::Version(99))));
        assert!(matches!(reopen_with(2, u64::MAX), Err(RegionError::Damaged)));
        assert!(matches!(reopen_with(3, 2), Err(RegionError::Damaged)));
    }

    #[test]
    fn counters_are_summed_per_port() {
        let region = Region::create(2, 2).unwrap();
        region.worker_counters()[0].add(PortId(1), Counter::RxPackets, 3);
        region.worker_counters()[1].add(PortId(1), Counter::RxPackets, 4);
        region.kernel_counters().add(PortId(1), Counter::RxPackets, 5);
        assert_eq!(region.total(PortId(1), Counter::RxPackets), 12);
        assert_eq!(region.total(PortId(0), Counter::RxPackets), 0);
    }
}
