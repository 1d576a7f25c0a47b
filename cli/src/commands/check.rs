//! `pith check`: validates the configuration.

use std::io::{self, Write};

use pith_controlplane::settings::Routing;

use super::ConfigFile;
use crate::config::{Config, doubts};
use crate::terminal::{self, plain};

/// Reads the configuration and says what it holds.
pub fn run(file: &ConfigFile) -> anyhow::Result<()> {
    let Config { controlplane, dataplane, .. } = Config::load(&file.path)?;
    let misplaced = super::placement::check(&controlplane)?;
    for warning in doubts(&controlplane.cbt).chain(misplaced) {
        eprintln!("warning: {warning}");
    }
    let count = |number: usize, thing| terminal::count(number as u64, thing);
    let mut parts = vec![
        count(controlplane.interfaces.len(), "interface"),
        count(dataplane.workers.len().max(1), "worker"),
        format!("CBT version {}", controlplane.cbt.version as u8),
        count(controlplane.cbt.cores.len(), "configured core"),
        count(controlplane.static_routes.len(), "static route"),
    ];
    if controlplane.speaks(Routing::Pim) {
        parts.push(count(controlplane.pim.rps.len(), "configured RP"));
    }
    if !dataplane.subnets.is_empty() {
        parts.push(count(dataplane.subnets.len(), "logical subnet"));
    }
    Ok(writeln!(
        io::stdout(),
        "{} is valid: {}",
        plain(&file.path.to_string_lossy()),
        parts.join(", ")
    )?)
}
