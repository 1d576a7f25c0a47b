//! The counters of every protocol, under one set of names.

use std::collections::BTreeMap;

use super::Router;

impl Router {
    /// Every counter, by name.
    pub fn counters(&self) -> Vec<(&'static str, u64)> {
        let (entries, waiting) = self.cache.size();
        let own = [
            ("trees", self.cbt.trees() as u64),
            ("cache_entries", entries as u64),
            ("cache_entries_without_room", waiting as u64),
            ("transmit_queue_full", self.pacer.dropped),
        ];
        // CBT's bootstrap mechanism and PIM's share their names.
        let mut bootstrap = BTreeMap::new();
        let both = self.bootstrap.iter().chain(self.pim.bootstrap());
        for (name, count) in both.flat_map(|it| it.counters().iter()) {
            *bootstrap.entry(name).or_default() += count;
        }
        let pim = [("pim_states", self.pim.states() as u64)]
            .into_iter()
            .chain(self.pim.counters().iter());
        let rest = pim.filter(|_| self.speaks_pim).chain(self.border.counters().iter());
        let subnets = [
            ("lis_too_many_addresses", self.refused_addresses),
            ("lis_unknown_addresses", self.unplaced.len() as u64),
        ];
        let rest = rest.chain(subnets.into_iter().filter(|_| !self.network.subnets.is_empty()));
        let protocols =
            self.igmp.counters().iter().chain(self.cbt.counters().iter()).chain(bootstrap);
        own.into_iter()
            .chain(protocols)
            .chain(self.bfd.counters().iter())
            .chain(rest)
            .chain(self.gate.refusals.iter())
            .collect()
    }
}
