//! New settings for a router that already takes part.

use super::{Bootstrap, Settings};
use crate::Time;
use crate::network::Network;
use crate::settings::bootstrap::Timing;

impl Bootstrap {
    /// Applies what differs. The cores in use stay until a bootstrap message lists others.
    pub(crate) fn reconfigure(&mut self, now: Time, network: &Network, settings: &Settings) {
        let old = std::mem::replace(&mut self.settings, settings.clone());
        if old.interval != settings.interval {
            self.timing = Timing::new(settings.interval);
            self.election.set_timing(now, self.timing);
        }
        if (old.hash_mask_len, old.interval) != (settings.hash_mask_len, settings.interval) {
            self.election.originate_soon(now);
        }
        let offer = |it: &Settings| (it.core_priority, it.groups.clone(), it.interval);
        let withdrawals = if old.candidate_core != settings.candidate_core {
            self.advertiser.take().map(|advertiser| advertiser.withdraw())
        } else {
            let advertiser = self.advertiser.as_mut().filter(|_| offer(&old) != offer(settings));
            advertiser.map(|advertiser| advertiser.reconfigure(now, settings))
        };
        self.advertise(now, withdrawals.unwrap_or_default());
        self.follow_addresses(now, network);
    }
}
