//! What only the elected bootstrap router holds: the offers made to it (RFC 5059, 3.3).

use std::collections::BTreeMap;

use ipnet::Ipv4Net;

use super::cores::CoreSet;
use super::wire::Range;
use crate::Time;
use crate::settings::bootstrap::Timing;

#[derive(Debug)]
pub struct Office {
    /// The C-RP-Set.
    pub offers: CoreSet,
    /// The ranges that have lost their last core, and until when messages say so (4.1.1).
    withdrawn: BTreeMap<Ipv4Net, Time>,
}

impl Office {
    /// The cores in use stand for half a period, in which those that are alive will advertise.
    pub fn new(now: Time, timing: Timing, in_use: &CoreSet) -> Self {
        Self { offers: in_use.copy_until(now + timing.period / 2), withdrawn: BTreeMap::new() }
    }

    /// The contents of a message that takes every router from the cores `in_use` to those offered.
    pub fn ranges(&mut self, now: Time, timing: Timing, in_use: &CoreSet) -> Vec<Range> {
        let until = now + timing.timeout();
        self.withdrawn.extend(in_use.ranges().iter().map(|range| (range.groups.prefix, until)));
        self.withdrawn.retain(|groups, until| *until > now && self.offers.of(*groups).count() == 0);

        // Withdrawals go first, to make room in a set that is full.
        let withdrawn = self.withdrawn.keys().map(|groups| Range::whole(*groups, Vec::new()));
        let mut ranges: Vec<_> = withdrawn.chain(self.offers.ranges()).collect();
        for core in ranges.iter_mut().flat_map(|range| &mut range.cores) {
            core.holdtime = core.holdtime.max(timing.holdtime());
        }
        ranges
    }
}
