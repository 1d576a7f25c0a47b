//! What the operator lets neighbours and hosts ask for, and how much of it.
//!
//! A request that the policy refuses is counted and logged, and changes nothing. A limit never
//! takes away what is already held. [`Policy::default`] allows everything that fits in the cache.

use std::net::Ipv4Addr;
use std::time::Duration;

use pith_ipc::{Allowed, Guard, PortId};

use crate::settings::lis::MAX_PEERS;

/// The policy of a whole router.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Policy {
    /// Indexed by [`PortId`]. A port beyond the end has the defaults.
    pub ports: Vec<PortPolicy>,
    /// The outer sources from which encapsulated data is taken.
    pub encapsulators: Allowed,
    /// How long the data plane forwards without a control plane; `None` is for ever.
    pub stale_time: Option<Duration>,
}

impl Default for Policy {
    fn default() -> Self {
        // Less than the 78 s after which a CBT parent gives a silent child up.
        let stale_time = Some(Duration::from_secs(60));
        Self { ports: Vec::new(), encapsulators: Allowed::Any, stale_time }
    }
}

impl Policy {
    /// The policy of one port.
    pub fn port(&self, port: PortId) -> &PortPolicy {
        static OPEN: PortPolicy = PortPolicy::OPEN;
        self.ports.get(port.index()).unwrap_or(&OPEN)
    }
}

/// The policy of one interface.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PortPolicy {
    /// The groups that hosts and routers on it may join.
    pub join: Allowed,
    /// What the workers refuse on it.
    pub guard: Guard,
    /// The routers whose messages are taken.
    pub neighbors: Allowed,
    /// How much it may ask for.
    pub limits: Limits,
}

impl PortPolicy {
    /// Everything is allowed, within the default limits.
    pub const OPEN: Self = Self {
        join: Allowed::Any,
        guard: Guard { send: Allowed::Any, boundary: Vec::new() },
        neighbors: Allowed::Any,
        limits: Limits::DEFAULT,
    };

    /// Whether a group may be joined from this interface.
    pub fn may_join(&self, group: Ipv4Addr) -> bool {
        self.join.permits(group) && !self.guard.bounds(group)
    }
}

/// How much one interface may ask for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// The groups that its hosts may join, and as many states that its routers may; `None` is
    /// `max_groups`.
    pub groups: Option<usize>,
    /// The sources that its hosts and routers may name, over all groups; `None` is a share of
    /// `max_groups`.
    pub sources: Option<usize>,
    /// The routers that each protocol knows on it.
    pub neighbors: usize,
    /// The joins from it that wait for an acknowledgement; `None` is as many as `groups`.
    pub pending_joins: Option<usize>,
    /// The control messages of each protocol that are taken in a second.
    pub messages_per_second: u32,
}

impl Limits {
    /// The limits of an interface that states none.
    pub const DEFAULT: Self = Self {
        groups: None,
        sources: None,
        neighbors: MAX_PEERS,
        pending_joins: None,
        // More than twice what a pith router ever sends on one link.
        messages_per_second: 100_000,
    };
}
