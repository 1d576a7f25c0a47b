//! The Tree Information Base: every [`State`], with the indices that spare events a scan of them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::num::NonZeroU64;
use std::ops::Bound::{Excluded, Included, Unbounded};

use pith_ipc::PortId;

use super::state::{Part, State};
use super::wire::Channel;
use crate::journal::Changed;
use crate::{Time, Timers};

const FIRST: Channel = Channel::shared(Ipv4Addr::UNSPECIFIED);
const LAST: Channel = Channel { group: Ipv4Addr::BROADCAST, source: Ipv4Addr::BROADCAST };

#[derive(Debug, Default)]
struct Slot {
    state: State,
    /// Where the indices hold it.
    ports: Box<[(PortId, Part)]>,
    target: Option<Ipv4Addr>,
    /// The digest of what the journal holds of it.
    written: Option<NonZeroU64>,
}

/// The settled states in which one port has a part.
#[derive(Clone, Copy, Debug, Default)]
pub struct Load {
    pub hosts: usize,
    /// Those in which only its routers or senders have.
    pub others: usize,
}

impl Load {
    fn of(&mut self, part: Part) -> Option<&mut usize> {
        match part {
            Part::Hosts => Some(&mut self.hosts),
            Part::Others => Some(&mut self.others),
            Part::None => None,
        }
    }
}

/// The states. One that is edited becomes dirty, and is indexed again when it has been settled.
#[derive(Debug, Default)]
pub struct Tib {
    slots: BTreeMap<Channel, Box<Slot>>,
    by_port: BTreeSet<(PortId, Channel)>,
    pub loads: BTreeMap<PortId, Load>,
    /// By the address to which the state's route leads.
    by_target: BTreeSet<(Ipv4Addr, Channel)>,
    deadlines: Timers<Channel>,
    dirty: BTreeSet<Channel>,
    /// Those that have been checked in, of which most will prove to be as the journal has them.
    pub settled: Changed<Channel>,
    /// Those that the journal holds, and that have gone.
    pub dropped: Changed<Channel>,
}

impl Tib {
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    pub fn get(&self, channel: Channel) -> Option<&State> {
        self.slots.get(&channel).map(|slot| &slot.state)
    }

    /// The states in order, from the one that follows `after`.
    pub fn iter(&self, after: Option<Channel>) -> impl Iterator<Item = (Channel, &State)> {
        let slots = self.slots.range((after.map_or(Unbounded, Excluded), Unbounded));
        slots.map(|(channel, slot)| (*channel, &slot.state))
    }

    pub fn channels(&self) -> Vec<Channel> {
        self.slots.keys().copied().collect()
    }

    /// Notes what the journal holds of a state, and says whether that is news.
    pub fn set_written(&mut self, channel: Channel, digest: Option<NonZeroU64>) -> bool {
        self.slots
            .get_mut(&channel)
            .is_some_and(|it| std::mem::replace(&mut it.written, digest) != digest)
    }

    /// The (S,G) states of a group.
    pub fn sources(&self, group: Ipv4Addr) -> impl Iterator<Item = (Channel, &State)> {
        let all = (Excluded(Channel::shared(group)), Included(Channel { group, ..LAST }));
        self.slots.range(all).map(|(channel, slot)| (*channel, &slot.state))
    }

    /// The (S,G) channels of a group whose state passes a test.
    pub fn select(&self, group: Ipv4Addr, test: impl Fn(&State) -> bool) -> Vec<Channel> {
        self.sources(group).filter(|(_, state)| test(state)).map(|(channel, _)| channel).collect()
    }

    /// A state, for a change that has no consequence, such as a later expiry.
    pub fn touch(&mut self, channel: Channel) -> Option<&mut State> {
        self.slots.get_mut(&channel).map(|slot| &mut slot.state)
    }

    /// A state, for a change whose consequences must be drawn.
    pub fn edit(&mut self, channel: Channel) -> Option<&mut State> {
        let slot = self.slots.get_mut(&channel)?;
        self.dirty.insert(channel);
        Some(&mut slot.state)
    }

    /// The same, making the state if there is none.
    pub fn create(&mut self, channel: Channel) -> &mut State {
        self.dirty.insert(channel);
        &mut self.slots.entry(channel).or_default().state
    }

    pub fn mark_dirty(&mut self, channels: Vec<Channel>) {
        self.dirty.extend(channels);
    }

    /// The states that depend on a port. Those not yet settled may be missing.
    pub fn on_port(&self, port: PortId) -> Vec<Channel> {
        self.by_port.range((port, FIRST)..=(port, LAST)).map(|(_, channel)| *channel).collect()
    }

    /// The states whose route leads to `target`.
    pub fn towards(&self, target: Ipv4Addr) -> impl Iterator<Item = Channel> {
        self.by_target.range((target, FIRST)..=(target, LAST)).map(|(_, channel)| *channel)
    }

    /// When a state next needs settling.
    pub fn deadline(&self) -> Option<Time> {
        if self.dirty.is_empty() { self.deadlines.next() } else { Some(Time::ZERO) }
    }

    /// Makes dirty up to `most` of the states whose timers have expired.
    pub fn collect_due(&mut self, now: Time, most: usize) {
        self.dirty.extend(std::iter::from_fn(|| self.deadlines.pop_due(now)).take(most));
    }

    pub fn is_dirty(&self, channel: Channel) -> bool {
        self.dirty.contains(&channel)
    }

    pub fn first_dirty(&self) -> Option<Channel> {
        self.dirty.first().copied()
    }

    /// Takes a state out, or makes it. It must be checked in again.
    pub fn check_out(&mut self, channel: Channel) -> State {
        self.dirty.remove(&channel);
        self.touch(channel).map(std::mem::take).unwrap_or_default()
    }

    /// Puts a settled state back, or drops it if it is empty. Returns its former target.
    pub fn check_in(&mut self, channel: Channel, state: State) -> Option<Ipv4Addr> {
        let old = self.slots.remove(&channel).unwrap_or_default();
        for &(port, part) in &old.ports {
            self.by_port.remove(&(port, channel));
            self.loads.entry(port).or_default().of(part).into_iter().for_each(|count| *count -= 1);
        }
        if let Some(target) = old.target {
            self.by_target.remove(&(target, channel));
        }
        match state.deadline() {
            Time::NEVER => drop(self.deadlines.cancel(channel)),
            deadline => self.deadlines.set(channel, deadline),
        }
        if !state.is_empty() {
            let ports = state.ports().filter(|port| self.by_port.insert((*port, channel)));
            let ports: Box<[_]> = ports.map(|port| (port, state.part_of(port))).collect();
            for &(port, part) in &ports {
                self.loads
                    .entry(port)
                    .or_default()
                    .of(part)
                    .into_iter()
                    .for_each(|count| *count += 1);
            }
            let target = channel.target(state.rp);
            self.by_target.extend(target.map(|target| (target, channel)));
            self.slots
                .insert(channel, Box::new(Slot { state, ports, target, written: old.written }));
            self.settled.mark(channel);
        } else if old.written.is_some() {
            self.dropped.mark(channel);
        }
        old.target
    }
}

impl Channel {
    /// The root of the channel's tree: its source, or the group's RP.
    pub(super) fn target(self, rp: Option<Ipv4Addr>) -> Option<Ipv4Addr> {
        if self.is_shared() { rp } else { Some(self.source) }
    }
}
