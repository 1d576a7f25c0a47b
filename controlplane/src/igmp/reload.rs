//! New settings and a new policy for links that are running.

use std::collections::BTreeSet;

use super::link::Link;
use super::membership::Membership;
use super::{Event, Igmp, Output, Rules};
use crate::Time;
use crate::policy::Policy;
use crate::settings::Settings;

impl Igmp {
    /// Applies what differs. Members stay unless they are now forbidden, whatever the limits.
    pub(crate) fn reconfigure(&mut self, now: Time, settings: &Settings, policy: &Policy) {
        self.rules = Rules::all(settings, policy);
        for port in Vec::from_iter(self.devices.keys().copied()) {
            let rules = self.rules.get(&port).cloned();
            let nature = |rules: &Rules| (rules.protocol, rules.max_hosts.is_some());
            if rules.as_ref().map(nature) != self.links.get(&port).map(|it| nature(&it.rules)) {
                self.close(port);
                self.open(now, port);
            }
            if let Some(rules) = rules {
                self.drive(now, port, |link, out| link.reconfigure(now, rules, out));
            }
        }
    }
}

impl Link {
    fn reconfigure(&mut self, now: Time, rules: Rules, out: &mut Output) {
        if rules == self.rules {
            return;
        }
        let old = std::mem::replace(&mut self.rules, rules);
        if self.querier.other().is_some_and(|(it, _)| !self.rules.policy.neighbors.permits(it)) {
            self.stand(now);
        }
        let variables = self.querier.configured();
        self.querier.reconfigure(now, self.rules.version, &self.rules.settings);
        self.designation.reconfigure(now, &self.querier);
        if self.querier.is_querier() && self.querier.configured() != variables {
            for which @ (_, group) in self.memberships() {
                let oldest = self.compatibility(now, group);
                let deadline = now + self.querier.membership_interval(oldest);
                self.update_of(which, out, |membership| membership.shorten(deadline));
            }
        }
        self.drop_forbidden(out);

        let joins = [&old.static_joins, &self.rules.static_joins];
        let groups = BTreeSet::from_iter(joins.into_iter().flat_map(|it| it.keys().copied()));
        let changed = groups.into_iter().filter(|it| joins[0].get(it) != joins[1].get(it));
        out.events.extend(changed.map(|group| Event::Membership(self.port, group)));
        if old.settings.ssm_range != self.rules.settings.ssm_range {
            // Routing reads the same filter differently inside the range.
            self.announce(out);
        }
        if old.policy.join != self.rules.policy.join || old.policy.guard != self.rules.policy.guard
        {
            // Hosts that were refused need not wait for the next general query.
            self.querier.call_roll(now);
        }
    }

    /// Ends the memberships that no report could start now.
    pub(super) fn drop_forbidden(&mut self, out: &mut Output) {
        for which @ (_, group) in self.memberships() {
            if !self.rules.policy.may_join(group) {
                self.update_of(which, out, |membership| *membership = Membership::default());
            } else if self.rules.settings.ssm_range.contains(&group) {
                self.update_of(which, out, Membership::keep_named_sources);
            }
        }
    }
}
