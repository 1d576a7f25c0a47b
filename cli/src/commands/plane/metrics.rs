//! The control plane's Prometheus listener, as it follows the configuration.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::privileges;
use crate::metrics::Exporter;

/// The listener, if there is one.
pub struct Metrics {
    run_dir: PathBuf,
    open: Option<(SocketAddr, Exporter)>,
}

impl Metrics {
    pub fn new(run_dir: &Path) -> Self {
        Self { run_dir: run_dir.into(), open: None }
    }

    /// Tries an address, unless the open listener would be in the way.
    pub fn check(&self, address: SocketAddr) -> Result<()> {
        match &self.open {
            Some((open, _)) if open.port() == address.port() => Ok(()),
            _ => self.start(address).map(drop),
        }
    }

    /// Opens, moves or closes it. The old one goes first, since the two may overlap.
    pub fn listen(&mut self, address: Option<SocketAddr>) -> Result<()> {
        self.open.take_if(|(open, _)| Some(*open) != address);
        if let (Some(address), None) = (address, &self.open) {
            self.open = Some((address, self.start(address)?));
        }
        Ok(())
    }

    /// The same for an address that has worked before, whose loss must hold nothing else up.
    pub fn resume(&mut self, address: Option<SocketAddr>) {
        if let Err(error) = self.listen(address) {
            log::error!("{error:#}; a reload tries again");
        }
    }

    fn start(&self, address: SocketAddr) -> Result<Exporter> {
        Exporter::start(address, &self.run_dir).context(match privileges::may_bind(address) {
            true => "metrics.listen",
            false => "metrics.listen: a port below 1024 needs a restart, with CAP_NET_BIND_SERVICE",
        })
    }
}
