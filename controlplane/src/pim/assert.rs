//! Asserts, which leave a LAN one forwarder (RFC 7761, 4.6).
//!
//! The (S,G) and (*,G) state machines differ only in which messages may make us the loser.

use std::net::Ipv4Addr;
use std::time::Duration;

use pith_ipc::PortId;

use super::state::{Assert, Claim, State};
use super::view::View;
use super::wire::{Channel, Message, Metric};
use super::{Context, Counter, Pim};
use crate::Time;
use crate::network::Neighbor;

/// How long a better router may take to answer our first Assert.
pub const ANSWER_TIME: Duration = Duration::from_millis(500);

/// What a received Assert does to one state machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Outcome {
    /// Actions A1 and A3.
    Win,
    /// Actions A2 and A6.
    Lose,
    /// Actions A5.
    Forget,
    /// None, but the state is not NoInfo.
    Stay,
}

/// The transition of figure 8 or 9, or `None` if the state is and remains NoInfo.
fn judge(view: View, port: PortId, theirs: Claim) -> Option<Outcome> {
    let (ours, is_our_kind) = (view.my_claim(port), theirs.metric.rpt == view.channel.is_shared());
    let acceptable = is_our_kind && theirs < ours && theirs.metric != Metric::INFINITE;
    Some(match view.own.on(port).assert {
        None if ours < theirs && view.could_assert(port) => Outcome::Win,
        None if acceptable && view.tracks_asserts(port) => Outcome::Lose,
        None => return None,
        Some(Assert::Winner { .. }) if ours < theirs => Outcome::Win,
        Some(Assert::Winner { .. }) if acceptable => Outcome::Lose,
        Some(Assert::Loser { winner, .. }) if winner.address == theirs.address => {
            match (acceptable, theirs.metric.rpt) {
                (true, _) => Outcome::Lose,
                (false, false) if view.channel.is_shared() => Outcome::Stay,
                (false, _) => Outcome::Forget,
            }
        }
        Some(Assert::Loser { winner, .. }) if is_our_kind && theirs < winner => Outcome::Lose,
        Some(_) => Outcome::Stay,
    })
}

impl Pim {
    pub(super) fn handle_assert(
        &mut self,
        cx: Context,
        from: Neighbor,
        about: Channel,
        metric: Metric,
    ) {
        let (port, theirs) = (from.port, Claim::new(metric, from.address));
        if self.bounds(port, about.group) {
            return self.counters.count(Counter::AtBoundary);
        }
        // An AssertCancel that names a source says nothing of the shared tree (4.6.4).
        let machines = if metric == Metric::INFINITE { 1 } else { 2 };
        for channel in [about, Channel::shared(about.group)].into_iter().take(machines) {
            let mut state = self.snapshot(cx, channel);
            let Some(outcome) = judge(self.view(channel, &state), port, theirs) else { continue };
            if self.tib.get(channel).is_none() {
                if self.admit(port, channel).is_none() {
                    return;
                }
                state.on_mut(port).is_charged = true;
            }
            match outcome {
                Outcome::Stay => return,
                Outcome::Win => self.assert(cx.now, channel, &mut state, port, about.source),
                Outcome::Forget => {
                    state.on_mut(port).assert = None;
                    if !channel.is_shared() && self.view(channel, &state).is_wanted_by_group(port) {
                        state.wary = Some(cx.now + self.timers.assert_time);
                    }
                }
                Outcome::Lose => {
                    let is_first = state.on(port).assert.is_none() && !channel.is_shared();
                    let upstream = state.route.port == Some(port) && state.upstream.is_some();
                    state.spt |= is_first && upstream;
                    if state.on(port).lost_to().is_none() {
                        state.props_winner = state.wary.is_some_and(|until| cx.now < until);
                    }
                    let expires = cx.now + self.timers.assert_time;
                    state.on_mut(port).assert = Some(Assert::Loser { winner: theirs, expires });
                }
            }
            return self.store(channel, state);
        }
    }

    /// Claims a port for a channel. `cause` is the source whose traffic made us, or `0.0.0.0`.
    pub(super) fn assert(
        &mut self,
        now: Time,
        channel: Channel,
        state: &mut State,
        port: PortId,
        cause: Ipv4Addr,
    ) {
        let metric = self.view(channel, state).claim(port).metric;
        self.multicast(port, &Message::Assert(Channel { source: cause, ..channel }, metric));
        let repeat = now + self.timers.assert_period();
        let disputed = match state.on(port).assert {
            Some(Assert::Winner { disputed, .. }) => disputed,
            _ => now + ANSWER_TIME,
        };
        state.on_mut(port).assert = Some(Assert::Winner { repeat, disputed });
    }

    /// Runs the Assert Timers, and ends the Asserts that have lost their reason.
    pub(super) fn review_asserts(&mut self, now: Time, channel: Channel, state: &mut State) {
        state.wary.take_if(|until| *until <= now);
        for index in 0..state.interfaces.len() {
            let (view, interface) = (self.view(channel, state), state.interfaces[index]);
            let port = interface.port;
            match interface.assert {
                Some(Assert::Winner { .. }) if !view.could_assert(port) => {
                    self.multicast(port, &Message::Assert(channel, Metric::INFINITE));
                    state.interfaces[index].assert = None;
                }
                Some(Assert::Winner { repeat, disputed }) if disputed <= now => {
                    state.interfaces[index].assert =
                        Some(Assert::Winner { repeat, disputed: Time::NEVER });
                }
                Some(Assert::Winner { repeat, .. }) if repeat <= now => {
                    self.assert(now, channel, state, port, channel.source);
                }
                Some(Assert::Loser { winner, expires })
                    if expires <= now
                        || !view.tracks_asserts(port)
                        || view.my_claim(port) < winner =>
                {
                    state.interfaces[index].assert = None;
                }
                _ => {}
            }
        }
    }
}
