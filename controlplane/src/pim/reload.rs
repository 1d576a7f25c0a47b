//! New settings and a new policy for a PIM that is running.

use std::collections::BTreeSet;

use pith_ipc::PortId;

use super::data::SAMPLES;
use super::state::{Assert, Register, State};
use super::wire::Channel;
use super::{Context, Event, Pim, Subject, Timer};
use crate::bootstrap::{self, Bootstrap};
use crate::network::Neighbor;
use crate::policy::Policy;
use crate::settings::{Interface, Settings};

impl Pim {
    /// Applies what differs. States stay unless they are now forbidden, whatever the limits.
    pub(crate) fn reconfigure(&mut self, cx: Context, settings: &Settings, policy: &Policy) {
        let (config, ssm_range) = (&settings.pim, settings.igmp.ssm_range);
        let retimed = self.timers != config.timers;
        let differs = retimed
            || (self.spt_switch, self.ssm_range, &self.policy)
                != (config.spt_switch, ssm_range, policy);
        (self.timers, self.spt_switch, self.ssm_range) =
            (config.timers, config.spt_switch, ssm_range);
        (self.max_groups, self.capacity) = (settings.max_groups, settings.capacity());
        (self.configured_rps, self.policy) = (config.rps.clone(), policy.clone());
        for (id, interface) in (0..).map(PortId).zip(&settings.interfaces) {
            self.reconfigure_port(cx, id, interface);
        }
        self.reconfigure_bootstrap(cx, config.bootstrap.as_ref());
        self.map_rps();
        for channel in if differs { self.tib.channels() } else { Vec::new() } {
            let mut state = self.tib.check_out(channel);
            self.drop_forbidden(channel, &mut state);
            if retimed {
                self.shorten(cx, &mut state);
            }
            *self.tib.create(channel) = state;
        }
    }

    fn reconfigure_port(&mut self, cx: Context, id: PortId, interface: &Interface) {
        let Some(port) = self.ports.get_mut(&id) else { return };
        let circuit = port.circuit;
        let is_news = port.configure(self.timers, interface);
        if port.address.is_some() {
            let due = if is_news { cx.now } else { cx.now + self.timers.hello_period };
            self.deadlines.set_earlier(Timer::Hello(id), due);
        }
        let neighbors = port.neighbors.keys().map(|&address| Neighbor { port: id, address });
        let (allowed, forbidden): (Vec<_>, Vec<_>) =
            neighbors.partition(|it| self.policy.port(id).neighbors.permits(it.address));
        if port.circuit != circuit {
            self.tib.mark_dirty(self.tib.on_port(id));
        }
        if is_news {
            self.elect(id);
        }
        // BFD may have been turned on.
        self.events.extend(allowed.into_iter().map(Event::Greeting));
        if !forbidden.is_empty() {
            forbidden.into_iter().for_each(|neighbor| self.lose_neighbor(cx, neighbor));
            // Nothing says which of a LAN's joins were theirs.
            self.start_audit(cx.now, id, BTreeSet::new());
        }
    }

    fn reconfigure_bootstrap(&mut self, cx: Context, settings: Option<&bootstrap::Settings>) {
        match (&mut self.bootstrap, settings) {
            (Some(bootstrap), Some(settings)) => {
                bootstrap.reconfigure(cx.now, cx.network, settings)
            }
            (Some(bootstrap), None) => {
                bootstrap.shutdown(cx.now);
                self.run_bootstrap(cx);
                self.bootstrap = None;
                self.changed.mark(Subject::Bootstrap);
            }
            (None, Some(settings)) => {
                let mut bootstrap = Bootstrap::new(settings, self.rng.u64(..));
                bootstrap.set_ports(cx.now, cx.network, &self.ports());
                bootstrap.recover(cx.now, cx.network, Vec::new());
                self.bootstrap = Some(bootstrap);
            }
            (None, None) => {}
        }
    }

    /// Forgets what no router could ask for now.
    pub(super) fn drop_forbidden(&self, channel: Channel, state: &mut State) {
        let is_ssm = self.is_ssm(channel.group);
        for port in Vec::from_iter(state.ports()) {
            if !self.policy.port(port).may_join(channel.group) || (is_ssm && channel.is_shared()) {
                state.forget_routers(port);
            }
            if self.bounds(port, channel.group) {
                state.on_mut(port).assert = None;
            }
        }
        if is_ssm {
            state.interfaces.iter_mut().for_each(|interface| interface.prune = None);
            state.leaves.iter_mut().for_each(|leaf| leaf.prune = None);
        }
    }

    /// Shortens the timers that are too long for the settings. What others have asked holds for
    /// as long as they said.
    fn shorten(&self, cx: Context, state: &mut State) {
        let (now, timers, longest) = (cx.now, self.timers, self.longest_keepalive(cx, state));
        if let Some(upstream) = state.upstream.as_mut().filter(|it| it.neighbor.is_some()) {
            upstream.due = upstream.due.min(self.next_refresh(now));
        }
        if let Some(keepalive) = &mut state.keepalive {
            keepalive.expires = keepalive.expires.min(now + longest);
            keepalive.sample = keepalive.sample.min(now + timers.keepalive_period / SAMPLES);
        }
        match &mut state.register {
            Register::Prune(due) => *due = (*due).min(now + timers.register_suppression_time),
            Register::JoinPending(due) => *due = (*due).min(now + timers.register_probe_time),
            Register::NoInfo | Register::Join => {}
        }
        for assert in state.interfaces.iter_mut().filter_map(|interface| interface.assert.as_mut())
        {
            match assert {
                Assert::Winner { repeat, .. } => {
                    *repeat = (*repeat).min(now + timers.assert_period())
                }
                Assert::Loser { expires, .. } => {
                    *expires = (*expires).min(now + timers.assert_time)
                }
            }
        }
    }

    /// Prunes what we have joined by a port that is about to go, says goodbye there, and forgets
    /// its hosts.
    pub(crate) fn retire(&mut self, id: PortId) {
        for channel in self.tib.channels() {
            let is_concerned =
                self.tib.get(channel).is_some_and(|it| it.ports().any(|port| port == id));
            let Some(state) = is_concerned.then(|| self.tib.edit(channel)).flatten() else {
                continue;
            };
            state.on_mut(id).members = None;
            state
                .leaves
                .iter_mut()
                .filter(|it| it.peer.port == id)
                .for_each(|it| it.members = None);
            if let Some(joined) =
                state.upstream.take_if(|it| it.neighbor.is_some_and(|it| it.port == id))
            {
                self.outbox.tree(joined.neighbor, channel, joined.target, false);
            }
        }
        self.send_join_prunes();
        self.say_goodbye(id);
    }
}
