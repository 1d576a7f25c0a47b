//! The Prometheus listener.

use std::net::SocketAddr;
use std::path::Path;

/// A listener, which closes when this is dropped.
pub struct Exporter {}

impl Exporter {
    /// Starts to serve the metrics of the router in `run_dir`.
    pub fn start(_listen: SocketAddr, _run_dir: &Path) -> anyhow::Result<Self> {
        anyhow::bail!("not supported by this release")
    }
}
