//! The worker among drivers that take every liberty, under seeded chance.

use super::*;
use crate::worker::exercise::rig::{HANDED, MANNERS, Rig};
use crate::worker::exercise::{exercise, exercise_seeds, play};

/// A datagram with DF that tells its port of arrival and its number.
fn numbered(wire: usize, number: u32, size: usize) -> Vec<u8> {
    edited(&[&[wire as u8], &number.to_be_bytes()[..], &payload(size)].concat(), |_| {})
}

#[test]
fn every_copy_leaves_once_whole_and_in_order_or_is_counted() {
    let drops = [Counter::TxRingFull, Counter::TxRefused, Counter::TooBig, Counter::HandOffFull];
    let mut seen = [0; 4];
    for seed in 0..10 {
        let (mut rig, mut random) = (Rig::new().unwrap(), fastrand::Rng::with_seed(seed));
        let all = Vec::from_iter((0..=HANDED.0).map(LinkId));
        let entry = Entry { accept: all.clone(), outputs: all, ..Entry::default() };
        rig.apply(&Update::Entry(Key::any_source(GROUP), Some(entry)));
        let mut offered = Vec::new();
        for _ in 0..2000 {
            let (wire, choice) = (random.usize(..MANNERS.len()), random.usize(..));
            match random.u16(..400) {
                0..100 => (0..random.u8(1..12)).for_each(|_| {
                    let size = random.choice([0, 0, 0, 0, 900, 1745, 1746, 5000, 8967]).unwrap();
                    offered.push(numbered(wire, offered.len() as u32, size));
                    rig.arrive(wire, &offered[offered.len() - 1], choice);
                }),
                100..200 => _ = rig.worker.step(),
                200..394 => rig.work(wire, random.usize(..40), random.usize(..60), choice),
                394..398 => rig.collect_parcels(),
                398 => rig.worker.set_batch(random.usize(1..=16)),
                _ => rig.reopen(wire),
            }
        }
        assert_eq!(rig.settle(), Ok(()), "seed {seed}");

        for (port, sent) in rig.sent.iter().enumerate() {
            let mut last = [None; MANNERS.len()];
            for frame in sent {
                let number = u32::from_be_bytes(*frame[43..].first_chunk().unwrap()) as usize;
                assert_eq!(*frame, forwarded(&offered[number], port as u16), "seed {seed}");
                assert!(last[usize::from(frame[42])].replace(number) < Some(number), "seed {seed}");
            }
            let own = |counts: &[usize; 3]| counts.get(port).copied().unwrap_or(0);
            let lost = drops.map(|reason| rig.count(port, reason));
            assert_eq!(
                sent.len() + own(&rig.stranded) + lost.iter().sum::<usize>(),
                rig.received.iter().sum::<usize>() - own(&rig.received),
                "seed {seed}, port {port}"
            );
            assert!(sent.len() > 100);
            seen = std::array::from_fn(|at| seen[at] + lost[at]);
        }
    }
    assert!(!seen.contains(&0), "{seen:?}");
}

#[test]
fn nothing_moves_in_zero_copy_mode_without_a_kick() {
    use crate::rings::Rings;
    let mut rig = Rig::new().unwrap();
    let frame = Frame { len: 60, ..rig.worker.egress.pool.take(1).0[0] };
    let (driver, memory) = rig.worker.device(PortId(0)).unwrap();
    driver.transmit(&[frame]);
    assert_eq!(driver.send(1, memory).len(), 0);
    driver.kick();
    assert_eq!(driver.send(1, memory).len(), 1);
    // The rig notices what a worker must not do.
    driver.transmit(&[frame]);
    assert_eq!(rig.settle(), Err("a frame was in two places at once".to_owned()));
}

#[test]
fn any_script_keeps_the_books_and_together_they_reach_every_outcome() {
    let mut unseen = Vec::from_iter(Counter::iter());
    for seed in 0..60 {
        let mut script = vec![0; 20_000];
        fastrand::Rng::with_seed(seed).fill(&mut script);
        let rig = play(&script).unwrap_or_else(|rule| panic!("seed {seed}: {rule}"));
        unseen.retain(|counter| (0..6).all(|port| rig.count(port, *counter) == 0));
    }
    use Counter::*;
    let kernels = [Offloaded, ControlToKernel, FragmentsToKernel, NoSocket, RxRingFull, RxNoFrame];
    let rare = [Delivered, ChecksumsCompleted, SignalsDeferred, ControlRingFull, NoFreeFrame];
    unseen.retain(|counter| !kernels.contains(counter) && !rare.contains(counter));
    assert_eq!(unseen, []);
    assert_eq!(exercise_seeds().iter().try_for_each(|seed| exercise(seed)), Ok(()));
}
