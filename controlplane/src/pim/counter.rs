//! What PIM counts.

use super::wire::{Error, Message};

/// The events that PIM counts. The names, in snake case, are part of `pith show counters`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::EnumIter, strum::IntoStaticStr)]
#[strum(prefix = "pim_", serialize_all = "snake_case")]
pub enum Counter {
    /// Hellos received.
    HellosReceived,
    /// Hellos sent.
    HellosSent,
    /// Join/Prune messages received.
    JoinPrunesReceived,
    /// Join/Prune messages sent.
    JoinPrunesSent,
    /// Asserts received.
    AssertsReceived,
    /// Asserts sent.
    AssertsSent,
    /// Registers that reached the control plane whole: Null-Registers, as a rule.
    RegistersReceived,
    /// Null-Registers sent.
    NullRegistersSent,
    /// Register-Stops received.
    RegisterStopsReceived,
    /// Register-Stops sent.
    RegisterStopsSent,
    /// Bootstrap messages and candidates' advertisements received.
    BootstrapReceived,
    /// The same, sent.
    BootstrapSent,
    /// The workers' signals.
    Signals,
    /// Neighbours that expired, left or failed.
    NeighborsLost,
    /// Neighbours that came back with another generation ID.
    NeighborRestarts,
    /// Dropped: cut short, or with a field that cannot be.
    Malformed,
    /// Dropped: the checksum was wrong.
    BadChecksum,
    /// Dropped: another version, message type or address encoding, or bootstrap while that is off.
    Unsupported,
    /// Group sets passed over: for a range, a link-local group or bidirectional PIM.
    UnsupportedGroup,
    /// Dropped: our own message came back.
    OwnMessage,
    /// Dropped: it arrived on an interface that does not speak PIM.
    WrongInterface,
    /// Dropped: it was not sent to the address that its type requires.
    WrongDestination,
    /// Dropped: its source is on none of the interface's subnets.
    OffLink,
    /// Dropped: its sender has sent no Hello.
    NotNeighbor,
    /// Hellos dropped because the interface has too many neighbours.
    TooManyNeighbors,
    /// State refused because there is `max_groups` of it already.
    TooManyStates,
    /// Joins passed over because they name an RP that is not the group's here.
    WrongRp,
    /// Joins and prunes of the shared tree passed over because the group is source-specific.
    SharedTreeInSsmRange,
    /// Registers answered with a stop because they were not sent to the group's RP.
    NotRp,
    /// (S,G,rpt) prunes left out because they did not fit in the message of their Join(*,G).
    PrunesOmitted,
    /// Signals of a source on the CBT side to which the route does not lead that way.
    InsideSourceNotRouted,
}

impl Counter {
    /// What counts a message that is received, and one that is sent.
    pub(super) fn of(message: &Message) -> (Self, Self) {
        match message {
            Message::Hello(_) => (Self::HellosReceived, Self::HellosSent),
            Message::Register(_) => (Self::RegistersReceived, Self::NullRegistersSent),
            Message::RegisterStop(_) => (Self::RegisterStopsReceived, Self::RegisterStopsSent),
            Message::JoinPrune(_) => (Self::JoinPrunesReceived, Self::JoinPrunesSent),
            Message::Assert(..) => (Self::AssertsReceived, Self::AssertsSent),
            Message::Bootstrap { .. } | Message::Advertisement(_) => {
                (Self::BootstrapReceived, Self::BootstrapSent)
            }
        }
    }
}

impl From<Error> for Counter {
    fn from(error: Error) -> Self {
        match error {
            Error::Truncated(_) | Error::Invalid(_) => Self::Malformed,
            Error::Checksum => Self::BadChecksum,
            Error::Version(_) | Error::Type(_) | Error::Encoding => Self::Unsupported,
        }
    }
}
