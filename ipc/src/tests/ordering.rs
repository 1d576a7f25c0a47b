//! The ring's own source, run by loom through every interleaving that the memory model allows.
//!
//! The indices are loom's atomics. The data words are its plain cells, so any access to one that the
//! indices do not order is reported, even where a relaxed atomic would happen to read right.

use std::rc::Rc;
use std::sync::atomic::Ordering::{self, Relaxed};

use loom::cell::Cell;
use loom::sync::atomic;

#[allow(clippy::duplicate_mod, dead_code)]
#[path = "../ring.rs"]
mod ring;

use ring::{Ring, RingError, footprint};

/// An access to an index, which a test may make relaxed.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Access {
    Load,
    Store,
}

/// What the ring takes for an atomic word.
enum AtomicU64 {
    Index(atomic::AtomicU64, Option<Access>),
    Data(Cell<u64>),
}

impl AtomicU64 {
    fn load(&self, order: Ordering) -> u64 {
        match self {
            Self::Index(index, Some(Access::Load)) => index.load(Relaxed),
            Self::Index(index, _) => index.load(order),
            Self::Data(cell) => cell.get(),
        }
    }

    fn store(&self, value: u64, order: Ordering) {
        match self {
            Self::Index(index, Some(Access::Store)) => index.store(value, Relaxed),
            Self::Index(index, _) => index.store(value, order),
            Self::Data(cell) => cell.set(value),
        }
    }
}

/// Sends three records through a ring with room for two, so that the last reuses the first's place.
/// Neither end waits for the other: whatever has not got through is checked afterwards.
fn check(weakened: Option<(usize, Access)>) {
    loom::model(move || {
        let word = |place| match weakened.filter(|(index, _)| *index == place) {
            _ if place >= footprint(0) => AtomicU64::Data(Cell::new(0)),
            weak => AtomicU64::Index(atomic::AtomicU64::new(0), weak.map(|(_, access)| access)),
        };
        let ring = Ring::new((0..footprint(4)).map(word).collect::<Rc<[_]>>()).unwrap();
        let (mut producer, mut consumer) = (ring.clone().producer(), ring.consumer());
        let sender = loom::thread::spawn(move || {
            let pushed = |tag: &u32| producer.push(*tag, &[*tag as u8; 5]) != Err(RingError::Full);
            (0..3).take_while(pushed).count() as u32
        });
        let (mut next, mut buffer) = (0, Vec::new());
        let mut drain = || {
            while let Some(tag) = consumer.pop(&mut buffer).unwrap() {
                assert_eq!((tag, &buffer[..]), (next, &[next as u8; 5][..]));
                next += 1;
            }
        };
        drain();
        drain();
        let sent = sender.join().unwrap();
        drain();
        assert_eq!(next, sent);
    });
}

const HEAD: usize = 0;
const TAIL: usize = 16;

#[test]
fn every_record_is_ordered_by_the_indices() {
    check(None);
}

#[test]
#[should_panic(expected = "Causality violation")]
fn the_tail_must_be_released() {
    check(Some((TAIL, Access::Store)));
}

#[test]
#[should_panic(expected = "Causality violation")]
fn the_tail_must_be_acquired() {
    check(Some((TAIL, Access::Load)));
}

#[test]
#[should_panic(expected = "Causality violation")]
fn the_head_must_be_released() {
    check(Some((HEAD, Access::Store)));
}

#[test]
#[should_panic(expected = "Causality violation")]
fn the_head_must_be_acquired() {
    check(Some((HEAD, Access::Load)));
}
