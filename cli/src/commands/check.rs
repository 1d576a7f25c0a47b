//! `pith check`: validates the configuration.

use super::ConfigFile;

/// Reads the configuration and says what it holds.
pub fn run(file: &ConfigFile) -> anyhow::Result<()> {
    std::fs::read_to_string(&file.path)?.parse::<toml::Table>()?;
    Ok(())
}
