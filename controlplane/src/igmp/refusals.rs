//! The last joins that a link refused, so that `pith explain` can say why a host gets nothing.

use std::collections::VecDeque;
use std::net::Ipv4Addr;

use super::Counter;
use crate::Time;

const MAX_REFUSALS: usize = 64;

#[derive(Clone, Copy, Debug)]
pub struct Refusal {
    pub group: Ipv4Addr,
    pub host: Ipv4Addr,
    pub reason: Counter,
    pub at: Time,
}

/// The latest of each group and reason, oldest first.
#[derive(Debug, Default)]
pub struct Refusals(VecDeque<Refusal>);

impl Refusals {
    pub fn note(&mut self, new: Refusal) {
        self.0.retain(|old| (old.group, old.reason) != (new.group, new.reason));
        if self.0.len() == MAX_REFUSALS {
            self.0.pop_front();
        }
        self.0.push_back(new);
    }

    pub fn of(&self, group: Ipv4Addr) -> impl Iterator<Item = &Refusal> {
        self.0.iter().filter(move |refusal| refusal.group == group)
    }
}
