//! A set of mappings from ranges of groups to cores, each with its own expiry.
//!
//! Every router has the RP-Set, which only bootstrap messages change. The bootstrap router also has
//! the C-RP-Set, which advertisements change. No range in a set is without a core.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;
use pith_ipc::Rendezvous;

use super::Candidate;
use super::wire::{Core, Range};
use crate::{Time, Timers};

/// The most mappings in one set.
pub const MAX_MAPPINGS: usize = 4096;
/// A message counts the cores of a range in one byte.
const MAX_PER_RANGE: usize = u8::MAX as usize;

/// There is no room for a mapping.
#[derive(Debug)]
pub struct Full;

#[derive(Debug, Default)]
pub struct CoreSet {
    cores: BTreeMap<(Ipv4Net, Ipv4Addr), Core>,
    expiries: Timers<(Ipv4Net, Ipv4Addr)>,
}

impl CoreSet {
    /// Adds, refreshes or, with a holdtime of zero, removes a mapping. Says whether that is news.
    pub fn set(&mut self, now: Time, groups: Ipv4Net, core: Core) -> Result<bool, Full> {
        let key = (groups, core.address);
        if core.holdtime == 0 {
            self.expiries.cancel(key);
            return Ok(self.cores.remove(&key).is_some());
        }
        if !self.cores.contains_key(&key)
            && (self.cores.len() >= MAX_MAPPINGS || self.of(groups).count() >= MAX_PER_RANGE)
        {
            return Err(Full);
        }
        self.expiries.set(key, now + holdtime(&core));
        Ok(self.cores.insert(key, core) != Some(core))
    }

    /// Makes these the only cores of a range, as far as there is room.
    pub fn replace(&mut self, now: Time, groups: Ipv4Net, cores: &[Core]) -> Result<(), Full> {
        for old in Vec::from_iter(self.of(groups)) {
            self.set(now, groups, Core { holdtime: 0, ..old })?;
        }
        cores.iter().try_for_each(|core| self.set(now, groups, *core).map(drop))
    }

    /// The cores of exactly this range.
    pub fn of(&self, groups: Ipv4Net) -> impl Iterator<Item = Core> {
        let keys = (groups, Ipv4Addr::UNSPECIFIED)..=(groups, Ipv4Addr::BROADCAST);
        self.cores.range(keys).map(|(_, core)| *core)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Ipv4Net, Core)> {
        self.cores.iter().map(|((groups, _), core)| (*groups, *core))
    }

    pub fn contains(&self, groups: Ipv4Net, core: Ipv4Addr) -> bool {
        self.cores.contains_key(&(groups, core))
    }

    /// Starts every holdtime afresh: "Refresh RP-Set" of RFC 5059, 3.1.5.
    pub fn refresh(&mut self, now: Time) {
        for (key, core) in &self.cores {
            self.expiries.set(*key, now + holdtime(core));
        }
    }

    /// The same mappings, all expiring at `deadline`.
    pub fn copy_until(&self, deadline: Time) -> Self {
        let mut expiries = Timers::default();
        self.cores.keys().for_each(|key| expiries.set(*key, deadline));
        Self { cores: self.cores.clone(), expiries }
    }

    pub fn deadline(&self) -> Time {
        self.expiries.next().unwrap_or(Time::NEVER)
    }

    /// Drops what has expired, and says whether anything had.
    pub fn expire(&mut self, now: Time) -> bool {
        let before = self.cores.len();
        while let Some(key) = self.expiries.pop_due(now) {
            self.cores.remove(&key);
        }
        self.cores.len() < before
    }

    /// The set as a bootstrap message lists it.
    pub fn ranges(&self) -> Vec<Range> {
        let mut prefixes: Vec<_> = self.cores.keys().map(|(groups, _)| *groups).collect();
        prefixes.dedup();
        prefixes.into_iter().map(|groups| Range::whole(groups, self.of(groups).collect())).collect()
    }

    /// The cores of each range that share its best priority (RFC 7761, 4.7.1).
    pub fn rendezvous(&self, hash_mask_len: u8) -> BTreeMap<Ipv4Net, Rendezvous> {
        let best_of = |Range { groups, cores, .. }| {
            let best = cores.iter().map(|core: &Core| core.priority).min();
            let cores = cores.iter().filter(|core| Some(core.priority) == best);
            let cores = cores.map(|core| core.address).collect();
            (groups.prefix, Rendezvous { cores, hash_mask_len })
        };
        self.ranges().into_iter().map(best_of).collect()
    }

    pub fn candidates(&self, now: Time) -> Vec<Candidate> {
        let candidates = self.cores.iter().map(|(key @ (groups, address), core)| Candidate {
            groups: *groups,
            address: *address,
            priority: core.priority,
            expires_in: self.expiries.get(*key).unwrap_or(now) - now,
        });
        candidates.collect()
    }
}

fn holdtime(core: &Core) -> Duration {
    Duration::from_secs(core.holdtime.into())
}
