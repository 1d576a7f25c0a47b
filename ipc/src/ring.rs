//! A single-producer single-consumer ring of variable-length records.
//!
//! The memory holds two indices, each on a cache line of its own, and then a power of two of data
//! words. The indices count words and never wrap. A record is one header word (its length in bytes
//! and a tag) followed by its bytes, and may straddle the end of the data.
//!
//! The producer publishes a record with a release store of `tail`; the consumer gives the space
//! back with a release store of `head`. All state that matters is in those two words, so either
//! side may die at any instruction and a successor carries on: a half-written record was never
//! published. A full ring refuses the record; nothing is overwritten.

use std::ops::Deref;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

// The parent's, so that a test can compile this very file against a model checker's.
use super::AtomicU64;

const HEAD: usize = 0;
/// 128 bytes from `HEAD`, because x86 prefetches cache lines in pairs.
const TAIL: usize = 16;
const DATA: usize = 32;

/// The words that a ring with `capacity` data words occupies.
pub const fn footprint(capacity: usize) -> usize {
    DATA + capacity
}

/// Why a record was not written or read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RingError {
    /// There is no room until the consumer catches up.
    #[error("the ring is full")]
    Full,
    /// The record could never fit.
    #[error("the record is larger than the ring")]
    TooLarge,
    /// The other side wrote an impossible index or length.
    #[error("the ring's indices are corrupt")]
    Corrupt,
}

/// One ring's memory, before it takes a role.
#[derive(Clone, Debug)]
pub struct Ring<M> {
    memory: M,
    capacity: u64,
}

impl<M: Deref<Target = [AtomicU64]>> Ring<M> {
    /// Views `memory` as a ring, if it is the [`footprint`] of a power of two.
    pub fn new(memory: M) -> Option<Self> {
        let capacity = memory.len().checked_sub(DATA).filter(|words| words.is_power_of_two())?;
        Some(Self { memory, capacity: capacity as u64 })
    }

    /// Takes the writing end. There must be one at a time.
    pub fn producer(self) -> Producer<M> {
        let (head, tail) = (self.memory[HEAD].load(Acquire), self.memory[TAIL].load(Acquire));
        Producer { ring: self, head, tail }
    }

    /// Takes the reading end. There must be one at a time.
    pub fn consumer(self) -> Consumer<M> {
        let head = self.memory[HEAD].load(Acquire);
        Consumer { ring: self, head, tail: head }
    }

    fn word(&self, index: u64) -> &AtomicU64 {
        &self.memory[DATA + (index & (self.capacity - 1)) as usize]
    }

    /// The words in use between two indices.
    fn used(&self, head: u64, tail: u64) -> Result<u64, RingError> {
        Some(tail.wrapping_sub(head))
            .filter(|used| *used <= self.capacity)
            .ok_or(RingError::Corrupt)
    }
}

fn record_words(bytes: u64) -> u64 {
    1 + bytes.div_ceil(8)
}

/// The room that a record of `length` bytes takes.
pub fn record_bytes(length: usize) -> usize {
    8 * record_words(length as u64) as usize
}

/// The writing end of a ring.
#[derive(Debug)]
pub struct Producer<M> {
    ring: Ring<M>,
    /// The consumer's index as last seen; read again only when the ring looks full.
    head: u64,
    tail: u64,
}

impl<M: Deref<Target = [AtomicU64]>> Producer<M> {
    /// Reads the consumer's index again. If that is impossible, ours is published again, in case it
    /// was damage to ours that misled the consumer.
    fn catch_up(&mut self) -> Result<(), RingError> {
        let head = self.ring.memory[HEAD].load(Acquire);
        let republish = |_: &_| self.ring.memory[TAIL].store(self.tail, Release);
        self.ring.used(head, self.tail).inspect_err(republish)?;
        self.head = head;
        Ok(())
    }

    /// The bytes that are free.
    pub fn room(&mut self) -> usize {
        // After a failure, what was last seen still holds.
        let _ = self.catch_up();
        8 * self.ring.capacity.saturating_sub(self.tail.wrapping_sub(self.head)) as usize
    }

    /// Publishes one record.
    pub fn push(&mut self, tag: u32, bytes: &[u8]) -> Result<(), RingError> {
        let words = record_words(bytes.len() as u64);
        let room = self.ring.capacity.checked_sub(words).ok_or(RingError::TooLarge)?;
        if self.tail.wrapping_sub(self.head) > room {
            self.catch_up()?;
            if self.tail.wrapping_sub(self.head) > room {
                return Err(RingError::Full);
            }
        }
        self.ring.word(self.tail).store(u64::from(tag) << 32 | bytes.len() as u64, Relaxed);
        for (offset, chunk) in (1..).zip(bytes.chunks(8)) {
            let mut word = [0; 8];
            word[..chunk.len()].copy_from_slice(chunk);
            self.ring.word(self.tail.wrapping_add(offset)).store(u64::from_ne_bytes(word), Relaxed);
        }
        self.tail = self.tail.wrapping_add(words);
        self.ring.memory[TAIL].store(self.tail, Release);
        Ok(())
    }
}

/// The reading end of a ring.
#[derive(Debug)]
pub struct Consumer<M> {
    ring: Ring<M>,
    head: u64,
    /// The producer's index as last seen; read again only when the ring looks empty.
    tail: u64,
}

impl<M: Deref<Target = [AtomicU64]>> Consumer<M> {
    /// Copies the oldest record into `buffer` and returns its tag, or `None` if there is none.
    ///
    /// On [`RingError::Corrupt`] everything published so far is skipped, so that a healthy
    /// producer's next record is read.
    pub fn pop(&mut self, buffer: &mut Vec<u8>) -> Result<Option<u32>, RingError> {
        if self.head == self.tail {
            self.tail = self.ring.memory[TAIL].load(Acquire);
            if self.head == self.tail {
                return Ok(None);
            }
        }
        let header = self.ring.word(self.head).load(Relaxed);
        let length = header & u64::from(u32::MAX);
        let words = record_words(length);
        if !self.ring.used(self.head, self.tail).is_ok_and(|used| words <= used) {
            self.release(self.tail);
            return Err(RingError::Corrupt);
        }
        buffer.clear();
        for offset in 1..words {
            let word = self.ring.word(self.head.wrapping_add(offset)).load(Relaxed);
            buffer.extend_from_slice(&word.to_ne_bytes());
        }
        buffer.truncate(length as usize);
        self.release(self.head.wrapping_add(words));
        Ok(Some((header >> 32) as u32))
    }

    /// Skips all that has been published so far.
    pub fn emptied(mut self) -> Self {
        self.tail = self.ring.memory[TAIL].load(Acquire);
        self.release(self.tail);
        self
    }

    fn release(&mut self, head: u64) {
        self.head = head;
        self.ring.memory[HEAD].store(head, Release);
    }
}
