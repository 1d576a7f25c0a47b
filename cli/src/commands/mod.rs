//! One module per command, each with its `Arguments` and its `run`.

mod bench;
mod check;
mod demo;
mod doctor;
mod explain;
mod generate;
mod init;
mod manual;
mod placement;
mod plane;
mod reload;
mod run;
mod show;
mod sink;
mod soak;
mod top;
mod trace;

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
    /// Apply what has changed in the configuration to a running router
    Reload(reload::Arguments),
    /// Say why a group's traffic does or does not flow here
    Explain(explain::Arguments),
    /// Watch ports, workers, the busiest groups and drops
    Top(top::Arguments),
    /// Show what becomes of the next packets, and optionally capture them
    Trace(trace::Arguments),
    /// Check the machine, and print the command that fixes each finding
    Doctor(doctor::Arguments),
    /// Write a configuration that suits this machine
    Init(init::Arguments),
    /// Run three routers and their hosts in network namespaces, and show them at work
    Demo(demo::Arguments),
    /// Send numbered, timestamped multicast
    Gen(generate::Arguments),
    /// Join groups, and report the rate, loss, duplicates, reordering and latency of `pith gen`
    Sink(sink::Arguments),
    /// Measure pith beside the Linux bridge and bare AF_XDP and XDP
    Bench(bench::Arguments),
    /// Run a ring of six routers under traffic and faults, and check them
    Soak(soak::Arguments),
    /// Write the man pages and shell completions
    Manual(manual::Arguments),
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
            Self::Reload(arguments) => reload::run(&arguments),
            Self::Explain(arguments) => explain::run(&arguments),
            Self::Top(arguments) => top::run(&arguments),
            Self::Trace(arguments) => trace::run(&arguments),
            Self::Doctor(arguments) => doctor::run(&arguments),
            Self::Init(arguments) => init::run(&arguments),
            Self::Demo(arguments) => demo::run(&arguments),
            Self::Gen(arguments) => generate::run(&arguments),
            Self::Sink(arguments) => sink::run(&arguments),
            Self::Bench(arguments) => bench::run(&arguments),
            Self::Soak(arguments) => soak::run(&arguments),
            Self::Manual(arguments) => manual::run(&arguments),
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
