//! One module per command, each with its `Arguments` and its `run`.

mod bench;
mod check;
mod demo;
mod generate;
mod placement;
mod plane;
mod run;
mod show;
mod sink;

use std::path::PathBuf;

/// What `pith` can be asked to do.
#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Run the router: start both planes and keep them running
    Run(ConfigFile),
    /// Run only the data plane
    Dataplane(plane::Arguments),
    /// Run only the control plane
    Controlplane(plane::Arguments),
    /// Validate the configuration; needs no root
    Check(ConfigFile),
    /// Show a running router's state
    Show(show::Arguments),
    /// Run three routers and their hosts in network namespaces, and show them at work
    Demo(demo::Arguments),
    /// Send numbered, timestamped multicast
    Gen(generate::Arguments),
    /// Join groups, and report the rate, loss, duplicates, reordering and latency of `pith gen`
    Sink(sink::Arguments),
    /// Measure pith beside the Linux bridge and bare AF_XDP and XDP
    Bench(bench::Arguments),
}

impl Command {
    /// Carries the command out.
    pub fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Run(file) => run::run(&file),
            Self::Dataplane(arguments) => plane::dataplane(&arguments),
            Self::Controlplane(arguments) => plane::controlplane(&arguments),
            Self::Check(file) => check::run(&file),
            Self::Show(arguments) => show::run(&arguments),
            Self::Demo(arguments) => demo::run(&arguments),
            Self::Gen(arguments) => generate::run(&arguments),
            Self::Sink(arguments) => sink::run(&arguments),
            Self::Bench(arguments) => bench::run(&arguments),
        }
    }
}

/// The argument of every command that addresses a router.
#[derive(Debug, clap::Args)]
pub struct ConfigFile {
    /// The router's configuration
    #[arg(short = 'c', long = "config", value_name = "FILE")]
    #[arg(default_value = "/etc/pith/router.toml")]
    path: PathBuf,
}
