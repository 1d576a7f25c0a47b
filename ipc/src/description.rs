//! What a data plane says about itself to whoever connects.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::PortId;

/// A data plane at one moment.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Description {
    /// Its process.
    pub pid: u32,
    /// The configured ports and the helpers, indexed by [`PortId`].
    pub ports: Vec<PortDescription>,
    /// The workers, in the order of their rings and counters.
    pub workers: Vec<WorkerDescription>,
    /// The entries in the forwarding cache.
    pub entries: u64,
    /// The updates that were invalid, or for which the cache had no room.
    pub refused_updates: u64,
    /// The entries that were removed because the control plane stayed away.
    pub expired_entries: u64,
    /// For how long no control plane has been at work, if none is.
    pub control_plane_absent: Option<Duration>,
    /// Whether any control plane has yet told it anything.
    pub has_been_told: bool,
}

/// One port.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PortDescription {
    /// The device's name. It is empty in a place that a reload has left vacant.
    pub name: String,
    /// Why the port has no sockets, if it has none.
    pub problem: Option<String>,
    /// Whether it is no configured interface, but a trunk or an underlay that carries some.
    pub helper: bool,
}

/// One worker.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WorkerDescription {
    /// The CPU to which it is pinned.
    pub cpu: usize,
    /// Its thread.
    pub tid: u32,
    /// Its poll mode, as the configuration spells it.
    pub poll: String,
    /// The most frames that it takes from a ring at once.
    pub batch: u32,
    /// The frames that it owns.
    pub frames: u32,
    /// Those of them that are idle: free, or offered to the kernel for receiving.
    pub idle_frames: u32,
    /// Its sockets.
    pub sockets: Vec<SocketDescription>,
}

/// One AF_XDP socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SocketDescription {
    /// The port that it is bound to.
    pub port: PortId,
    /// The device queue that it is bound to.
    pub queue: u32,
    /// How frames reach it.
    pub mode: SocketMode,
    /// What the kernel has counted on it.
    pub statistics: SocketStatistics,
}

/// The kernel's `XDP_STATISTICS` of one socket, since it was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SocketStatistics {
    /// Packets dropped for want of a frame to copy into.
    pub rx_dropped: u64,
    /// Invalid descriptors on the receive ring.
    pub rx_invalid_descs: u64,
    /// Descriptors on the transmit ring that were dropped as invalid.
    pub tx_invalid_descs: u64,
    /// Packets dropped because the receive ring was full.
    pub rx_ring_full: u64,
    /// The times that the fill ring was found empty. In zero-copy mode the NIC may then drop.
    pub rx_fill_ring_empty_descs: u64,
    /// The times that the transmit ring was found empty, which is no loss.
    pub tx_ring_empty_descs: u64,
}

/// How frames reach a socket, fastest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum SocketMode {
    /// The NIC writes straight into the worker's frames.
    ZeroCopy,
    /// The driver runs XDP, and the kernel copies.
    Copy,
    /// The driver has no XDP, so the stack runs it on socket buffers.
    Generic,
}
