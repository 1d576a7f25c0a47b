//! One module per command, each with its `Arguments` and its `run`.

mod check;

use std::path::PathBuf;

/// What `pith` can be asked to do.
#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Validate the configuration; needs no root
    Check(ConfigFile),
}

impl Command {
    /// Carries the command out.
    pub fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Check(file) => check::run(&file),
        }
    }
}

/// The argument of every command that addresses a router.
#[derive(Debug, clap::Args)]
pub struct ConfigFile {
    /// The router's configuration
    #[arg(short = 'c', long = "config", value_name = "FILE")]
    #[arg(default_value = "/etc/pith/router.toml", global = true)]
    path: PathBuf,
}
