//! What BFD counts.

use super::wire::Error;

/// What BFD counts.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, strum::EnumIter, strum::IntoStaticStr, strum::EnumMessage,
)]
#[strum(prefix = "bfd_", serialize_all = "snake_case")]
pub enum Counter {
    /// Packets sent.
    Sent,
    /// Packets that reached their session.
    Received,
    /// Sessions that failed.
    Failures,
    /// Packets dropped because BFD is not running where they arrived.
    PortDown,
    /// Packets dropped because their TTL is not 255.
    BadTtl,
    /// Packets dropped for their version.
    BadVersion,
    /// Packets dropped because they are cut short, or a field is invalid.
    Malformed,
    /// Packets dropped because they are authenticated.
    Authenticated,
    /// Packets dropped because they are for a session that we do not have.
    UnknownSession,
    /// Packets dropped because their unknown sender is on none of the port's subnets.
    OffLinkSource,
    /// Packets dropped because they are not for the address from which we talk to their sender.
    WrongDestination,
    /// Times that a session found no room on its port.
    SessionLimit,
}

impl From<Error> for Counter {
    fn from(error: Error) -> Self {
        match error {
            Error::Version(_) => Self::BadVersion,
            Error::Authenticated => Self::Authenticated,
            Error::Truncated(_) | Error::Invalid(_) => Self::Malformed,
        }
    }
}
