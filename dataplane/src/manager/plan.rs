//! Who gets what: queues among the workers, and a worker's frames among its ports.
//!
//! Every port with sockets has an equal part of a worker's frames, whether its device exists or not. So ports
//! come and go without a change to any other's share.

use super::port::Port;
use crate::WorkerSettings;
use crate::cache::Medium;

/// Left to itself, a worker has no more frames than this unless its rings would get under
/// [`LEAST_SHARE`]. The kernel keeps a record of every frame for every socket.
const USUAL_FRAMES: u32 = 32_768;
const LEAST_SHARE: u32 = 32;
const HUGE_PAGE: u32 = 2 << 20;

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

/// How many of the ports need frames.
pub fn wires(ports: &[Port]) -> u32 {
    ports.iter().filter(|port| port.medium == Medium::Wire).count().max(1) as u32
}

/// The frames for a worker with `ports` ports and up to `queues` queues on each.
pub fn frame_count(worker: &WorkerSettings, ports: u32, queues: u32) -> u32 {
    let wanted = queues * worker.rx_ring + worker.tx_ring;
    let each = wanted.min((USUAL_FRAMES / ports).max((queues * 3 / 2).max(2) * LEAST_SHARE));
    let frames = worker.frames.unwrap_or(ports * each + worker.batch);
    frames.next_multiple_of(if worker.huge_pages { HUGE_PAGE / worker.frame_size } else { 1 })
}

/// The frames for each of a port's `queues`, and those for its output.
pub fn shares(worker: &WorkerSettings, frames: u32, ports: u32, queues: u32) -> (usize, usize) {
    let granted = frames.saturating_sub(worker.batch) / ports;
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
            let frames = frame_count(&worker, ports, planned);
            let (rx, tx) = shares(&worker, frames, ports, actual);
            assert!(
                ports as usize * (actual as usize * rx + tx) <= (frames - worker.batch) as usize
            );
            assert!(
                rx >= 32 && tx >= if ports < 128 { 128 } else { 32 },
                "{ports} ports get {rx} and {tx}"
            );
        }
        assert_eq!(shares(&worker, frame_count(&worker, 3, 2), 3, 2), (2048, 1024));
    }
}
