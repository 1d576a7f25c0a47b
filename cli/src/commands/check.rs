//! `pith check`: validates the configuration.

use std::io::{self, Write};

use super::ConfigFile;
use crate::config::Config;

/// Reads the configuration and says what it holds.
pub fn run(file: &ConfigFile) -> anyhow::Result<()> {
    let Config { controlplane, dataplane } = Config::load(&file.path)?;
    let parts = [
        count(controlplane.interfaces.len(), "interface"),
        count(dataplane.workers.len().max(1), "worker"),
        format!("CBT version {}", controlplane.cbt.version as u8),
        count(controlplane.cbt.cores.len(), "configured core"),
        count(controlplane.static_routes.len(), "static route"),
    ];
    Ok(writeln!(io::stdout(), "{} is valid: {}", file.path.display(), parts.join(", "))?)
}

fn count(number: usize, thing: &str) -> String {
    format!("{number} {thing}{}", if number == 1 { "" } else { "s" })
}
