//! What the links produce, and the little that they must know of each other.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, VecDeque};
use std::net::Ipv4Addr;

use super::{Counter, Event, Subject};
use crate::journal::Changed;
use crate::{Packet, Tally};

#[derive(Debug, Default)]
pub struct Output {
    pub packets: VecDeque<Packet>,
    pub events: VecDeque<Event>,
    pub counters: Tally<Counter>,
    pub changed: Changed<Subject>,
    pub census: Census,
}

/// On how many links each group has been reported.
#[derive(Debug, Default)]
pub struct Census(BTreeMap<Ipv4Addr, u16>);

impl Census {
    pub fn add(&mut self, group: Ipv4Addr) {
        *self.0.entry(group).or_default() += 1;
    }

    pub fn remove(&mut self, group: Ipv4Addr) {
        if let Entry::Occupied(mut links) = self.0.entry(group) {
            *links.get_mut() -= 1;
            if *links.get() == 0 {
                links.remove();
            }
        }
    }

    /// Whether a router that may hold `capacity` groups can hold this one.
    pub fn has_room_for(&self, group: Ipv4Addr, capacity: usize) -> bool {
        self.0.len() < capacity || self.0.contains_key(&group)
    }
}
