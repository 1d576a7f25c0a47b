//! The part of the operator's policy that the workers enforce.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

/// The addresses that may do something.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Allowed {
    /// Every address.
    #[default]
    Any,
    /// Those in these prefixes, so none if there are none.
    Only(Vec<Ipv4Net>),
}

impl Allowed {
    /// Whether an address is allowed.
    pub fn permits(&self, address: Ipv4Addr) -> bool {
        self.covers(address.into())
    }

    /// Whether one of the prefixes holds all of `range`.
    pub fn covers(&self, range: Ipv4Net) -> bool {
        match self {
            Self::Any => true,
            Self::Only(prefixes) => prefixes.iter().any(|prefix| prefix.contains(&range)),
        }
    }
}

/// What one port refuses.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Guard {
    /// The groups whose data may arrive.
    pub send: Allowed,
    /// The groups whose data neither arrives nor leaves (RFC 2365, 5).
    pub boundary: Vec<Ipv4Net>,
}

impl Guard {
    /// Whether the port is a scope boundary for a group.
    pub fn bounds(&self, group: Ipv4Addr) -> bool {
        self.boundary.iter().any(|scope| scope.contains(&group))
    }
}
