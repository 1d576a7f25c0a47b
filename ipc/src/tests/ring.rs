//! The ring, sound and damaged.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::ring::{Ring, RingError, footprint};

fn memory(capacity: usize) -> Arc<[AtomicU64]> {
    (0..footprint(capacity)).map(|_| AtomicU64::new(0)).collect()
}

fn ring(capacity: usize) -> Ring<Arc<[AtomicU64]>> {
    Ring::new(memory(capacity)).unwrap()
}

fn record(number: u32) -> Vec<u8> {
    (0..number % 61).map(|offset| (number + offset) as u8).collect()
}

#[test]
fn a_full_ring_pushes_back_and_loses_nothing() {
    let ring = ring(8);
    let (mut producer, mut consumer) = (ring.clone().producer(), ring.consumer());
    let mut buffer = Vec::new();
    assert_eq!(producer.push(0, &[0; 57]), Err(RingError::TooLarge));
    assert_eq!(producer.push(1, &[1; 40]), Ok(()));
    assert_eq!(producer.push(2, &[2; 9]), Err(RingError::Full));
    assert_eq!(consumer.pop(&mut buffer), Ok(Some(1)));
    assert_eq!(buffer, [1; 40]);
    assert_eq!(producer.push(2, &[2; 9]), Ok(()));
    assert_eq!(consumer.pop(&mut buffer), Ok(Some(2)));
    assert_eq!(buffer, [2; 9]);
    assert_eq!(consumer.pop(&mut buffer), Ok(None));
}

#[test]
fn records_cross_threads_in_order_while_both_ends_are_replaced() {
    const RECORDS: u32 = 20_000;
    let ring = ring(1024);
    let writer = ring.clone();
    let thread = std::thread::spawn(move || {
        for number in 0..RECORDS {
            while writer.clone().producer().push(number, &record(number)).is_err() {
                std::thread::yield_now();
            }
        }
    });
    let (mut expected, mut buffer) = (0, Vec::new());
    while expected < RECORDS {
        match ring.clone().consumer().pop(&mut buffer).unwrap() {
            Some(tag) => {
                assert_eq!((tag, &buffer), (expected, &record(expected)));
                expected += 1;
            }
            None => std::thread::yield_now(),
        }
    }
    thread.join().unwrap();
}

#[test]
fn an_impossible_length_is_reported_and_skipped() {
    let memory = memory(8);
    let ring = Ring::new(memory.clone()).unwrap();
    let (mut producer, mut consumer) = (ring.clone().producer(), ring.clone().consumer());
    producer.push(1, b"first").unwrap();
    memory[footprint(0)].store(1 << 20, Relaxed);
    assert_eq!(consumer.pop(&mut Vec::new()), Err(RingError::Corrupt));
    producer.push(2, b"second").unwrap();
    assert_eq!(consumer.pop(&mut Vec::new()), Ok(Some(2)));
}

#[test]
fn an_impossible_head_is_reported() {
    let memory = memory(8);
    memory[0].store(99, Relaxed);
    assert_eq!(Ring::new(memory).unwrap().producer().push(0, &[]), Err(RingError::Corrupt));
}

#[test]
fn a_full_ring_whose_tail_is_damaged_recovers_with_the_same_ends() {
    let (memory, mut buffer) = (memory(8), Vec::new());
    let ring = Ring::new(memory.clone()).unwrap();
    let (mut producer, mut consumer) = (ring.clone().producer(), ring.consumer());
    producer.push(1, &[1; 56]).unwrap();
    memory[16].store(1 << 40, Relaxed);
    assert_eq!(consumer.pop(&mut buffer), Err(RingError::Corrupt));
    assert_eq!(producer.push(2, b"refused"), Err(RingError::Corrupt));
    assert_eq!(consumer.pop(&mut buffer), Err(RingError::Corrupt));
    assert_eq!((producer.push(3, b"again"), consumer.pop(&mut buffer)), (Ok(()), Ok(Some(3))));
}

#[test]
fn after_any_damage_both_ends_return_and_new_ones_carry_records_again() {
    let (mut random, mut buffer) = (fastrand::Rng::with_seed(1), Vec::new());
    for _ in 0..2000 {
        let memory = memory(32);
        let ring = Ring::new(memory.clone()).unwrap();
        let (mut producer, mut consumer) = (ring.clone().producer(), ring.clone().consumer());
        for number in 0..40 {
            let anywhere = random.usize(..memory.len());
            let word = &memory[random.choice([0, 16, anywhere]).unwrap()];
            match random.u8(..8) {
                0 => word.store(random.u64(..), Relaxed),
                1 => _ = word.fetch_xor(1 << random.u8(..8), Relaxed),
                2..5 => _ = producer.push(number, &record(number)),
                _ => assert!(consumer.pop(&mut buffer).is_err() || buffer.len() < 32 * 8),
            }
        }
        let mut consumer = ring.clone().consumer();
        assert!((0..=32).any(|_| consumer.pop(&mut buffer) == Ok(None)));
        assert_eq!(ring.producer().push(7, b"again"), Ok(()));
        assert_eq!((consumer.pop(&mut buffer), &buffer[..]), (Ok(Some(7)), &b"again"[..]));
    }
}
