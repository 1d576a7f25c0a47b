//! What a router knows about one (*,G) or (S,G) (RFC 7761, 4.1).
//!
//! Both have the same [`State`]; (S,G,rpt) is part of (S,G)'s. Message handlers change only facts,
//! and a timer is the time at which a fact ends. `settle` draws the consequences.

use std::cmp::Reverse;
use std::net::Ipv4Addr;

use pith_ipc::{Meter, PortId};
use serde::{Deserialize, Serialize};

use super::circuits::Leaf;
use super::route::Route;
use super::wire::Metric;
use crate::Time;
use crate::network::Neighbor;

/// The state of one channel.
#[derive(Clone, Debug, Default)]
pub struct State {
    /// RP(G).
    pub rp: Option<Ipv4Addr>,
    /// The way to the source or, for (*,G), to the RP.
    pub route: Route,
    /// The interfaces about which something is known, in order.
    pub interfaces: Vec<Interface>,
    /// The peers on logical subnets about which something is known, in order.
    pub leaves: Vec<Leaf>,
    /// Present in the upstream state Joined.
    pub upstream: Option<Upstream>,
    /// The SPTbit.
    pub spt: bool,
    /// Present while the Keepalive Timer runs.
    pub keepalive: Option<Keepalive>,
    pub register: Register,
    pub rpt: Rpt,
    /// Until when losing an Assert again shows that the winner's reason to forward was our own
    /// join: it gave up soon after we had lost and pruned. A loser on the shared tree has no other
    /// (S,G) state in between, so this alone keeps it.
    pub wary: Option<Time>,
    /// So we stay joined although we have lost.
    pub props_winner: bool,
}

/// The state of one channel on one interface.
#[derive(Clone, Copy, Debug)]
pub struct Interface {
    pub port: PortId,
    pub members: Option<Members>,
    /// The downstream states Join and, with a pending prune, Prune-Pending.
    pub join: Option<Downstream>,
    /// The (S,G,rpt) downstream states Prune-Pending and, with nothing pending, Prune.
    pub prune: Option<Downstream>,
    pub assert: Option<Assert>,
    /// Whether the state counts against the port's limits.
    pub is_charged: bool,
}

/// What hosts ask of a channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Members {
    Include,
    /// They want the group, but not this source.
    Exclude,
}

/// Who on a port is a reason for a state.
#[derive(Clone, Copy, Debug)]
pub enum Part {
    None,
    Hosts,
    /// Routers, or the source itself.
    Others,
}

/// What downstream routers have asked.
#[derive(Clone, Copy, Debug)]
pub struct Downstream {
    /// The Expiry Timer.
    pub expires: Time,
    /// The Prune-Pending Timer.
    pub pending: Time,
}

/// The outcome of an Assert.
#[derive(Clone, Copy, Debug)]
pub enum Assert {
    Winner {
        repeat: Time,
        /// Until when a better router's answer may be on its way; then `NEVER`.
        disputed: Time,
    },
    Loser {
        winner: Claim,
        expires: Time,
    },
}

/// An assert metric with its tie-breaker. The least wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Claim {
    pub metric: Metric,
    pub address: Reverse<Ipv4Addr>,
}

impl Claim {
    pub const INFINITE: Self = Self::new(Metric::INFINITE, Ipv4Addr::UNSPECIFIED);

    pub const fn new(metric: Metric, address: Ipv4Addr) -> Self {
        Self { metric, address: Reverse(address) }
    }
}

/// A join that we keep up.
#[derive(Clone, Copy, Debug)]
pub struct Upstream {
    /// RPF', as it was when last looked at.
    pub neighbor: Option<Neighbor>,
    /// Whether an Assert chose it.
    pub asserted: bool,
    /// The address that the join names: the source, or the RP.
    pub target: Option<Ipv4Addr>,
    /// The Join Timer.
    pub due: Time,
}

/// A source that has sent lately.
#[derive(Clone, Copy, Debug)]
pub struct Keepalive {
    pub expires: Time,
    /// Where the workers count its datagrams.
    pub meter: Meter,
    /// When to read that next.
    pub sample: Time,
}

/// The Register state of a source's DR, with its Register-Stop Timer (4.4.1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Register {
    #[default]
    NoInfo,
    Join,
    JoinPending(Time),
    Prune(Time),
}

impl Register {
    /// Whether the RP has said that it wants none.
    pub fn is_stopped(self) -> bool {
        matches!(self, Self::JoinPending(_) | Self::Prune(_))
    }
}

/// The upstream (S,G,rpt) state (4.5.7).
#[derive(Clone, Copy, Debug, Default)]
pub struct Rpt {
    pub pruned: bool,
    /// An Assert has made RPF'(S,G,rpt) other than RPF'(*,G).
    pub diverted: bool,
    /// The Override Timer.
    pub overriding: Option<Time>,
}

