//! What the arrival of data does to the state (RFC 7761, 4.2): the Keepalive Timer, the switch to
//! the source tree, and the start of an Assert.
//!
//! The workers signal a source until its entry has nothing more to learn from a datagram. From then
//! on they only count it, and the meter is read four times in each keepalive period.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::Duration;

use pith_ipc::{Arrival, Meter, PortId, Signal};

use super::circuits::is_other_than;
use super::state::{Keepalive, State};
use super::view::View;
use super::wire::Channel;
use super::{Context, Counter, INSIDE, Pim, SptSwitch};
use crate::Time;
use crate::network::Neighbor;
use crate::reader::is_routable;
use crate::reader::is_unicast;

pub const SAMPLES: u32 = 4;

/// The meters, and whose they are.
#[derive(Debug, Default)]
pub struct Meters {
    /// By number: the channel that holds it, and its last reading.
    slots: Vec<(Option<Channel>, u64)>,
    /// Longest unused first.
    free: VecDeque<Meter>,
    /// Those to be read.
    due: VecDeque<Meter>,
}

impl Meters {
    pub fn in_use(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    fn take(&mut self, channel: Channel) -> Option<Meter> {
        let meter = self.free.pop_front().or_else(|| {
            (self.slots.len() < Meter::COUNT).then(|| {
                self.slots.push((None, 0));
                Meter(self.slots.len() as u32 - 1)
            })
        })?;
        self.slots[meter.0 as usize].0 = Some(channel);
        Some(meter)
    }

    /// Gives a predecessor's meter back to its channel, if it is one and nobody has it. When all
    /// are back, [`Self::list_free`] must follow.
    pub fn restore(&mut self, meter: Meter, channel: Channel) -> bool {
        let index = meter.0 as usize;
        if (self.slots.len()..Meter::COUNT).contains(&index) {
            self.slots.resize(index + 1, (None, 0));
        }
        self.slots.get_mut(index).is_some_and(|(owner, _)| *owner.get_or_insert(channel) == channel)
    }

    pub fn list_free(&mut self) {
        let free = (0..).zip(&self.slots).filter(|(_, (owner, _))| owner.is_none());
        self.free = free.map(|(number, _)| Meter(number)).collect();
    }

    fn release(&mut self, meter: Meter) {
        self.slots[meter.0 as usize].0 = None;
        self.free.push_back(meter);
    }

    /// Records a reading. Returns whose it is, and whether it has changed.
    fn record(&mut self, meter: Meter, reading: u64) -> Option<(Channel, bool)> {
        let (channel, last) = self.slots.get_mut(meter.0 as usize)?;
        Some(((*channel)?, std::mem::replace(last, reading) != reading))
    }
}

impl Pim {
    /// Takes in a worker's signal.
    pub fn handle_signal(&mut self, cx: Context, Signal { source, group, arrival }: Signal) {
        self.counters.count(Counter::Signals);
        let channel = Channel { group, source };
        match arrival {
            _ if !is_unicast(source) || !is_routable(group) => {
                self.counters.count(Counter::Malformed);
            }
            Arrival::Register { from, to } => {
                if let Err(reason) = self.handle_register(cx, channel, from, to) {
                    self.counters.count(reason);
                }
            }
            Arrival::Port(port) | Arrival::Peer(port, _)
                if !self.may_send(port, group) && !cx.network.is_local(source) =>
            {
                self.counters.count(Counter::SenderRefused);
            }
            Arrival::Port(port) if self.ports.contains_key(&port) => {
                self.handle_data(cx, channel, port, None);
            }
            Arrival::Peer(port, link) if self.ports.contains_key(&port) => {
                self.handle_data(cx, channel, port, cx.network.subnets.peer(link));
            }
            Arrival::Port(_) | Arrival::Peer(..) | Arrival::Tunnel => {
                self.handle_data(cx, channel, INSIDE, None);
            }
        }
    }

