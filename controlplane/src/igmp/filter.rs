//! The sources of a group that a port is to receive.

use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

/// The sources wanted of one group. The lists are sorted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Filter {
    /// Only these, of which there is at least one.
    Include(Vec<Ipv4Addr>),
    /// All but these.
    Exclude(Vec<Ipv4Addr>),
}

impl Filter {
    /// What a join of these sources asks for; with none, the whole group.
    pub fn joining(mut sources: Vec<Ipv4Addr>) -> Self {
        sources.sort_unstable();
        sources.dedup();
        if sources.is_empty() { Self::Exclude(sources) } else { Self::Include(sources) }
    }

    /// Whether traffic from `source` is wanted.
    pub fn allows(&self, source: Ipv4Addr) -> bool {
        match self {
            Self::Include(wanted) => wanted.binary_search(&source).is_ok(),
            Self::Exclude(unwanted) => unwanted.binary_search(&source).is_err(),
        }
    }

    /// All that either filter wants (RFC 3376, 3.2).
    pub fn union(self, other: Self) -> Self {
        match (self, other) {
            (Self::Include(one), Self::Include(other)) => Self::joining([one, other].concat()),
            (Self::Exclude(mut unwanted), other) | (other, Self::Exclude(mut unwanted)) => {
                unwanted.retain(|source| !other.allows(*source));
                Self::Exclude(unwanted)
            }
        }
    }
}
