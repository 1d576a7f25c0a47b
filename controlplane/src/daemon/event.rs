//! What the daemon counts, beside the protocols' own counters.

/// The names, in snake case, are part of `pith show counters`.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, strum::EnumIter, strum::EnumMessage, strum::IntoStaticStr,
)]
#[strum(serialize_all = "snake_case")]
pub enum Event {
    /// Packets taken from the workers' rings.
    ReceivedFromWorkers,
    /// Packets taken from the kernel's sockets.
    ReceivedFromKernel,
    /// Packets sent.
    Sent,
    /// Updates written to the data plane.
    UpdatesSent,
    /// Times that the update ring pushed back. Nothing is lost.
    UpdateRingFull,
    /// Connections to a data plane, each with a full resynchronisation.
    DataplaneSessions,
    /// Dropped: it had waited in a ring since before this process started.
    StaleFrame,
    /// Dropped: not a whole IPv4 packet of IGMP or CBT.
    IpMalformed,
    /// Dropped: the IP header's checksum was wrong.
    IpBadChecksum,
    /// Dropped: a fragment. Control messages are split at the MTU instead.
    IpFragment,
    /// Dropped: the port's socket was full, behind a stalled queue or a silent neighbour.
    SendBlocked,
    /// Dropped: the kernel refused it, or the port has no device.
    SendFailed,
    /// A socket could not be read.
    ReceiveFailed,
    /// Dropped: an update could not be encoded, or was larger than the ring.
    UpdateRefused,
    /// Dropped: it arrived on a port that only the data plane has.
    UnknownPort,
    /// Configurations applied since the start.
    Reloads,
    /// Whether this process carried on from a predecessor's journal.
    JournalRecovered,
    /// Times that the journal was rewritten in its shortest form.
    JournalCompactions,
    /// Writes of the journal that failed. Until one succeeds, a restart rebuilds the trees.
    JournalFailed,
    /// Times that routing went on without waiting for the journal to be written.
    JournalLate,
}
