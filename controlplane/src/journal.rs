//! What a control plane writes down, so that a successor can carry on where it was killed.
//!
//! Each protocol has a `memory` module with two types. A `Subject` names one thing worth
//! remembering, such as a tree or a neighbour. A `Memory` is all that is remembered of it, its name
//! included. Memories hold no deadlines, so a refresh writes nothing: the successor starts each
//! timer anew and asks its neighbours, and what nobody confirms expires.
//!
//! The [`Router`](crate::Router) turns them into [`Record`]s. The daemon stores those before it
//! sends the packets and updates of the same turn, so nobody has seen more than a successor knows.

use std::collections::BTreeSet;

/// Raised whenever a `Subject` or a `Memory` is encoded differently.
pub const FORMAT_VERSION: u32 = 1;

/// One change to the journal, which is a map from keys to values. Only a router can read them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// What it is about.
    pub key: Vec<u8>,
    /// What holds now; `None` forgets the key.
    pub value: Option<Vec<u8>>,
}

/// The subjects whose memory may have changed. None are kept until somebody wants them.
#[derive(Debug)]
pub(crate) struct Changed<S>(Option<BTreeSet<S>>);

impl<S> Default for Changed<S> {
    fn default() -> Self {
        Self(None)
    }
}

impl<S: Ord> Changed<S> {
    pub fn start(&mut self) {
        self.0.get_or_insert_default();
    }

    pub fn mark(&mut self, subject: S) {
        if let Some(subjects) = &mut self.0 {
            subjects.insert(subject);
        }
    }

    pub fn pop(&mut self) -> Option<S> {
        self.0.as_mut()?.pop_first()
    }
}
