//! The RP-Set: what bootstrap messages have said, and the mapping of groups that follows from it.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use pith_ipc::Rendezvous;

use super::cores::{CoreSet, Full};
use super::wire::{Core, Fragment, Range};
use crate::Time;

#[derive(Debug, Default)]
pub struct Learned {
    pub cores: CoreSet,
    pub hash_mask_len: u8,
    /// The bootstrap router and tag of the last fragment stored.
    pub message: Option<(Ipv4Addr, u16)>,
    /// The ranges of that message of which some cores are still to come (RFC 5059, 4.1.1).
    partial: BTreeMap<Ipv4Net, BTreeMap<Ipv4Addr, Core>>,
    /// The mapping as it was last announced.
    pub rendezvous: BTreeMap<Ipv4Net, Rendezvous>,
}

/// The most ranges that may be incomplete at once. Fragments that come in order need one.
const MAX_PARTIAL: usize = 16;

impl Learned {
    /// "Store RP-Set" (3.1.5). The ranges that a fragment does not name stay as they are.
    pub fn store(&mut self, now: Time, fragment: &Fragment) -> Result<(), Full> {
        let message = Some((fragment.bsr.address, fragment.tag));
        if std::mem::replace(&mut self.message, message) != message {
            self.partial.clear();
        }
        if !fragment.ranges.is_empty() {
            self.hash_mask_len = fragment.hash_mask_len;
        }
        let mut outcome = Ok(());
        for range in fragment.ranges.iter().filter(|range| !range.groups.bidir) {
            outcome = self.store_range(now, range).and(outcome);
        }
        outcome
    }

    fn store_range(&mut self, now: Time, range: &Range) -> Result<(), Full> {
        let prefix = range.groups.prefix;
        let mut cores = self.partial.remove(&prefix).unwrap_or_default();
        cores.extend(range.cores.iter().map(|core| (core.address, *core)));
        if cores.len() >= range.total.into() {
            self.cores.replace(now, prefix, &Vec::from_iter(cores.into_values()))
        } else if self.partial.len() < MAX_PARTIAL {
            self.partial.insert(prefix, cores);
            Ok(())
        } else {
            Err(Full)
        }
    }

    /// Brings [`Self::rendezvous`] up to date, and says whether that changed it.
    pub fn settle(&mut self) -> bool {
        let rendezvous = self.cores.rendezvous(self.hash_mask_len);
        std::mem::replace(&mut self.rendezvous, rendezvous) != self.rendezvous
    }
}
