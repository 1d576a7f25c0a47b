//! A channel's state without its timers, and the state that a successor makes of it.
//!
//! The members of real ports are left out, since IGMP states them before anything is settled. Those
//! of [`INSIDE`] and [`PROGRAMS`] may be stated later, and so are kept.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use pith_ipc::{Meter, PortId};
use serde::{Deserialize, Serialize};

use super::assert::ANSWER_TIME;

use super::data::SAMPLES;
use super::route::Route;
use super::state::{Assert, Claim, Downstream, Keepalive, Members, Register, Rpt, State, Upstream};
use super::wire::Channel;
use super::{Context, INSIDE, PROGRAMS, Pim};
use crate::Time;
use crate::network::Neighbor;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Gist {
    rp: Option<Ipv4Addr>,
    route: Route,
    facts: Vec<Fact>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Fact {
    Members(PortId, Members),
    Join(PortId, Lasts),
    /// One that is in force. One that is pending comes again with the next Join(*,G).
    Prune(PortId, Lasts),
    Won(PortId),
    Lost(PortId, Claim),
    /// With the router at which the peer has joined.
    LeafJoin(Neighbor, Ipv4Addr, Lasts),
    LeafPrune(Neighbor, Lasts),
    Upstream {
        neighbor: Option<Neighbor>,
        asserted: bool,
        target: Option<Ipv4Addr>,
    },
    Keepalive(Meter),
    Spt,
    RegisterStopped,
    RptPruned,
    Wary,
    PropsWinner,
}

/// For how long a router has asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Lasts {
    Holdtime,
    Forever,
}

impl From<Time> for Lasts {
    fn from(expires: Time) -> Self {
        if expires == Time::NEVER { Self::Forever } else { Self::Holdtime }
    }
}

/// What a successor has found out before it comes to the states.
#[derive(Debug, Default)]
pub struct Footing {
    /// The ports whose routers are remembered, and when their joins run out.
    pub expiries: BTreeMap<PortId, Time>,
    /// The groups whose members have been stated already.
    pub stated: BTreeSet<(PortId, Ipv4Addr)>,
}

impl Footing {
    fn expiry(&self, port: PortId, lasts: Lasts) -> Option<Time> {
        self.expiries.get(&port).map(|it| if lasts == Lasts::Forever { Time::NEVER } else { *it })
    }
}

impl State {
    /// What is worth remembering, if anything is.
    pub fn gist(&self) -> Option<Gist> {
        let interfaces = self.interfaces.iter().flat_map(|it| {
            let members = it.members.filter(|_| [INSIDE, PROGRAMS].contains(&it.port));
            [
                members.map(|members| Fact::Members(it.port, members)),
                it.join.map(|join| Fact::Join(it.port, join.expires.into())),
                it.prune
                    .filter(|prune| prune.pending == Time::NEVER)
                    .map(|prune| Fact::Prune(it.port, prune.expires.into())),
                it.is_winner().then_some(Fact::Won(it.port)),
                it.lost_to().map(|winner| Fact::Lost(it.port, winner)),
            ]
        });
        let leaves = self.leaves.iter().flat_map(|it| {
            let join = it
                .join
                .map(|(upstream, expires)| Fact::LeafJoin(it.peer, upstream, expires.into()));
            [join, it.prune.map(|expires| Fact::LeafPrune(it.peer, expires.into()))]
        });
        let own = [
            self.upstream.map(|Upstream { neighbor, asserted, target, .. }| Fact::Upstream {
                neighbor,
                asserted,
                target,
            }),
            self.keepalive.map(|keepalive| Fact::Keepalive(keepalive.meter)),
            self.spt.then_some(Fact::Spt),
            self.register.is_stopped().then_some(Fact::RegisterStopped),
            self.rpt.pruned.then_some(Fact::RptPruned),
            self.wary.map(|_| Fact::Wary),
            self.props_winner.then_some(Fact::PropsWinner),
        ];
        let facts = Vec::from_iter(interfaces.chain(leaves).chain(own).flatten());
        (!facts.is_empty()).then_some(Gist { rp: self.rp, route: self.route, facts })
    }
}

impl Pim {
    /// Restores a state, with every timer started anew and our own join due at once.
    pub(super) fn recall_state(
        &mut self,
        cx: Context,
        channel: Channel,
        gist: Gist,
        footing: &Footing,
    ) {
        let (now, timers) = (cx.now, self.timers);
        let mut state = self.tib.check_out(channel);
        (state.rp, state.route) = (gist.rp, gist.route);
        for fact in gist.facts {
            let is_subnet = |port| self.circuit(port).is_some();
            let asked = |port, lasts| {
                footing
                    .expiry(port, lasts)
                    .map(|expires| Downstream { expires, pending: Time::NEVER })
            };
            match fact {
                Fact::Members(port, _) if footing.stated.contains(&(port, channel.group)) => {}
                Fact::Members(port, members) => {
                    state.on_mut(port).members = Some(members);
                    self.unconfirmed.insert((port, channel.group));
                }
                // A subnet's are the sum of its leaves.
                Fact::Join(port, _) | Fact::Prune(port, _) if is_subnet(port) => {}
                Fact::Join(port, lasts) => state.on_mut(port).join = asked(port, lasts),
                Fact::Prune(port, lasts) => state.on_mut(port).prune = asked(port, lasts),
                Fact::Won(port) | Fact::Lost(port, _) if !footing.expiries.contains_key(&port) => {}
                Fact::Won(port) => {
                    state.on_mut(port).assert =
                        Some(Assert::Winner { repeat: now, disputed: now + ANSWER_TIME });
                }
                Fact::Lost(port, winner) => {
                    state.on_mut(port).assert =
                        Some(Assert::Loser { winner, expires: now + timers.assert_time });
                }
                Fact::LeafJoin(peer, ..) | Fact::LeafPrune(peer, _) if !is_subnet(peer.port) => {}
                Fact::LeafJoin(peer, upstream, lasts) => {
                    state.leaf_mut(peer).join =
                        footing.expiry(peer.port, lasts).map(|it| (upstream, it));
                }
                Fact::LeafPrune(peer, lasts) => {
                    state.leaf_mut(peer).prune = footing.expiry(peer.port, lasts)
                }
                Fact::Upstream { neighbor, asserted, target } => {
                    state.upstream = Some(Upstream { neighbor, asserted, target, due: now });
                }
                Fact::Keepalive(meter) => {
                    let expires = now + self.longest_keepalive(cx, &state);
                    let sample = now + timers.keepalive_period / SAMPLES;
                    let is_ours = self.meters.restore(meter, channel);
                    state.keepalive = is_ours.then_some(Keepalive { expires, meter, sample });
                }
                Fact::Spt => state.spt = true,
                Fact::RegisterStopped => {
                    let wait = timers.register_probe_time.mul_f64(self.rng.f64());
                    state.register = Register::Prune(now + wait);
                }
                Fact::RptPruned => state.rpt = Rpt { pruned: true, ..Rpt::default() },
                Fact::Wary => state.wary = Some(now + timers.assert_time),
                Fact::PropsWinner => state.props_winner = true,
            }
        }
        self.drop_forbidden(channel, &mut state);
        for port in Vec::from_iter(state.ports()) {
            if state.is_asked(port) && !std::mem::replace(&mut state.on_mut(port).is_charged, true)
            {
                self.charge(port, channel);
            }
        }
        self.tib.check_in(channel, state);
        self.tib.edit(channel);
    }
}
