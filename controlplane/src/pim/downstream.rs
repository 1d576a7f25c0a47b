//! What hosts and downstream routers ask of us (RFC 7761, 4.5.1 to 4.5.3).

use std::net::Ipv4Addr;

use pith_ipc::PortId;

use super::ports::expiry;
use super::state::{Downstream, Members, State};
use super::wire::{Channel, Entry, GroupSet, JoinPrune};
use super::{Context, Counter, Pim};
use crate::Time;
use crate::igmp::Filter;
use crate::network::Neighbor;

impl Pim {
    /// Says what the hosts on `port` want of `group`.
    pub fn set_members(&mut self, port: PortId, group: Ipv4Addr, filter: Option<&Filter>) {
        self.unconfirmed.remove(&(port, group));
        let old = self.tib.select(group, |state| state.on(port).members.is_some());
        for (channel, members) in self.memberships(group, old, filter) {
            if self.tib.get(channel).and_then(|state| state.on(port).members) != members {
                self.tib.create(channel).on_mut(port).members = members;
            }
        }
    }

    /// What a filter asks of each channel that it concerns, or that the one before it did.
    pub(super) fn memberships(
        &self,
        group: Ipv4Addr,
        mut old: Vec<Channel>,
        filter: Option<&Filter>,
    ) -> Vec<(Channel, Option<Members>)> {
        let (whole, listed, sources) = match filter {
            Some(Filter::Include(sources)) => (None, Members::Include, &sources[..]),
            Some(Filter::Exclude(sources)) if !self.is_ssm(group) => {
                (Some(Members::Include), Members::Exclude, &sources[..])
            }
            _ => (None, Members::Include, &[][..]),
        };
        old.retain(|channel| sources.binary_search(&channel.source).is_err());
        let new = sources.iter().map(|source| (Channel { group, source: *source }, Some(listed)));
        let all = old.into_iter().map(|channel| (channel, None)).chain(new);
        all.chain([(Channel::shared(group), whole)]).collect()
    }

    pub(super) fn handle_join_prune(&mut self, cx: Context, from: Neighbor, message: JoinPrune) {
        (0..message.skipped).for_each(|_| self.counters.count(Counter::UnsupportedGroup));
        self.note_join_holdtime(from, message.holdtime);
        self.audit_neighbor(cx.now, from);
        let Some(port) = self.ports.get(&from.port) else { return };
        let for_us = port.address == Some(message.upstream)
            || port.hello.secondaries.contains(&message.upstream)
            || (message.upstream.is_unspecified() && !port.is_shared());
        let address = port.primary_of(message.upstream).unwrap_or(message.upstream);
        let subnet = port.circuit.map(|_| port.address.filter(|_| for_us).unwrap_or(address));
        // A router that tracks its peers means its PruneEcho for those that suppress joins.
        let tracks = port.neighbors.get(&from.address).is_some_and(|it| it.hello.tracking);
        let is_for_others = tracks && address == from.address;
        let delay = port.prune_delay();
        let pending = match port.is_shared() {
            true => cx.now + delay.propagation_delay + delay.override_interval,
            false => cx.now,
        };
        let asked = Downstream { expires: expiry(cx.now, message.holdtime), pending };
        for mut set in message.distinct_sets() {
            if self.is_ssm(set.group) {
                let entries = set.joins.len() + set.prunes.len();
                set.joins.retain(|entry| matches!(entry, Entry::Source(_)));
                set.prunes.retain(|entry| matches!(entry, Entry::Source(_)));
                if set.joins.len() + set.prunes.len() < entries {
                    self.counters.count(Counter::SharedTreeInSsmRange);
                }
            }
            let may_join = self.policy.port(from.port).may_join(set.group);
            if for_us && !may_join {
                if !set.joins.is_empty() {
                    log::warn!(
                        "PIM: {} joins {}, which the policy refuses",
                        from.address,
                        set.group
                    );
                    self.counters.count(Counter::JoinRefused);
                }
            } else if let Some(upstream) = subnet {
                if may_join {
                    self.track(cx, from, upstream, &set, asked.expires);
                }
                // No join of another's stands for ours here, but its prunes may need overriding.
                set.joins.clear();
                if !for_us && !is_for_others {
                    self.overhear(cx.now, Neighbor { address, ..from }, &set, asked.expires);
                }
            } else if for_us {
                self.obey(from.port, &set, asked);
            } else {
                self.overhear(cx.now, Neighbor { address, ..from }, &set, asked.expires);
            }
        }
    }

