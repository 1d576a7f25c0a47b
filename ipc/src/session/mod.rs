//! How the planes find each other in the run directory.
//!
//! The data plane listens on a Unix socket. To each client it sends the shared memory, the two
//! bells and its [`Description`](crate::description::Description), and then only keeps the
//! connection open: when that closes, the data plane has gone. The control plane, alone of the
//! clients, writes a byte now and then, which shows that it is at work. A lock file per plane keeps
//! every ring to one producer and one consumer.

mod client;
mod lock;
mod server;

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub use self::client::Client;
pub use self::lock::Lock;
pub use self::server::{MAX_CLIENTS, Server};
use crate::channel::Bell;
use crate::{Region, RegionError};

const SOCKET: &str = "dataplane.sock";
/// The control plane calls [`Client::beat`] at least this often.
pub const HEARTBEAT: Duration = Duration::from_secs(1);

/// Why a plane could not start or connect.
#[derive(Debug, thiserror::Error)]
pub enum SessionError {
    /// A file in the run directory could not be used.
    #[error("cannot use {}: {cause}", path.display())]
    Path {
        /// The file.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// The lock is taken.
    #[error("another {0} is already running in {dir}; each router needs its own run_dir", dir = .1.display())]
    AlreadyRunning(&'static str, PathBuf),
    /// Nobody listens.
    #[error("no data plane is running in {}", .0.display())]
    NotRunning(PathBuf),
    /// The data plane did not introduce itself.
    #[error("the data plane did not answer: {0}")]
    Greeting(#[from] io::Error),
    /// The shared memory is unusable.
    #[error(transparent)]
    Region(#[from] RegionError),
}

fn at(path: &Path) -> impl Fn(io::Error) -> SessionError {
    move |cause| SessionError::Path { path: path.to_owned(), cause }
}

/// The shared memory and its bells.
#[derive(Debug)]
pub struct Shared {
    /// The rings and counters.
    pub region: Region,
    /// Rung when updates wait for the data plane.
    pub updates_bell: Bell,
    /// Rung when frames wait for the control plane.
    pub frames_bell: Bell,
}

impl Shared {
    /// Creates them for a data plane.
    pub fn create(ports: usize, workers: usize) -> Result<Self, RegionError> {
        let region = Region::create(ports, workers)?;
        Ok(Self { region, updates_bell: Bell::new()?, frames_bell: Bell::new()? })
    }
}
