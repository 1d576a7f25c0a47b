//! What a data plane says about itself to whoever connects.

use serde::{Deserialize, Serialize};

use crate::PortId;

/// A data plane at one moment.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Description {
    /// Its process.
    pub pid: u32,
    /// The configured ports and then the helpers, indexed by [`PortId`].
    pub ports: Vec<PortDescription>,
    /// The workers, in the order of their rings and counters.
    pub workers: Vec<WorkerDescription>,
    /// The entries in the forwarding cache.
    pub entries: u64,
    /// The updates that were invalid, or for which the cache had no room.
    pub refused_updates: u64,
}

/// One port.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PortDescription {
    /// The device's name.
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
