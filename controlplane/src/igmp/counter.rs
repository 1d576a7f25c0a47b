//! What IGMP counts.

use super::wire::Error;

/// What IGMP counts.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, strum::EnumIter, strum::IntoStaticStr, strum::EnumMessage,
)]
#[strum(prefix = "igmp_", serialize_all = "snake_case")]
pub enum Counter {
    /// Queries sent.
    QueriesSent,
    /// Queries received.
    Queries,
    /// Version 1 reports received.
    V1Reports,
    /// Version 2 reports received.
    V2Reports,
    /// Version 3 reports received.
    V3Reports,
    /// Version 2 leaves received.
    Leaves,
    /// General queries in another version than the port's. They take part in the election.
    QuerierVersionMismatch,
    /// Messages dropped because IGMP is not running where they arrived.
    PortDown,
    /// Messages dropped because they are cut short.
    Truncated,
    /// Messages dropped for their checksum.
    BadChecksum,
    /// Messages dropped for their type.
    UnknownType,
    /// Messages dropped because the sender is on none of the port's subnets.
    OffLinkSource,
    /// Records and queries ignored because their group is not a multicast address.
    InvalidGroup,
    /// Records with sources that are not unicast addresses. Their other sources apply.
    InvalidSource,
    /// Records ignored because 224.0.0.0/24 is never routed.
    LinkLocalGroup,
    /// Any-source joins and leaves ignored in the source-specific range.
    SsmWithoutSource,
    /// Leaves and blocks ignored because an older host could not object to them.
    OlderHostPresent,
    /// Joins refused because the port, or the router, holds all the groups that it may.
    GroupLimit,
    /// Records of which some sources found no room.
    SourceLimit,
    /// Joins refused because a logical subnet has too many hosts.
    HostLimit,
    /// Joins refused by the port's `join` list or scope boundary.
    JoinRefused,
}

impl From<Error> for Counter {
    fn from(error: Error) -> Self {
        match error {
            Error::Truncated(_) => Self::Truncated,
            Error::Checksum => Self::BadChecksum,
            Error::UnknownType(_) => Self::UnknownType,
        }
    }
}
