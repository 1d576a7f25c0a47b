//! The faults that end the control plane.

use std::io;

use pith_ipc::session::SessionError;

/// Why the control plane could not start or go on.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Capabilities are missing.
    #[error("the control plane needs {0}: run it as root, or grant that")]
    Privilege(String),
    /// The run directory or the data plane cannot be used.
    #[error(transparent)]
    Session(#[from] SessionError),
    /// The planes would not mean the same by a port's number.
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
    /// A system call failed.
    #[error("cannot {0}: {1}")]
    System(&'static str, io::Error),
}

/// Names the action behind a system error.
pub fn failed_to(action: &'static str) -> impl Fn(io::Error) -> Error {
    move |error| Error::System(action, error)
}
