//! What we ask of upstream routers (RFC 7761, 4.5.4 to 4.5.7).

use std::time::Duration;

use super::state::{Rpt, State, Upstream};
use super::wire::{Channel, Entry, GroupSet};
use super::{Counter, Pim};
use crate::Time;
use crate::network::Neighbor;

/// Periodic joins fall due at this many moments of each period, so that they share messages.
const BATCHES: u32 = 16;

impl State {
    /// Brings the Join Timer forward, if the join goes to `neighbor`.
    pub fn hasten_join(&mut self, neighbor: Neighbor, due: Time) {
        if let Some(upstream) = self.upstream.as_mut().filter(|it| it.neighbor == Some(neighbor)) {
            upstream.due = upstream.due.min(due);
        }
    }
}

impl Pim {
    /// Acts on what a sibling asks of `upstream`: its joins stand for ours until they expire, and
    /// its prunes must be overridden.
    pub(super) fn overhear(
        &mut self,
        now: Time,
        upstream: Neighbor,
        set: &GroupSet,
        expires: Time,
    ) {
        let group = set.group;
        let suppressed = self.timers.join_prune_period.mul_f64(1.1 + 0.3 * self.rng.f64());
        for entry in &set.joins {
            let channel = match *entry {
                Entry::Shared(rp) if self.rp_of(group) == Some(rp) => Channel::shared(group),
                Entry::Shared(_) => continue,
                Entry::Source(source) => Channel { group, source },
                Entry::Rpt(source) => {
                    self.time_override(Channel { group, source }, upstream, None);
                    continue;
                }
            };
            let ours = self.tib.touch(channel).and_then(|state| state.upstream.as_mut());
            if let Some(ours) = ours.filter(|ours| ours.neighbor == Some(upstream)) {
                ours.due = ours.due.max(expires.min(now + suppressed));
            }
        }
        if set.prunes.is_empty() {
            return;
        }
        let soon = self.override_time(now, upstream.port);
        for entry in &set.prunes {
            let threatened = match *entry {
                Entry::Shared(_) => {
                    [self.tib.select(group, |_| true), vec![Channel::shared(group)]].concat()
                }
                Entry::Rpt(source) | Entry::Source(source) => {
                    self.time_override(Channel { group, source }, upstream, Some(soon));
                    vec![Channel { group, source }]
                }
            };
            for channel in threatened {
                if let Some(state) = self.tib.edit(channel) {
                    state.hasten_join(upstream, soon);
                }
            }
        }
    }

    /// Starts or cancels the Override Timer, if we take the source from `upstream`'s shared tree.
    fn time_override(&mut self, channel: Channel, upstream: Neighbor, due: Option<Time>) {
        let view = self.view(channel, self.tib.get(channel).unwrap_or(&self.no_state));
        let depends =
            view.shared.upstream.is_some() && view.star().rpf_neighbor() == Some(upstream);
        let running = view.own.rpt.overriding;
        if !depends || view.own.rpt.pruned || due.or(running).is_none() {
            return;
        }
        if let Some(state) = self.admit(upstream.port, channel) {
            state.rpt.overriding = due.map(|due| due.min(running.unwrap_or(due)));
        } else if let (Some(due), Some(shared)) =
            (due, self.tib.edit(Channel::shared(channel.group)))
        {
            // A Join(*,G) lifts the prune too, and needs no room.
            shared.hasten_join(upstream, due);
        }
    }

    /// The upstream (*,G) or (S,G) state machine.
    pub(super) fn run_upstream(&mut self, now: Time, channel: Channel, state: &mut State) {
        let view = self.view(channel, state);
        let (desired, neighbor, asserted) =
            (view.join_desired(), view.rpf_neighbor(), view.is_asserted());
        let (old, target) = (state.upstream.take(), channel.target(state.rp));
        let due = match (old, neighbor) {
            (Some(old), _) if desired && (old.neighbor, old.target) == (neighbor, target) => {
                old.due
            }
            (Some(old), Some(new))
                if desired
                    && (old.asserted || asserted)
                    && old.target == target
                    && old.neighbor.is_some_and(|old| old.port == new.port) =>
            {
                old.due.min(self.override_time(now, new.port))
            }
            (Some(old), _) => {
                self.outbox.tree(old.neighbor, channel, old.target, false);
                now
            }
            (None, _) => now,
        };
        if !desired {
            state.spt = false;
            return;
        }
        if state.route.is_bounded && old.is_none_or(|old| old.neighbor.is_some()) {
            log::warn!("PIM: {channel} is not joined, since its way crosses a scope boundary");
            self.counters.count(Counter::AtBoundary);
        }
        let due = match neighbor {
            None => Time::NEVER,
            Some(_) if due > now => due,
            Some(_) => {
                self.outbox.tree(neighbor, channel, target, true);
                self.next_refresh(now)
            }
        };
        state.upstream = Some(Upstream { neighbor, asserted, target, due });
    }

    pub(super) fn next_refresh(&self, now: Time) -> Time {
        let period = self.timers.join_prune_period;
        let excess = (now - Time::ZERO).as_nanos() % (period / BATCHES).as_nanos().max(1);
        now + period.saturating_sub(Duration::from_nanos(excess as u64))
    }

    /// The upstream (S,G,rpt) state machine. It always speaks to RPF'(*,G), where the RFC prunes a
    /// source that an Assert has diverted. The winner may forward that source only because
    /// RPF'(*,G) has joined it for us, and would then give up, again and again.
    pub(super) fn run_rpt(&mut self, now: Time, channel: Channel, state: &mut State) {
        let view = self.view(channel, state);
        let (pruned, neighbor) = (view.prune_desired(), view.star().rpf_neighbor());
        let diverted = neighbor != view.rpt_neighbor();
        let Some(neighbor) = neighbor.filter(|_| view.star().join_desired()) else {
            state.rpt = Rpt::default();
            return;
        };
        let (old, entry) = (state.rpt, Entry::Rpt(channel.source));
        let mut overriding = old.overriding.filter(|_| !pruned);
        if pruned != old.pruned {
            self.outbox.entry(neighbor, channel.group, entry, !pruned);
        } else if !pruned && old.diverted && !diverted {
            let soon = self.override_time(now, neighbor.port);
            overriding = Some(soon.min(overriding.unwrap_or(soon)));
        }
        if overriding.take_if(|due| *due <= now).is_some() {
            self.outbox.entry(neighbor, channel.group, entry, true);
        }
        state.rpt = Rpt { pruned, diverted, overriding };
    }
}
