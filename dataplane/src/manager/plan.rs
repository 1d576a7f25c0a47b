//! Who gets what: queues among the workers, and a worker's frames among its ports.
//!
//! A port with sockets is granted frames when it is added, whether its device exists or not, and
//! keeps them until it is removed. The kernel neither takes more frames later nor gives back those
//! on offer, so a port that comes later gets what was kept spare and what others have left.

use super::kernel::host::HUGE_PAGE;
use crate::WorkerSettings;

/// Left to itself, a worker has no more frames than this for its first ports, unless its rings
/// would get under [`LEAST_SHARE`]. The kernel keeps a record of every frame for every socket.
const USUAL_FRAMES: u32 = 32_768;
/// What it then has for later ports.
const SPARE_FRAMES: u32 = 8192;
/// The ports yet to come for which each later one leaves as much as it takes.
const LATECOMERS: u32 = 3;
const LEAST_SHARE: u32 = 32;

/// The worker that serves each of a device's `queues`: the one that claims it, or else the one that
/// has the fewest.
pub fn owners(workers: &[&WorkerSettings], queues: u32) -> Vec<usize> {
    let claimant = |queue| workers.iter().position(|worker| worker.queues.contains(&queue));
    let mut loads = vec![0; workers.len()];
    (0..queues).filter_map(claimant).for_each(|worker| loads[worker] += 1);
    let mut spread = || {
        let lightest = (0..loads.len()).min_by_key(|worker| loads[*worker]).unwrap_or(0);
        loads[lightest] += 1;
        lightest
    };
    (0..queues).map(|queue| claimant(queue).unwrap_or_else(&mut spread)).collect()
}

/// How many of a device's `queues` each worker must be ready for.
pub fn queue_counts(workers: &[&WorkerSettings], queues: u32) -> Vec<u32> {
    let owners = owners(workers, queues);
    let count = |worker| owners.iter().filter(|owner| **owner == worker).count().max(1) as u32;
    (0..workers.len()).map(count).collect()
}

/// The frames that fill a port's rings.
pub fn wish(worker: &WorkerSettings, queues: u32) -> u32 {
    queues * worker.rx_ring + worker.tx_ring
}

/// The fewest with which a port works.
fn least(queues: u32) -> u32 {
    (queues * 3 / 2).max(2) * LEAST_SHARE
}

/// A worker's frames, as planned at the start.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    /// Those that it cannot do without.
    pub needed: u32,
    /// Those and the spare ones.
    pub wanted: u32,
    /// The grant of each of the first ports.
    pub each: u32,
}

impl Budget {
    /// For a worker with `ports` ports and up to `queues` queues on each.
    pub fn new(worker: &WorkerSettings, ports: u32, queues: u32) -> Self {
        let (ports, wish) = (ports.max(1), wish(worker, queues));
        let usual = wish.min((USUAL_FRAMES / ports).max(least(queues)));
        let page = if worker.huge_pages { HUGE_PAGE / worker.frame_size } else { 1 };
        let needed = worker.frames.unwrap_or(ports * usual + worker.batch).next_multiple_of(page);
        let wanted = needed + worker.frames.map_or(SPARE_FRAMES, |_| 0);
        Self { needed, wanted, each: wish.min(needed.saturating_sub(worker.batch) / ports) }
    }
}

/// The grant of each of `ports` later ports, out of `free` frames, if they are enough. As much is
/// left for each of the `awaited` ones.
pub fn later_grant(
    worker: &WorkerSettings,
    free: u32,
    (ports, awaited): (u32, u32),
    queues: u32,
) -> Option<u32> {
    let fair = free / (ports + awaited.max(worker.frames.map_or(LATECOMERS, |_| 0))).max(1);
    Some(wish(worker, queues).min(fair.max(least(queues)))).filter(|each| each * ports <= free)
}

/// Of a port's grant, the frames for each of its `queues`, and those for its output.
pub fn shares(worker: &WorkerSettings, granted: u32, queues: u32) -> (usize, usize) {
    // Whatever the queues want, the output must hold a batch while the one before is being sent.
    let reserved = (granted / 3).max((2 * worker.batch).min(granted / 2));
    let tx = worker.tx_ring.min(reserved.max(granted.saturating_sub(queues * worker.rx_ring)));
    let rx = worker.rx_ring.min((granted - tx) / queues.max(1));
    (rx.max(1) as usize, tx.max(1) as usize)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn claims_hold_and_the_other_queues_even_the_load() {
        let claiming = WorkerSettings { queues: vec![0, 1, 9], ..WorkerSettings::new(0) };
        let workers = [&claiming, &WorkerSettings::new(1), &WorkerSettings::new(2)];
        assert_eq!(owners(&workers, 7), [0, 0, 1, 2, 1, 2, 0]);
        assert_eq!(owners(&workers, 1), [0]);
    }

    #[test]
    fn shares_never_add_up_to_more_than_the_frames() {
        let worker = WorkerSettings::new(0);
        for (ports, planned, actual) in
            [(3, 1, 1), (3, 1, 8), (40, 1, 1), (16, 64, 64), (1024, 1, 1)]
        {
            let Budget { needed, each, .. } = Budget::new(&worker, ports, planned);
            let (rx, tx) = shares(&worker, each, actual);
            assert!(
                ports as usize * (actual as usize * rx + tx) <= (needed - worker.batch) as usize
            );
            assert!(
                rx >= 32 && tx >= if ports < 128 { 128 } else { 32 },
                "{ports} ports get {rx} and {tx}"
            );
        }
        assert_eq!(shares(&worker, Budget::new(&worker, 3, 2).each, 2), (2048, 1024));
    }

    #[test]
    fn the_spare_frames_serve_many_ports_at_once_or_one_after_another() {
        let worker = WorkerSettings::new(0);
        assert_eq!(later_grant(&worker, SPARE_FRAMES, (128, 0), 1), Some(64));
        assert_eq!(later_grant(&worker, SPARE_FRAMES, (129, 0), 1), None);
        let mut free = SPARE_FRAMES;
        let next = || later_grant(&worker, free, (1, 0), 1).inspect(|grant| free -= grant);
        let grants: Vec<_> = std::iter::from_fn(next).collect();
        assert_eq!((grants[0], grants.len()), (2048, 16));

        let provided = WorkerSettings { frames: Some(1 << 16), ..worker };
        assert_eq!(later_grant(&provided, 3072, (1, 0), 1), Some(3072));
        assert_eq!(later_grant(&provided, 3072, (1, 2), 1), Some(1024));
    }
}