    fn obey(&mut self, port: PortId, set: &GroupSet, asked: Downstream) {
        let (group, shared) = (set.group, Channel::shared(set.group));
        for entry in &set.joins {
            match *entry {
                Entry::Shared(rp) if self.rp_of(group).is_some_and(|ours| ours != rp) => {
                    self.counters.count(Counter::WrongRp);
                }
                Entry::Shared(_) => {
                    self.join(shared, port, asked.expires);
                    // The states PruneTmp and Prune-Pending-Tmp: what is not repeated is lifted.
                    for channel in self.tib.select(group, |state| state.on(port).prune.is_some()) {
                        if set.prunes.binary_search(&Entry::Rpt(channel.source)).is_err() {
                            self.lift_prune(channel, port);
                        }
                    }
                }
                Entry::Rpt(source) => self.lift_prune(Channel { group, source }, port),
                Entry::Source(source) => self.join(Channel { group, source }, port, asked.expires),
            }
        }
        for entry in &set.prunes {
            match *entry {
                Entry::Shared(_) => self.prune(shared, port, asked.pending),
                Entry::Source(source) => self.prune(Channel { group, source }, port, asked.pending),
                Entry::Rpt(source) => {
                    let Some(state) = self.admit(port, Channel { group, source }) else { continue };
                    let prune = state.on_mut(port).prune.get_or_insert(asked);
                    prune.expires = prune.expires.max(asked.expires);
                }
            }
        }
    }

    fn join(&mut self, channel: Channel, port: PortId, expires: Time) {
        let old = self.tib.get(channel).map(|state| state.on(port));
        let is_refresh = old.is_some_and(|old| old.join.is_some() && old.lost_to().is_none());
        let state = if is_refresh { self.tib.touch(channel) } else { self.admit(port, channel) };
        let Some(interface) = state.map(|state| state.on_mut(port)) else { return };
        let expires = interface.join.map_or(expires, |old| old.expires.max(expires));
        interface.join = Some(Downstream { expires, pending: Time::NEVER });
        // The joiner may know that the winner has gone (4.6.1).
        interface.forget_loss();
    }

    fn prune(&mut self, channel: Channel, port: PortId, pending: Time) {
        let interface = self.tib.edit(channel).map(|state| state.on_mut(port));
        if let Some(join) = interface.and_then(|interface| interface.join.as_mut()) {
            join.pending = join.pending.min(pending);
        }
    }

    fn lift_prune(&mut self, channel: Channel, port: PortId) {
        if let Some(state) = self.tib.edit(channel) {
            state.on_mut(port).prune = None;
        }
    }

    /// Runs the Expiry and Prune-Pending Timers.
    pub(super) fn expire_downstream(&mut self, now: Time, channel: Channel, state: &mut State) {
        let target = channel.target(state.rp);
        for interface in &mut state.interfaces {
            let port = interface.port;
            interface.join.take_if(|join| join.expires <= now);
            if interface.join.take_if(|join| join.pending <= now).is_some()
                && self.ports.get(&port).is_some_and(|port| port.is_shared())
                && let Some(address) = self.address(port)
            {
                // The PruneEcho gives a router whose override was lost a second chance.
                self.outbox.tree(Some(Neighbor { port, address }), channel, target, false);
            }
            interface.prune.take_if(|prune| prune.expires <= now);
            if let Some(prune) = interface.prune.as_mut().filter(|prune| prune.pending <= now) {
                prune.pending = Time::NEVER;
            }
        }
    }
}
