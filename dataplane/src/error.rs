//! Why the data plane cannot run, in words that say what to do about it.

use std::io;

use pith_ipc::RegionError;
use pith_ipc::session::SessionError;

use crate::SettingsError;

/// What stops the whole data plane, or a change of its settings. A fault of one port only closes that port.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The settings are invalid.
    #[error(transparent)]
    Settings(#[from] SettingsError),
    /// The run directory is unusable or taken.
    #[error(transparent)]
    Session(#[from] SessionError),
    /// The memory shared with the control plane could not be made.
    #[error(transparent)]
    Region(#[from] RegionError),
    /// The process lacks these capabilities.
    #[error(
        "the data plane lacks {0}: run it as root, or grant them (AmbientCapabilities= in a \
         systemd unit, --cap-add for a container)"
    )]
    Privileges(String),
    /// The kernel lacks AF_XDP.
    #[error(
        "AF_XDP sockets are not available ({0}): the kernel needs CONFIG_XDP_SOCKETS, and a \
         sandbox must allow the address family"
    )]
    NoAfXdp(io::Error),
    /// The kernel refused the XDP program.
    #[error(
        "cannot load the XDP program: {0}. It needs Linux 6.1 or later with CONFIG_BPF_SYSCALL, \
         and CAP_BPF outside any user namespace"
    )]
    Program(pith_ebpf::Error),
    /// A worker's frames could not be locked.
    #[error(
        "the worker on CPU {cpu} needs {needed} KiB of locked memory, and {allowed} KiB is allowed \
         for all of this user's: grant CAP_IPC_LOCK, raise `ulimit -l` (LimitMEMLOCK= in a systemd \
         unit), or lower rx_ring and tx_ring"
    )]
    LockedMemory {
        /// The worker's CPU.
        cpu: usize,
        /// The size of its frames.
        needed: u64,
        /// The limit.
        allowed: u64,
    },
    /// The frames of all the workers are more than may be locked.
    #[error(
        "the workers need {needed} KiB of locked memory, and {allowed} KiB is allowed: grant \
         CAP_IPC_LOCK, raise `ulimit -l` (LimitMEMLOCK= in a systemd unit), or lower rx_ring and \
         tx_ring"
    )]
    MemoryLimit {
        /// The size of their frames.
        needed: u64,
        /// The limit.
        allowed: u64,
    },
    /// A worker's huge pages are not reserved.
    #[error(
        "the worker on CPU {cpu} needs {pages} free huge pages of 2 MiB: raise the sysctl \
         vm.nr_hugepages by that many, or set huge_pages = false"
    )]
    HugePages {
        /// The worker's CPU.
        cpu: usize,
        /// The pages that it needs.
        pages: u64,
    },
    /// A worker could not be pinned.
    #[error("cannot run a worker on CPU {cpu}: this process may use only CPUs {allowed:?}")]
    Cpu {
        /// The CPU asked for.
        cpu: usize,
        /// Those that there are.
        allowed: Vec<usize>,
    },
    /// A worker's thread has ended.
    #[error("the worker on CPU {0} has stopped")]
    WorkerStopped(usize),
    /// New settings change these keys, which a running data plane cannot follow.
    #[error("a change of {} needs a restart", .0.join(", "))]
    NeedsRestart(Vec<&'static str>),
    /// New settings add ports that cannot be opened without harm to the others.
    #[error("the new interfaces need a restart: {0}")]
    NoRoom(String),
    /// The data plane has ended.
    #[error("the data plane has stopped")]
    Stopped,
    /// The system refused something else.
    #[error("cannot {0}: {1}")]
    System(&'static str, io::Error),
}

impl Error {
    /// For `map_err`: names what was being done.
    pub(crate) fn doing<E: Into<io::Error>>(what: &'static str) -> impl Fn(E) -> Self {
        move |cause| Self::System(what, cause.into())
    }
}
