//! A hash table of fixed size whose buckets are cache lines.
//!
//! It is written here because a worker needs what general tables do not offer: the address of a
//! key's bucket, to prefetch it a batch ahead, and removal without tombstones, so that churn never
//! forces a rehash. It is at most half full. A key lies in its home bucket, or past it with only
//! full buckets between.

use super::flows::{NO_RULE, RuleId};
use crate::frames::prefetch;

/// A key. Its default is no key, and marks an empty slot.
pub trait BucketKey: Copy + Default + Eq {
    /// All of the key, mixed with a secret. The high bits are used.
    fn hash(self, seed: u64) -> u64;
}

#[derive(Clone, Copy, Debug)]
#[repr(C, align(64))]
struct Bucket<K, const SLOTS: usize> {
    keys: [K; SLOTS],
    rules: [RuleId; SLOTS],
}

impl<K: BucketKey, const SLOTS: usize> Bucket<K, SLOTS> {
    /// The rule of `key`, if it is here. All slots are compared, since no branch could tell which.
    #[inline]
    fn rule_of(&self, key: K) -> RuleId {
        let or_none =
            |slot: usize| self.rules[slot] | RuleId::from(self.keys[slot] == key).wrapping_sub(1);
        (0..SLOTS).fold(NO_RULE, |rule, slot| rule & or_none(slot))
    }

    #[inline]
    fn is_full(&self) -> bool {
        self.rules.iter().fold(true, |full, rule| full & (*rule != NO_RULE))
    }

    fn slot_of(&self, key: K) -> Option<usize> {
        self.keys.iter().position(|held| *held == key)
    }

    fn vacancy(&self) -> Option<usize> {
        self.slot_of(K::default())
    }
}

#[derive(Debug)]
pub struct Buckets<K, const SLOTS: usize> {
    buckets: Box<[Bucket<K, SLOTS>]>,
    seed: u64,
}

impl<K: BucketKey, const SLOTS: usize> Buckets<K, SLOTS> {
    /// A table for at most `capacity` keys. The caller keeps within that.
    pub fn new(capacity: usize, seed: u64) -> Self {
        let empty = Bucket { keys: [K::default(); SLOTS], rules: [NO_RULE; SLOTS] };
        Self { buckets: vec![empty; 2 * capacity / SLOTS + 1].into(), seed }
    }

    #[inline]
    fn home(&self, key: K) -> usize {
        (((key.hash(self.seed) >> 32) * self.buckets.len() as u64) >> 32) as usize
    }

    fn after(&self, place: usize) -> usize {
        if place + 1 == self.buckets.len() { 0 } else { place + 1 }
    }

    /// The bucket and slot that hold `key`, or else the empty ones where it would go.
    fn find(&self, key: K) -> Result<(usize, usize), (usize, usize)> {
        let mut place = self.home(key);
        loop {
            match (self.buckets[place].slot_of(key), self.buckets[place].vacancy()) {
                (Some(slot), _) => return Ok((place, slot)),
                (None, Some(slot)) => return Err((place, slot)),
                (None, None) => place = self.after(place),
            }
        }
    }

    #[inline(never)]
    pub fn get(&self, key: K) -> RuleId {
        self.find(key).map_or(NO_RULE, |(place, slot)| self.buckets[place].rules[slot])
    }

    /// Asks for the bucket of each key, and notes its place in `homes`.
    #[inline]
    pub fn prefetch(&self, keys: impl Iterator<Item = K>, homes: &mut [u32]) {
        for (home, key) in homes.iter_mut().zip(keys) {
            *home = self.home(key) as u32;
            prefetch(self.buckets.as_ptr().wrapping_add(*home as usize));
        }
    }

    /// Looks up each of those keys.
    #[inline]
    pub fn get_all(&self, keys: impl Iterator<Item = K>, homes: &[u32], rules: &mut [RuleId]) {
        for ((rule, home), key) in rules.iter_mut().zip(homes).zip(keys) {
            let bucket = &self.buckets[*home as usize];
            *rule = bucket.rule_of(key);
            if *rule == NO_RULE && bucket.is_full() {
                *rule = self.get(key);
            }
        }
    }

    /// Sets a key's rule, and says whether the key is new.
    pub fn insert(&mut self, key: K, rule: RuleId) -> bool {
        let found = self.find(key);
        let (Ok(at) | Err(at)) = found;
        self.put(at, key, rule);
        found.is_err()
    }

    fn put(&mut self, (place, slot): (usize, usize), key: K, rule: RuleId) {
        (self.buckets[place].keys[slot], self.buckets[place].rules[slot]) = (key, rule);
    }

    /// Removes a key, and says whether it was there. Keys that had passed it close the gap.
    pub fn remove(&mut self, key: K) -> bool {
        let Ok(mut gap) = self.find(key) else { return false };
        let length = self.buckets.len();
        let distance = |from, to| if to >= from { to - from } else { to + length - from };
        let mut place = gap.0;
        while self.buckets[place].vacancy().is_none() {
            place = self.after(place);
            let Bucket { keys, rules } = self.buckets[place];
            let passed = |key: &K| {
                *key != K::default() && distance(self.home(*key), place) >= distance(gap.0, place)
            };
            if let Some(slot) = keys.iter().position(passed) {
                self.put(gap, keys[slot], rules[slot]);
                gap = (place, slot);
            }
        }
        self.put(gap, K::default(), NO_RULE);
        true
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    /// Has only a few hashes, so that runs of full buckets form, meet and wrap round the end.
    impl BucketKey for u8 {
        fn hash(self, _: u64) -> u64 {
            [0, u64::MAX / 8, u64::MAX / 2, u64::MAX][usize::from(self % 4)]
        }
    }

    #[test]
    fn crowded_buckets_agree_with_a_plain_map() {
        let (mut table, mut model) = (Buckets::<u8, 2>::new(24, 0), BTreeMap::new());
        let mut random = fastrand::Rng::with_seed(3);
        for rule in 0..20_000 {
            let key = random.u8(1..=24);
            match random.u8(..3) {
                0 => assert_eq!(table.remove(key), model.remove(&key).is_some()),
                _ => assert_eq!(table.insert(key, rule), model.insert(key, rule).is_none()),
            }
            assert!((1..=24).all(|key| table.get(key) == *model.get(&key).unwrap_or(&NO_RULE)));
        }
    }
}
