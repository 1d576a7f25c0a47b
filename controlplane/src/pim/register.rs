//! Register and Register-Stop (RFC 7761, 4.4). The workers carry the datagrams; this decides when.

use std::net::Ipv4Addr;

use super::state::{Register, State};
use super::view::View;
use super::wire::{Channel, Message};
use super::{Context, Counter, Pim};
use crate::Time;

impl View<'_> {
    /// CouldRegister(S,G), but for the Keepalive Timer, which the first datagram starts.
    /// Nothing is registered that the policy refuses, or across a scope boundary.
    pub fn would_register(self, cx: Context) -> bool {
        let (group, route) = (self.channel.group, self.own.route);
        let is_bounded =
            |rp| cx.network.unicast_hop(rp).is_some_and(|hop| self.pim.bounds(hop.port, group));
        self.is_first_hop()
            && (route.local || route.port.is_some_and(|port| self.pim.may_send(port, group)))
            && self.own.rp.is_some_and(|rp| !cx.network.is_local(rp) && !is_bounded(rp))
    }
}

impl Pim {
    /// The DR's state machine.
    pub(super) fn run_register(&mut self, cx: Context, channel: Channel, state: &mut State) {
        let could = state.keepalive.is_some() && self.view(channel, state).would_register(cx);
        state.register = match state.register {
            _ if !could => Register::NoInfo,
            Register::NoInfo => Register::Join,
            Register::JoinPending(due) if due <= cx.now => Register::Join,
            Register::Prune(due) if due <= cx.now => {
                if let Some(rp) = state.rp
                    && let Some(hop) = cx.network.unicast_hop(rp)
                    && let Some(local) = cx.network.address(hop.port)
                {
                    self.unicast(local, rp, &Message::Register(channel));
                }
                Register::JoinPending(cx.now + self.timers.register_probe_time)
            }
            unchanged => unchanged,
        };
    }

    /// A stop for (*,G), from an old RP, applies to every source that is registering now.
    pub(super) fn handle_register_stop(
        &mut self,
        now: Time,
        about: Channel,
        from: Ipv4Addr,
    ) -> Result<(), Counter> {
        // An RP may answer from any address of its own, and only the operator knows those.
        if self.rp_of(about.group) != Some(from) && !self.policy.encapsulators.permits(from) {
            log::warn!(
                "PIM: {from} stops the Registers of {about}, but is neither its RP nor an allowed encapsulator"
            );
            return Err(Counter::StopNotFromRp);
        }
        let registers =
            |state: &State| matches!(state.register, Register::Join | Register::JoinPending(_));
        let channels =
            if about.is_shared() { self.tib.select(about.group, registers) } else { vec![about] };
        for channel in channels {
            let quiet = self.timers.register_suppression_time.mul_f64(0.5 + self.rng.f64());
            let Some(state) = self.tib.edit(channel) else { continue };
            if registers(state) {
                let probe = now + quiet.saturating_sub(self.timers.register_probe_time);
                state.register = Register::Prune(probe);
            }
        }
        Ok(())
    }

    /// The RP's part, for a Register from `dr` to our address `to`.
    pub(super) fn handle_register(
        &mut self,
        cx: Context,
        channel: Channel,
        dr: Ipv4Addr,
        to: Ipv4Addr,
    ) -> Result<(), Counter> {
        if !self.policy.encapsulators.permits(dr) {
            log::warn!("PIM: {dr} registers {channel}, but is no allowed encapsulator");
            return Err(Counter::EncapsulatorRefused);
        }
        if self.rp_of(channel.group) != Some(to) {
            self.counters.count(Counter::NotRp);
            self.unicast(to, dr, &Message::RegisterStop(channel));
            return Ok(());
        }
        let mut state = self.snapshot(cx, channel);
        let stop = state.spt || !self.view(channel, &state).any(View::inherited_olist);
        let mut period = self.timers.keepalive_period;
        if stop {
            self.unicast(to, dr, &Message::RegisterStop(channel));
            period = self.timers.rp_keepalive_period();
        }
        if self.has_room_for_source(channel) {
            self.keep_alive(cx.now, channel, &mut state, period);
            self.store(channel, state);
        }
        Ok(())
    }
}
