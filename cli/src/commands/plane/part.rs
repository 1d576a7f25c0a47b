//! The three processes of a router.

use std::path::Path;

use pith_controlplane::daemon;
use pith_ipc::session::Client;

/// One of them. They start, and are reloaded, in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
pub enum Part {
    #[strum(to_string = "supervisor")]
    Supervisor,
    #[strum(to_string = "data plane")]
    Data,
    #[strum(to_string = "control plane")]
    Control,
}

impl Part {
    pub const ALL: [Self; 3] = [Self::Supervisor, Self::Data, Self::Control];

    /// The name of its lock, which for a plane is its command too.
    pub fn command(self) -> &'static str {
        ["router", "dataplane", "controlplane"][self as usize]
    }

    /// The process that answers as this plane.
    pub fn answering(self, run_dir: &Path) -> Option<u32> {
        match self {
            Self::Supervisor => None,
            Self::Data => Client::connect(run_dir).ok().map(|client| client.description.pid),
            Self::Control => daemon::process(run_dir),
        }
    }
}
