//! What the border counts.

/// What is counted.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, strum::EnumIter, strum::IntoStaticStr, strum::EnumMessage,
)]
#[strum(prefix = "border_", serialize_all = "snake_case")]
pub enum Counter {
    /// BR_HELLOs received.
    HellosReceived,
    /// BR_HELLOs sent.
    HellosSent,
    /// Channel reports received.
    ReportsReceived,
    /// Channel reports sent, or passed on.
    ReportsSent,
    /// Times that we became the designated border router.
    Takeovers,
    /// Messages dropped: cut short, or with a field that cannot be.
    Malformed,
    /// Messages dropped: it came by a link that is not CBT's, or from or to a wrong address.
    Misdirected,
    /// Reports of which some channels found no room, on their interface or in the router.
    TooManyChannels,
    /// BR_HELLOs dropped because the interface has too many candidates.
    TooManyNeighbors,
    /// Reports refused by the `join` list or scope boundary of the interface by which they came.
    JoinRefused,
}