    /// "On receipt of data from S to G on interface iif", from `peer` if that is a logical subnet.
    fn handle_data(&mut self, cx: Context, channel: Channel, iif: PortId, peer: Option<Neighbor>) {
        let mut state = self.snapshot(cx, channel);
        let view = self.view(channel, &state);
        let is_astray = peer.is_some_and(|peer| is_other_than(cx, peer, view.rpf_neighbor()));
        let (on_spt, on_rpt) = (view.is_rpf(iif) && !is_astray, view.star().is_rpf(iif));
        let is_late = peer.is_some_and(|peer| self.is_latecomer(cx, view, peer));
        let flows =
            state.route.attached || (view.join_desired() && view.any(View::inherited_olist));
        let switches = self.spt_switch == SptSwitch::Immediate
            && view.any(|view, port| view.includes_by_group(port) || view.pim_include(port));
        if iif == INSIDE && !on_spt {
            return self.counters.count(Counter::InsideSourceNotRouted);
        }
        if ((on_spt && flows) || (on_rpt && !state.spt && (switches || is_late)))
            && self.has_room_for_source(channel)
        {
            self.keep_alive(cx.now, channel, &mut state, self.timers.keepalive_period);
            self.run_register(cx, channel, &mut state);
        }
        state.spt |= on_spt && self.view(channel, &state).awaits_spt();

        let view = self.view(channel, &state);
        let accepted = if state.spt { on_spt } else { on_rpt };
        let contested = state.spt && view.inherited_olist(iif) && view.could_assert(iif);
        if !accepted && !state.spt && view.rpt_olist(iif) && view.star().could_assert(iif) {
            self.assert_shared(cx, channel.group, iif, channel.source);
        } else if contested {
            self.assert(cx.now, channel, &mut state, iif, channel.source);
        }
        if !state.is_empty() {
            self.store(channel, state);
        }
    }

    fn assert_shared(&mut self, cx: Context, group: Ipv4Addr, port: PortId, cause: Ipv4Addr) {
        let channel = Channel::shared(group);
        let mut state = self.snapshot(cx, channel);
        self.assert(cx.now, channel, &mut state, port, cause);
        self.store(channel, state);
    }

    /// Starts or extends the Keepalive Timer. The state must then be stored.
    pub(super) fn keep_alive(
        &mut self,
        now: Time,
        channel: Channel,
        state: &mut State,
        period: Duration,
    ) {
        let (expires, sample) = (now + period, now + self.timers.keepalive_period / SAMPLES);
        state.keepalive = match state.keepalive {
            Some(old) => Some(Keepalive { expires: old.expires.max(expires), ..old }),
            None => self.meters.take(channel).map(|meter| Keepalive { expires, meter, sample }),
        };
    }

    /// The longest that a state's Keepalive Timer is set to.
    pub(super) fn longest_keepalive(&self, cx: Context, state: &State) -> Duration {
        match state.rp.is_some_and(|rp| cx.network.is_local(rp)) {
            true => self.timers.rp_keepalive_period(),
            false => self.timers.keepalive_period,
        }
    }

    /// Asks for a reading that is due. The timer expires only once one has shown no change.
    pub(super) fn sample(&mut self, now: Time, state: &mut State) {
        if let Some(keepalive) = state.keepalive.as_mut().filter(|it| it.sample <= now) {
            self.meters.due.push_back(keepalive.meter);
            let next = now + self.timers.keepalive_period / SAMPLES;
            keepalive.sample =
                if keepalive.expires > now { next.min(keepalive.expires) } else { next };
        }
    }

    /// A meter whose reading is wanted.
    pub fn poll_meter(&mut self) -> Option<Meter> {
        self.meters.due.pop_front()
    }

    /// Takes in a meter's reading.
    pub fn handle_meter(&mut self, now: Time, meter: Meter, reading: u64) {
        let Some((channel, changed)) = self.meters.record(meter, reading) else { return };
        let Some(state) = self.tib.touch(channel) else { return };
        let Some(keepalive) = &mut state.keepalive else { return };
        // What still comes by the shared tree is counted too, but keeps no source tree alive.
        if changed && (state.spt || state.route.attached) {
            keepalive.expires = keepalive.expires.max(now + self.timers.keepalive_period);
        } else if keepalive.expires <= now {
            state.keepalive = None;
            self.meters.release(meter);
            self.tib.mark_dirty(vec![channel]);
        }
    }
}
