//! The routers on a port: their Hellos, and what follows when one restarts or goes (RFC 7761, 4.3).

use ipnet::Ipv4Net;

use super::ports::{Heard, expiry};
use super::wire::{FOREVER, Hello};
use super::{Context, Counter, Event, Pim, Subject, Timer};
use crate::Time;
use crate::network::Neighbor;

/// The most secondary addresses that we send, or keep of a neighbour.
pub const MAX_SECONDARIES: usize = 64;
/// `Default_Hello_Holdtime`, for a Hello that states none.
pub const DEFAULT_HOLDTIME: u16 = 105;

impl Pim {
    pub(super) fn handle_hello(&mut self, cx: Context, from: Neighbor, mut hello: Hello) {
        let holdtime = hello.holdtime.unwrap_or(DEFAULT_HOLDTIME);
        if holdtime == 0 {
            return self.lose_neighbor(cx, from);
        }
        let Some(port) = self.ports.get_mut(&from.port) else { return };
        let known = port.neighbors.get(&from.address);
        if known.is_none() && port.neighbors.len() >= self.policy.port(from.port).limits.neighbors {
            log::warn!("PIM: {} is one neighbour too many on its link", from.address);
            return self.counters.count(Counter::TooManyNeighbors);
        }
        hello.secondaries.truncate(MAX_SECONDARIES);
        let join_holdtime = known.and_then(|heard| heard.join_holdtime);
        let heard = Heard { at: cx.now, hello: hello.clone(), join_holdtime };
        let old = port.neighbors.insert(from.address, heard).map(|heard| heard.hello);
        if old.as_ref() != Some(&hello) {
            self.changed.mark(Subject::Neighbor(from));
        }
        self.deadlines.set(Timer::Neighbor(from), expiry(cx.now, holdtime));
        if old.as_ref().is_none_or(|old| old.generation_id != hello.generation_id) {
            port.owes_hello = true;
            // The delay spreads the answers of many routers, so a lone one need not wait.
            let spread = if port.is_shared() { self.rng.f64() } else { 0.0 };
            let due = cx.now + self.timers.triggered_hello_delay.mul_f64(spread);
            self.deadlines.set_earlier(Timer::TriggeredHello(from.port), due);
            self.events.push_back(Event::Greeting(from));
            self.bootstrap.iter_mut().for_each(|bootstrap| bootstrap.greet(from));
            if old.is_some() {
                self.counters.count(Counter::NeighborRestarts);
                self.forget_state_of(cx.now, from);
            }
        }
        if old.as_ref().is_none_or(|old| old.secondaries != hello.secondaries) {
            self.handle_routes(cx, Ipv4Net::default());
        }
        if old.is_none_or(|old| old.dr_priority != hello.dr_priority) {
            self.elect(from.port);
        }
        self.audit_neighbor(cx.now, from);
    }

    /// Notes for how long a neighbour's joins hold, which a successor must know.
    pub(super) fn note_join_holdtime(&mut self, from: Neighbor, holdtime: u16) {
        let heard =
            self.ports.get_mut(&from.port).and_then(|it| it.neighbors.get_mut(&from.address));
        // Some routers give their prunes a shorter one. What holds for ever is noted with it.
        if let Some(heard) =
            heard.filter(|heard| heard.join_holdtime < Some(holdtime) && holdtime != FOREVER)
        {
            heard.join_holdtime = Some(holdtime);
            self.changed.mark(Subject::Neighbor(from));
        }
    }

    /// Gives up a neighbour that has expired or left, or that BFD has found dead.
    pub fn lose_neighbor(&mut self, cx: Context, neighbor: Neighbor) {
        let port = self.ports.get_mut(&neighbor.port);
        if port.and_then(|port| port.neighbors.remove(&neighbor.address)).is_some() {
            self.counters.count(Counter::NeighborsLost);
            self.deadlines.cancel(Timer::Neighbor(neighbor));
            self.changed.mark(Subject::Neighbor(neighbor));
            self.audit_neighbor(cx.now, neighbor);
            self.forget_state_of(cx.now, neighbor);
            self.handle_routes(cx, Ipv4Net::default());
            self.elect(neighbor.port);
        }
    }

    /// The neighbour no longer knows the Asserts that it won, or what we have joined.
    fn forget_state_of(&mut self, now: Time, neighbor: Neighbor) {
        let soon = self.override_time(now, neighbor.port);
        for channel in self.tib.on_port(neighbor.port) {
            let Some(state) = self.tib.edit(channel) else { continue };
            let interface = state.on_mut(neighbor.port);
            if interface.lost_to().is_some_and(|winner| winner.address.0 == neighbor.address) {
                interface.forget_loss();
            }
            state.forget_leaves(neighbor.port, Some(neighbor.address));
            state.hasten_join(neighbor, soon);
        }
    }
}
