//! The traffic that a piece of state is about: (*,G), (S,G) or (*,Core), with prefixes.

use std::fmt;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

/// Every source.
pub const ANY: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::UNSPECIFIED, 0);

/// All of multicast.
pub const ALL_GROUPS: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::new(224, 0, 0, 0), 4);

/// Groups that no router forwards (RFC 5771, 4). A message that names a range of them is malformed.
pub const LINK_LOCAL: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::new(224, 0, 0, 0), 24);

/// A set of groups. Of two that overlap one contains the other, and the wider sorts first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Groups {
    /// All those of one core.
    Core(Ipv4Addr),
    /// One group, or an aggregate.
    Range(Ipv4Net),
}

impl Groups {
    /// Group 0.0.0.0 in a message that names no core. It sorts before every other value.
    pub const WILDCARD: Self = Self::Core(Ipv4Addr::UNSPECIFIED);

    /// The one group, unless there are several.
    pub fn single(self) -> Option<Ipv4Addr> {
        self.range().filter(|range| range.prefix_len() == 32).map(|range| range.addr())
    }

    /// The prefix, unless these are a core's groups.
    pub fn range(self) -> Option<Ipv4Net> {
        match self {
            Self::Range(range) => Some(range),
            Self::Core(_) => None,
        }
    }

    /// Whether they all lie within one of `ranges`.
    pub fn is_within(self, ranges: &[Ipv4Net]) -> bool {
        self.range().is_some_and(|own| ranges.iter().any(|range| range.contains(&own)))
    }

    /// Whether these contain `other`, whose core is `core`, and more.
    pub fn is_wider_than(self, other: Self, core: Option<Ipv4Addr>) -> bool {
        match (self, other) {
            (_, Self::Core(_)) => false,
            (Self::Core(own), Self::Range(_)) => core == Some(own),
            (Self::Range(own), Self::Range(other)) => own != other && own.contains(&other),
        }
    }
}

impl From<Ipv4Addr> for Groups {
    fn from(group: Ipv4Addr) -> Self {
        Self::Range(group.into())
    }
}

/// What one join, quit, echo or flush applies to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Scope {
    /// The groups.
    pub groups: Groups,
    /// The senders. Always [`ANY`] with [`Groups::Core`], and in version 2.
    pub source: Ipv4Net,
}

impl Scope {
    /// In a flush: everything.
    pub const WILDCARD: Self = Self { groups: Groups::WILDCARD, source: ANY };

    /// Those groups from any source.
    pub fn any_source(groups: impl Into<Groups>) -> Self {
        Self { groups: groups.into(), source: ANY }
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.groups {
            Groups::Core(core) => write!(out, "(*, core {core})"),
            Groups::Range(range) if self.source == ANY => write!(out, "(*, {range})"),
            Groups::Range(range) => write!(out, "({}, {range})", self.source),
        }
    }
}
