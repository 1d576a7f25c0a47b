//! Which core serves which groups. A configured core outranks a learned one.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use pith_ipc::Rendezvous;
use serde::{Deserialize, Serialize};

use crate::network::covering;
use crate::scope::Groups;
use crate::settings::Core;

/// Ranges of groups and their cores, such that the longest range that covers a group is right.
/// The workers hold the same table.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CoreMap {
    pub ranges: BTreeMap<Ipv4Net, Rendezvous>,
}

impl CoreMap {
    pub fn new(configured: &[Core], mut ranges: BTreeMap<Ipv4Net, Rendezvous>) -> Self {
        let outranked = |range: &Ipv4Net| configured.iter().any(|core| core.groups.contains(range));
        ranges.retain(|range, learned| !outranked(range) && !learned.cores.is_empty());
        let alone = |core: &Core| Rendezvous { cores: vec![core.address], hash_mask_len: 0 };
        ranges.extend(configured.iter().map(|core| (core.groups, alone(core))));
        Self { ranges }
    }

    /// The core of `groups`; of an aggregate, that of its first group.
    pub fn core_of(&self, groups: Groups) -> Option<Ipv4Addr> {
        match groups {
            Groups::Core(core) => Some(core),
            Groups::Range(range) => {
                covering(range).find_map(|prefix| self.ranges.get(&prefix))?.select(range.addr())
            }
        }
    }

    /// Every core, perhaps more than once.
    pub fn cores(&self) -> impl Iterator<Item = Ipv4Addr> {
        self.ranges.values().flat_map(|range| &range.cores).copied()
    }
}

/// The groups that cross between CBT and PIM at a border router.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Crossing {
    /// CBT's mapping from groups to cores.
    pub map: CoreMap,
    /// The cores for which we are the designated border router.
    pub cores: BTreeSet<Ipv4Addr>,
}

impl Crossing {
    pub fn includes(&self, group: Ipv4Addr) -> bool {
        self.map.core_of(group.into()).is_some_and(|core| self.cores.contains(&core))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn configured_beats_learned_and_longer_beats_shorter() {
        let router = |last| Ipv4Addr::new(192, 0, 2, last);
        let configured = [("239.0.0.0/8", 1), ("239.9.0.0/16", 2)]
            .map(|(groups, last)| Core { groups: groups.parse().unwrap(), address: router(last) });
        let learned = [("224.0.0.0/4", 3), ("239.1.0.0/16", 4)].map(|(groups, last)| {
            (groups.parse().unwrap(), Rendezvous { cores: vec![router(last)], hash_mask_len: 30 })
        });
        let map = CoreMap::new(&configured, learned.into());
        for (group, last) in [([239, 1, 1, 1], 1), ([239, 9, 1, 1], 2), ([225, 1, 1, 1], 3)] {
            assert_eq!(map.core_of(Ipv4Addr::from(group).into()), Some(router(last)));
        }
    }
}
