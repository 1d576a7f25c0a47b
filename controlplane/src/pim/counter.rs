//! What PIM counts.

use super::wire::{Error, Message};

/// The events that PIM counts. The names, in snake case, are part of `pith show counters`.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, strum::EnumIter, strum::IntoStaticStr, strum::EnumMessage,
)]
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
    /// Bootstrap messages and candidates' advertisements sent.
    BootstrapSent,
    /// Signals from the workers: new sources, Registers and arrivals on an output.
    Signals,
    /// Neighbours that expired, left or failed.
    NeighborsLost,
    /// Neighbours that came back with another generation ID.
    NeighborRestarts,
    /// Messages dropped: cut short, or with a field that cannot be.
    Malformed,
    /// Messages dropped: the checksum was wrong.
    BadChecksum,
    /// Messages dropped: another version, message type or address encoding, or bootstrap while that
    /// is off.
    Unsupported,
    /// Group sets passed over: for a range, a link-local group or bidirectional PIM.
    UnsupportedGroup,
    /// Messages dropped: our own message came back.
    OwnMessage,
    /// Messages dropped: it arrived on an interface that does not speak PIM.
    WrongInterface,
    /// Messages dropped: it was not sent to the address that its type requires.
    WrongDestination,
    /// Messages dropped: its source is on none of the interface's subnets.
    OffLink,
    /// Messages dropped: its sender has sent no Hello.
    NotNeighbor,
    /// Hellos dropped because the interface has too many neighbours.
    TooManyNeighbors,
    /// States refused because the interface, or the router, holds all that it may.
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
    /// States refused because the routers on the interface have named all the sources that they
    /// may.
    TooManySources,
    /// Joins refused by the interface's `join` list or scope boundary.
    JoinRefused,
    /// Joins not sent, and Asserts ignored, because the interface is the group's scope boundary.
    AtBoundary,
    /// Signals and Registers refused by the interface's `send` list or scope boundary.
    SenderRefused,
    /// Registers dropped because their sender is not among the allowed encapsulators.
    EncapsulatorRefused,
    /// Register-Stops dropped because they come from neither the group's RP nor an allowed
    /// encapsulator.
    StopNotFromRp,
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
