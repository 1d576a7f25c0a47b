//! From facts to consequences: the order in which a channel's state machines run.

use super::route::Route;
use super::state::{Register, State};
use super::wire::Channel;
use super::{Context, Event, INSIDE, Pim};

/// The states settled in one call: a few milliseconds, so that BFD stays on time.
const STATES_PER_CALL: usize = 1024;

impl Pim {
    /// A copy of a channel's state, or an empty one, for a handler that consults the macros. The
    /// group's pending consequences are drawn first, since the macros depend on them.
    pub(super) fn snapshot(&mut self, cx: Context, channel: Channel) -> State {
        for channel in [Channel::shared(channel.group), channel] {
            if self.tib.is_dirty(channel) {
                self.settle_state(cx, channel);
            }
        }
        let mut state = self.tib.get(channel).cloned().unwrap_or_default();
        self.follow_route(cx, channel, &mut state);
        state
    }

    /// Makes a changed snapshot the channel's state. One in which timers have only been put back
    /// needs no settling.
    pub(super) fn store(&mut self, channel: Channel, state: State) {
        let is_refresh = self.tib.get(channel).is_some_and(|old| old.has_outcomes_of(&state));
        if let Some(stored) = self.tib.touch(channel).filter(|_| is_refresh) {
            *stored = state;
        } else if self.has_room_for(channel) {
            *self.tib.create(channel) = state;
        }
    }

    /// Settles whole groups, since a Join(*,G) must list the prunes of all the group's sources.
    pub(super) fn settle(&mut self, cx: Context) {
        self.tib.collect_due(cx.now, STATES_PER_CALL);
        let (mut settled, mut last) = (0, None);
        while let Some(channel) = self.tib.first_dirty()
            && (settled < STATES_PER_CALL || last == Some(channel.group))
        {
            self.settle_state(cx, channel);
            (settled, last) = (settled + 1, Some(channel.group));
        }
    }

    fn settle_state(&mut self, cx: Context, channel: Channel) {
        let mut state = self.tib.check_out(channel);
        self.follow_route(cx, channel, &mut state);
        self.sum_leaves(cx.now, channel, &mut state);
        self.expire_downstream(cx.now, channel, &mut state);
        self.sample(cx.now, &mut state);
        self.run_register(cx, channel, &mut state);
        // Leaving the source tree clears the SPTbit, which may end an Assert, and the end of an
        // Assert may be a reason to join.
        self.review_asserts(cx.now, channel, &mut state);
        state.spt &= self.view(channel, &state).join_desired();
        self.review_asserts(cx.now, channel, &mut state);
        self.run_upstream(cx.now, channel, &mut state);
        if channel.is_shared() {
            self.tib.mark_dirty(self.tib.select(channel.group, |_| true));
        } else {
            self.run_rpt(cx.now, channel, &mut state);
        }
        self.release(channel, &mut state);
        state.interfaces.retain(|interface| !interface.is_empty());

        let target = channel.target(state.rp);
        let former = self.tib.check_in(channel, state);
        former.into_iter().chain(target).for_each(|target| self.track_route(cx, target));
        self.events.push_back(Event::Forwarding(channel));
    }

    fn follow_route(&self, cx: Context, channel: Channel, state: &mut State) {
        let rp = self.rp_of(channel.group);
        if std::mem::replace(&mut state.rp, rp) != rp {
            state.register = Register::NoInfo;
        }
        let mut route = self.route(cx, channel.target(rp));
        if channel.is_shared() && route.port == Some(INSIDE) {
            route = Route::default();
        }
        if route.local && !channel.is_shared() {
            // A program here is attached to the link whose address it sends from.
            let side = |port| if self.ports.contains_key(&port) { port } else { INSIDE };
            route.port = cx.network.port_of(channel.source).map(side);
            route.attached = route.port.is_some();
        }
        if route.port.is_some_and(|port| self.bounds(port, channel.group)) && !route.local {
            route = Route::bounded();
        }
        let old = std::mem::replace(&mut state.route, route);
        if let Some(port) = old.port.filter(|_| old.port != route.port) {
            state.on_mut(port).forget_loss();
        }
        // The RFC keeps the bit, and so drops what the shared tree could bring until the source
        // tree has been mended.
        if old.port != route.port || (old.neighbor.is_some() && route.neighbor.is_none()) {
            state.spt = false;
        }
    }

    /// Leaves every tree and says goodbye, which also ends the Asserts that we have won.
    pub fn shutdown(&mut self, cx: Context) {
        self.bootstrap.iter_mut().for_each(|bootstrap| bootstrap.shutdown(cx.now));
        self.run_bootstrap(cx);
        for channel in self.tib.channels() {
            if let Some(upstream) = self.tib.check_out(channel).upstream {
                self.outbox.tree(upstream.neighbor, channel, upstream.target, false);
            }
            self.tib.check_in(channel, State::default());
            self.events.push_back(Event::Forwarding(channel));
        }
        self.send_join_prunes();
        for port in self.ports.keys().copied().collect::<Vec<_>>() {
            self.close_port(cx, port, true);
        }
    }
}
