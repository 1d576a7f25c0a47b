//! A small longest-prefix map: one hash probe for each prefix length in use.

use std::net::Ipv4Addr;

use hashbrown::HashMap;
use ipnet::Ipv4Net;

#[derive(Clone, Debug)]
pub struct Prefixes<T> {
    values: HashMap<Ipv4Net, T>,
    /// The prefix lengths in use, longest first, and how many prefixes have each.
    lengths: Vec<(u8, usize)>,
}

impl<T> Default for Prefixes<T> {
    fn default() -> Self {
        Self { values: HashMap::new(), lengths: Vec::new() }
    }
}

impl<T> Prefixes<T> {
    /// The value of the longest prefix that covers `address`.
    pub fn longest(&self, address: Ipv4Addr) -> Option<&T> {
        let at = |length| self.values.get(&Ipv4Net::new(address, length).ok()?.trunc());
        self.lengths.iter().find_map(|(length, _)| at(*length))
    }

    /// Sets or removes a prefix.
    pub fn set(&mut self, prefix: Ipv4Net, value: Option<T>) {
        let (length, before) = (prefix.prefix_len(), self.values.len());
        match value {
            Some(value) => self.values.insert(prefix, value),
            None => self.values.remove(&prefix),
        };
        let place = self.lengths.partition_point(|(other, _)| *other > length);
        if self.lengths.get(place).is_none_or(|(other, _)| *other != length) {
            self.lengths.insert(place, (length, 0));
        }
        self.lengths[place].1 = self.lengths[place].1 + self.values.len() - before;
        self.lengths.retain(|(_, count)| *count > 0);
    }

    pub fn keys(&self) -> impl Iterator<Item = Ipv4Net> {
        self.values.keys().copied()
    }
}
