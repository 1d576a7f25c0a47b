//! Named event counters.

use std::marker::PhantomData;

use strum::IntoEnumIterator;

/// A counter for each variant of a field-less enum, named by `strum::IntoStaticStr`.
#[derive(Debug)]
pub struct Tally<E> {
    counts: Vec<u64>,
    events: PhantomData<E>,
}

impl<E: IntoEnumIterator> Default for Tally<E> {
    fn default() -> Self {
        Self { counts: vec![0; E::iter().count()], events: PhantomData }
    }
}

impl<E: IntoEnumIterator + PartialEq + Into<&'static str>> Tally<E> {
    /// Counts one event.
    pub fn count(&mut self, event: E) {
        if let Some((_, count)) = E::iter().zip(&mut self.counts).find(|(e, _)| *e == event) {
            *count += 1;
        }
    }

    /// How often an event has happened.
    pub fn get(&self, event: E) -> u64 {
        E::iter().zip(&self.counts).find(|(e, _)| *e == event).map_or(0, |(_, count)| *count)
    }

    /// Every counter with its name, zero or not.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, u64)> {
        E::iter().map(Into::into).zip(self.counts.iter().copied())
    }
}
