//! New settings and a new policy for a border that is running.

use pith_ipc::PortId;

use super::Border;
use super::wire::Rank;
use crate::Time;
use crate::policy::Policy;
use crate::settings::Settings;

impl Border {
    /// Applies what differs. Which cores we stand for is up to [`Self::set_footing`].
    pub(crate) fn reconfigure(&mut self, now: Time, settings: &Settings, policy: &Policy) {
        let timers = settings.cbt.timers;
        (self.version, self.holdtime) = (settings.cbt.version, timers.holdtime);
        (self.ssm_range, self.max_groups) = (settings.igmp.ssm_range, settings.max_groups);
        self.policy = policy.clone();
        self.elections
            .values_mut()
            .for_each(|election| election.set_holdtime(now, timers.holdtime));
        self.reporter.set_timers(now, timers);
        self.reported.configure(now, settings);
        self.drop_forbidden();
    }

    /// Forgets the candidates and channels that no message could tell us of now.
    pub(super) fn drop_forbidden(&mut self) {
        let (policy, ssm_range) = (&self.policy, self.ssm_range);
        for election in self.elections.values_mut() {
            election.forget(|peer| !policy.port(peer.port).neighbors.permits(peer.address));
        }
        self.reported
            .retain(|port, group| ssm_range.contains(&group) && policy.port(port).may_join(group));
    }

    /// Withdraws from the elections on a port that is about to go.
    pub(crate) fn retire(&mut self, port: PortId) {
        for core in Vec::from_iter(self.elections.keys().copied()) {
            self.send_hellos(core, Rank::Leaving, Some(port));
        }
    }
}
