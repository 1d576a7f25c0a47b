//! The faults that end the control plane.

use std::io;

use pith_ipc::session::SessionError;

/// Why the control plane could not start, be reconfigured or go on.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Capabilities are missing.
    #[error("the control plane needs {0}: run it as root, or grant that")]
    Privilege(String),
    /// The run directory or the data plane cannot be used.
    #[error(transparent)]
    Session(#[from] SessionError),
    /// Never returned: the planes match their ports by name, and leave out the rest.
    #[error(
        "the data plane has the interfaces [{theirs}] and this configuration has [{ours}]: \
         restart both planes with one configuration"
    )]
    PortsDiffer {
        /// The control plane's.
        ours: String,
        /// The data plane's.
        theirs: String,
    },
    /// A running control plane cannot follow these keys.
    #[error("{} cannot change without a restart", .0.join(" and "))]
    NeedsRestart(Vec<&'static str>),
    /// The old and the new interfaces together are too many.
    #[error("no port is free for a new interface: remove the old ones by an earlier reload")]
    NoPlace,
    /// It is on its way out.
    #[error("the control plane is stopping")]
    Stopping,
    /// A system call failed.
    #[error("cannot {0}: {1}")]
    System(&'static str, io::Error),
}

/// Names the action behind a system error.
pub fn failed_to(action: &'static str) -> impl Fn(io::Error) -> Error {
    move |error| Error::System(action, error)
}
