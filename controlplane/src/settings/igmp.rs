//! The settings of IGMP, under the names of RFC 3376, section 8.

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

/// What holds on every interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    /// One more than the losses in a row that a link is to survive. At least 1.
    pub robustness: u8,
    /// Between general queries.
    pub query_interval: Duration,
    /// How long hosts may take to answer one. Less than `query_interval`.
    pub query_response_interval: Duration,
    /// Between the queries that follow a leave.
    pub last_member_query_interval: Duration,
    /// The groups that can only be joined by source (RFC 4607).
    pub ssm_range: Ipv4Net,
    /// The most sources that one membership names.
    pub max_sources: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            robustness: 2,
            query_interval: Duration::from_secs(125),
            query_response_interval: Duration::from_secs(10),
            last_member_query_interval: Duration::from_secs(1),
            ssm_range: Ipv4Net::new_assert(Ipv4Addr::new(232, 0, 0, 0), 8),
            max_sources: 1024,
        }
    }
}

/// What one interface chooses for itself.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interface {
    /// The newest version in which it queries.
    pub version: Version,
    /// Whether a leave takes effect at once, without asking for other members.
    pub fast_leave: bool,
    /// Memberships that need no host.
    pub static_joins: Vec<StaticJoin>,
}

/// A version of IGMP.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Version {
    /// RFC 1112.
    V1 = 1,
    /// RFC 2236.
    V2 = 2,
    /// RFC 3376.
    #[default]
    V3 = 3,
}

/// A membership that lasts as long as its interface is up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StaticJoin {
    /// The group.
    pub group: Ipv4Addr,
    /// The senders; none is any.
    pub sources: Vec<Ipv4Addr>,
}
