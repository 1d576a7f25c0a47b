//! What CBT counts.

use strum::{EnumIter, EnumMessage, IntoStaticStr};

use super::wire::{Error, Message};

/// An event, published as `cbt_` and its name in snake case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, EnumMessage, IntoStaticStr)]
#[strum(serialize_all = "snake_case", prefix = "cbt_")]
#[allow(missing_docs, reason = "the counts of each message type name themselves")]
pub enum Counter {
    HellosReceived,
    HellosSent,
    JoinsReceived,
    JoinsSent,
    AcksReceived,
    AcksSent,
    QuitsReceived,
    QuitsSent,
    EchoRequestsReceived,
    EchoRequestsSent,
    EchoRepliesReceived,
    EchoRepliesSent,
    FlushesReceived,
    FlushesSent,
    BootstrapReceived,
    BootstrapSent,
    /// Dropped: truncated, or with an impossible address or option.
    Malformed,
    /// Dropped: the checksum is wrong.
    BadChecksum,
    /// Dropped: of the other version, or of none.
    WrongVersion,
    /// Dropped: of a type that is not defined.
    UnknownType,
    /// Dropped: it arrived where CBT does not run.
    WrongInterface,
    /// Dropped: addressed neither to us nor, on a multicast link, to all CBT routers.
    WrongDestination,
    /// Dropped: its source is not on the link.
    OffLink,
    /// Dropped: its source is one of our own addresses.
    OwnMessage,
    /// Another router's state was refused by a limit on groups or sources.
    TooManyTrees,
    /// A router spoke for which `limits.neighbors` has no room, or its join was refused for that.
    TooManyNeighbors,
    /// A join named another core than its tree has.
    CoreMismatch,
    /// Members appeared for a group that has no core.
    NoCore,
    /// A join came back to its originator, or was passed around a LAN too often.
    JoinLooped,
    /// A join was passed to another router on the LAN that it came from.
    JoinRedirected,
    /// A join of ours had no ack within JOIN_TIMEOUT.
    JoinTimedOut,
    /// A join that we forwarded had no ack within TRANSIENT_TIMEOUT.
    TransientExpired,
    /// A state lost its parent.
    ParentLost,
    /// A child stopped sending echo requests.
    ChildExpired,
    /// Another router claimed a LAN that is our child.
    TwoParents,
    /// A probe came back: the branch was a ring, and has been broken.
    LoopBroken,
    /// A join was refused by `allow_join` or `boundary`.
    RefusedByPolicy,
    /// A join was refused by `limits.pending_joins`.
    TooManyPendingJoins,
}

impl Counter {
    pub(super) fn received(message: &Message) -> Self {
        Self::of(message).0
    }

    pub(super) fn sent(message: &Message) -> Self {
        Self::of(message).1
    }

    fn of(message: &Message) -> (Self, Self) {
        match message {
            Message::Hello(_) => (Self::HellosReceived, Self::HellosSent),
            Message::Join(..) => (Self::JoinsReceived, Self::JoinsSent),
            Message::Ack(_) => (Self::AcksReceived, Self::AcksSent),
            Message::Quit(_) => (Self::QuitsReceived, Self::QuitsSent),
            Message::EchoRequest(_) => (Self::EchoRequestsReceived, Self::EchoRequestsSent),
            Message::EchoReply(_) => (Self::EchoRepliesReceived, Self::EchoRepliesSent),
            Message::Flush(_) => (Self::FlushesReceived, Self::FlushesSent),
            Message::Bootstrap(_) | Message::Advertisement(_) => {
                (Self::BootstrapReceived, Self::BootstrapSent)
            }
        }
    }
}

impl From<Error> for Counter {
    fn from(error: Error) -> Self {
        match error {
            Error::Checksum => Self::BadChecksum,
            Error::Version(_) => Self::WrongVersion,
            Error::Type(_) => Self::UnknownType,
            Error::Truncated | Error::AddressLength(_) | Error::Address(_) | Error::Option(_) => {
                Self::Malformed
            }
        }
    }
}
