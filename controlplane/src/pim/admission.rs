//! What the policy and the limits let other routers and senders ask for.
//!
//! A state that the routers on a port have asked for is *charged* to that port's [`Share`], from
//! the message that asks until the settling that finds nothing of theirs left in it. Hosts are
//! limited by IGMP. Hosts, routers and senders of one port together get `max_groups` states, so the
//! rest of the capacity is left for the other ports.

use std::net::Ipv4Addr;

use pith_ipc::PortId;

use super::state::{Interface, State};
use super::tib::Load;
use super::wire::Channel;
use super::{Counter, Pim};

/// The states charged to one port.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Share {
    states: usize,
    /// Those of them that name a source.
    sources: usize,
}

impl Pim {
    /// Whether a port is a scope boundary for a group.
    pub(super) fn bounds(&self, port: PortId, group: Ipv4Addr) -> bool {
        self.policy.port(port).guard.bounds(group)
    }

    /// Whether a group's data may arrive on a port.
    pub(super) fn may_send(&self, port: PortId, group: Ipv4Addr) -> bool {
        self.policy.port(port).guard.send.permits(group) && !self.bounds(port, group)
    }

    /// Whether other routers and senders may make us hold this channel. If not, that is counted.
    pub(super) fn has_room_for(&mut self, channel: Channel) -> bool {
        let has_room = self.tib.len() < self.capacity || self.tib.get(channel).is_some();
        if !has_room {
            log::warn!("PIM: no state for {channel}: the router has reached max_groups");
            self.counters.count(Counter::TooManyStates);
        }
        has_room
    }

    /// Whether one more source may be kept alive. Those may take a quarter of the room, so that
    /// senders cannot shut joins out.
    pub(super) fn has_spare_meter(&self) -> bool {
        self.meters.in_use() < self.max_groups.div_ceil(4)
    }

    /// Like [`Self::has_room_for`], for state that only data calls for. Traffic flows without it,
    /// so it never takes the room beyond `max_groups`.
    pub(super) fn has_room_for_source(&mut self, channel: Channel) -> bool {
        let has_room = self.has_spare_meter() && self.tib.len() < self.max_groups;
        if !has_room && self.tib.get(channel).is_none() {
            log::warn!("PIM: no state for {channel}: max_groups leaves room for no more sources");
            self.counters.count(Counter::TooManyStates);
            return false;
        }
        true
    }

    /// For each port, the states that its hosts must leave to its routers and senders.
    pub(crate) fn taken(&self) -> impl Iterator<Item = (PortId, usize)> {
        self.tib.loads.iter().map(|(port, load)| (*port, load.others))
    }

    /// A state for a router on `port` to change, made if there is none and there is room.
    pub(super) fn admit(&mut self, port: PortId, channel: Channel) -> Option<&mut State> {
        if !self.tib.get(channel).is_some_and(|state| state.on(port).is_charged) {
            let (limits, share) =
                (self.policy.port(port).limits, *self.shares.entry(port).or_default());
            let most = limits.groups.unwrap_or(self.max_groups);
            let Load { hosts, others } = self.tib.loads.get(&port).copied().unwrap_or_default();
            let is_full =
                hosts + others >= most.max(self.max_groups) && self.tib.get(channel).is_none();
            if is_full || share.states >= most {
                log::warn!("PIM: no state for {channel}: its interface has reached its limit");
                self.counters.count(Counter::TooManyStates);
                return None;
            } else if !channel.is_shared() && limits.sources.is_some_and(|it| share.sources >= it) {
                log::warn!("PIM: no state for {channel}: its interface has too many sources");
                self.counters.count(Counter::TooManySources);
                return None;
            } else if !self.has_room_for(channel) {
                return None;
            }
            self.charge(port, channel);
        }
        let state = self.tib.create(channel);
        state.on_mut(port).is_charged = true;
        Some(state)
    }

    pub(super) fn charge(&mut self, port: PortId, channel: Channel) {
        let share = self.shares.entry(port).or_default();
        share.states += 1;
        share.sources += usize::from(!channel.is_shared());
    }

    /// Ends the charges of the ports whose routers no longer have a part in a state.
    pub(super) fn release(&mut self, channel: Channel, state: &mut State) {
        for index in 0..state.interfaces.len() {
            let Interface { port, is_charged, assert, .. } = state.interfaces[index];
            let has_part = state.is_asked(port)
                || assert.is_some()
                || state.rpt.overriding.or(state.wary).is_some();
            if is_charged && !has_part {
                state.interfaces[index].is_charged = false;
                let share = self.shares.entry(port).or_default();
                share.states -= 1;
                share.sources -= usize::from(!channel.is_shared());
            }
        }
    }
}