impl Interface {
    const fn new(port: PortId) -> Self {
        Self { port, members: None, join: None, prune: None, assert: None, is_charged: false }
    }

    pub fn is_empty(&self) -> bool {
        self.members.is_none()
            && self.join.is_none()
            && self.prune.is_none()
            && self.assert.is_none()
            && !self.is_charged
    }

    pub fn is_winner(&self) -> bool {
        matches!(self.assert, Some(Assert::Winner { .. }))
    }

    /// Whether we have won, and nobody has answered.
    pub fn is_undisputed(&self) -> bool {
        matches!(self.assert, Some(Assert::Winner { disputed: Time::NEVER, .. }))
    }

    /// The claim that beat ours.
    pub fn lost_to(&self) -> Option<Claim> {
        if let Some(Assert::Loser { winner, .. }) = self.assert { Some(winner) } else { None }
    }

    /// Forgets a lost Assert.
    pub fn forget_loss(&mut self) {
        self.assert.take_if(|assert| matches!(assert, Assert::Loser { .. }));
    }

    fn deadline(&self) -> Time {
        let assert = self.assert.map(|assert| match assert {
            Assert::Winner { repeat, disputed } => repeat.min(disputed),
            Assert::Loser { expires, .. } => expires,
        });
        let downstream = self.join.iter().chain(&self.prune).map(|it| it.expires.min(it.pending));
        downstream.chain(assert).min().unwrap_or(Time::NEVER)
    }
}

impl State {
    /// What is known about a port, which may be nothing.
    pub fn on(&self, port: PortId) -> Interface {
        let found = self.interfaces.binary_search_by_key(&port, |interface| interface.port);
        found.map_or(Interface::new(port), |index| self.interfaces[index])
    }

    /// The same, to be changed.
    pub fn on_mut(&mut self, port: PortId) -> &mut Interface {
        let found = self.interfaces.binary_search_by_key(&port, |interface| interface.port);
        let index = found.unwrap_or_else(|index| {
            self.interfaces.reserve_exact(1);
            self.interfaces.insert(index, Interface::new(port));
            index
        });
        &mut self.interfaces[index]
    }

    pub fn is_empty(&self) -> bool {
        self.interfaces.is_empty()
            && self.leaves.is_empty()
            && self.upstream.is_none()
            && self.keepalive.is_none()
            && self.rpt.overriding.is_none()
            && self.wary.is_none()
    }

    /// Whether a router on a port has joined or pruned.
    pub fn is_asked(&self, port: PortId) -> bool {
        let interface = self.on(port);
        interface.join.or(interface.prune).is_some() || self.leaves_on(port).any(Leaf::is_router)
    }

    pub fn part_of(&self, port: PortId) -> Part {
        let interface = self.on(port);
        let sends =
            self.keepalive.is_some() && self.route.attached && self.route.port == Some(port);
        match (interface.members, interface.is_charged || sends) {
            (Some(_), _) => Part::Hosts,
            (None, true) => Part::Others,
            (None, false) => Part::None,
        }
    }

    /// Forgets what the routers on a port have asked.
    pub fn forget_routers(&mut self, port: PortId) {
        self.forget_leaves(port, None);
        let interface = self.on_mut(port);
        (interface.join, interface.prune) = (None, None);
    }

    /// Whether data and Asserts have led to the same in both, their timers aside.
    pub fn has_outcomes_of(&self, other: &Self) -> bool {
        let flags = |state: &Self| (state.spt, state.keepalive.is_some(), state.register);
        let outcome = |it: &Interface| (it.port, it.is_winner(), it.lost_to());
        flags(self) == flags(other)
            && self.interfaces.iter().map(outcome).eq(other.interfaces.iter().map(outcome))
    }

    /// Every port on whose neighbours the state depends, perhaps more than once.
    pub fn ports(&self) -> impl Iterator<Item = PortId> {
        let subnets =
            self.leaves.chunk_by(|a, b| a.peer.port == b.peer.port).map(|it| it[0].peer.port);
        self.interfaces.iter().map(|interface| interface.port).chain(subnets).chain(self.route.port)
    }

    /// When the next timer expires.
    pub fn deadline(&self) -> Time {
        let register = match self.register {
            Register::JoinPending(at) | Register::Prune(at) => Some(at),
            Register::NoInfo | Register::Join => None,
        };
        let timers = [
            self.upstream.map(|upstream| upstream.due),
            self.keepalive.map(|keepalive| keepalive.sample),
            self.rpt.overriding,
            self.wary,
            register,
        ];
        let interfaces = self.interfaces.iter().map(Interface::deadline);
        let interfaces = interfaces.chain(self.leaves.iter().map(Leaf::deadline));
        timers.into_iter().flatten().chain(interfaces).min().unwrap_or(Time::NEVER)
    }
}
