//! Test traffic: a [`Generator`] that numbers and timestamps it, and a [`Sink`] that checks it.
//!
//! A flow is the datagrams from one source to one group in one run of a generator. Each datagram
//! begins with a [`Stamp`], from which a [`Tally`] works out what was lost, repeated or late.

mod flow;
mod frames;
mod generator;
mod pacer;
mod sink;
mod stamp;
mod tally;

use std::fmt;
use std::net::Ipv4Addr;

use anyhow::{Result, ensure};

pub use flow::Counts;
pub use frames::{MIN_FRAME, group_mac};
pub use generator::{Generator, Load, Sent};
pub use sink::{Received, Sink};
pub use stamp::Stamp;
pub use tally::{FlowSummary, Latency, Summary, Tally};

pub use crate::system::wall_clock;

/// The UDP port of test traffic, unless another is chosen.
pub const PORT: u16 = 5001;

/// Consecutive addresses: at least one, and none beyond the end of their class.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Addresses {
    first: u32,
    count: u32,
}

impl Addresses {
    /// `count` groups from `first` on.
    pub fn groups(first: Ipv4Addr, count: u32) -> Result<Self> {
        Self::new(first, count, "multicast", Ipv4Addr::is_multicast)
    }

    /// `count` sources from `first` on.
    pub fn sources(first: Ipv4Addr, count: u32) -> Result<Self> {
        Self::new(first, count, "unicast", |address| address.octets()[0] < 224)
    }

    fn new(first: Ipv4Addr, count: u32, class: &str, fits: fn(&Ipv4Addr) -> bool) -> Result<Self> {
        ensure!(fits(&first), "{first} is not a {class} address");
        ensure!(count > 0, "at least one {class} address is needed");
        let last = Ipv4Addr::from_bits(first.to_bits().saturating_add(count - 1));
        ensure!(fits(&last), "{count} addresses from {first} run past the last {class} address");
        Ok(Self { first: first.to_bits(), count })
    }

    /// How many there are.
    pub fn count(self) -> u32 {
        self.count
    }

    /// Whether `address` is among them.
    pub fn contains(self, address: Ipv4Addr) -> bool {
        address.to_bits().wrapping_sub(self.first) < self.count
    }

    /// Each in turn.
    pub fn iter(self) -> impl Iterator<Item = Ipv4Addr> {
        (self.first..self.first + self.count).map(Ipv4Addr::from_bits)
    }

    /// The one at `index`, counting round and round.
    fn cycle(self, index: u64) -> Ipv4Addr {
        Ipv4Addr::from_bits(self.first + (index % u64::from(self.count)) as u32)
    }
}

impl fmt::Display for Addresses {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.cycle(0), self.cycle(u64::from(self.count) - 1)) {
            (first, last) if first == last => write!(out, "{first}"),
            (first, last) => write!(out, "{first}–{last}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_stay_inside_their_class() {
        let last_page = Ipv4Addr::new(239, 255, 255, 0);
        assert_eq!(Addresses::groups(last_page, 256).unwrap().iter().count(), 256);
        for count in [0, 257, u32::MAX] {
            assert!(Addresses::groups(last_page, count).is_err(), "{count}");
        }
        assert!(Addresses::groups(Ipv4Addr::new(10, 0, 0, 1), 1).is_err());
        assert!(Addresses::sources(Ipv4Addr::new(223, 255, 255, 255), 2).is_err());
    }
}
