//! Named timers, ordered by deadline.

use std::collections::{BTreeMap, BTreeSet};

use crate::Time;

/// At most one deadline per key. Every operation is logarithmic, memory follows the number of
/// running timers, and equal deadlines fire in key order, so that a simulation replays exactly.
#[derive(Debug)]
pub struct Timers<K> {
    by_key: BTreeMap<K, Time>,
    by_deadline: BTreeSet<(Time, K)>,
}

impl<K> Default for Timers<K> {
    fn default() -> Self {
        Self { by_key: BTreeMap::new(), by_deadline: BTreeSet::new() }
    }
}

impl<K: Copy + Ord> Timers<K> {
    /// Starts or restarts a timer.
    pub fn set(&mut self, key: K, deadline: Time) {
        if let Some(old) = self.by_key.insert(key, deadline) {
            self.by_deadline.remove(&(old, key));
        }
        self.by_deadline.insert((deadline, key));
    }

    /// Starts a timer, or brings it forward; never puts it back.
    pub fn set_earlier(&mut self, key: K, deadline: Time) {
        if deadline < self.get(key).unwrap_or(Time::NEVER) {
            self.set(key, deadline);
        }
    }

    /// Stops a timer, and says whether it was running.
    pub fn cancel(&mut self, key: K) -> bool {
        self.by_key.remove(&key).is_some_and(|old| self.by_deadline.remove(&(old, key)))
    }

    /// A running timer's deadline.
    pub fn get(&self, key: K) -> Option<Time> {
        self.by_key.get(&key).copied()
    }

    /// The earliest deadline.
    pub fn next(&self) -> Option<Time> {
        self.by_deadline.first().map(|(deadline, _)| *deadline)
    }

    /// Removes and returns the earliest timer, if it is due.
    pub fn pop_due(&mut self, now: Time) -> Option<K> {
        self.next().filter(|deadline| *deadline <= now)?;
        let (_, key) = self.by_deadline.pop_first()?;
        self.by_key.remove(&key);
        Some(key)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn timers_fire_once_at_their_latest_setting() {
        let at = |seconds| Time::ZERO + Duration::from_secs(seconds);
        let mut timers = Timers::default();
        timers.set('a', at(1));
        timers.set('a', at(5));
        timers.set('b', at(3));
        timers.set_earlier('b', at(9));
        timers.set('c', at(2));
        assert!(timers.cancel('c'));
        assert_eq!(timers.next(), Some(at(3)));
        assert_eq!(timers.pop_due(at(2)), None);
        let fired: Vec<_> = std::iter::from_fn(|| timers.pop_due(at(5))).collect();
        assert_eq!((fired, timers.next()), (vec!['b', 'a'], None));
    }
}
