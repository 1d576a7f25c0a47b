//! `pith dataplane` and `pith controlplane`: one plane, until SIGTERM or SIGINT.

use std::os::fd::AsFd;

use anyhow::{Context, Result, ensure};
use nix::sys::prctl;
use nix::sys::signal::Signal::{SIGINT, SIGTERM};
use nix::sys::signalfd::SignalFd;

use super::ConfigFile;
use crate::config::Config;
use crate::signals;

/// The arguments of either plane.
#[derive(Debug, clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    file: ConfigFile,
    /// The process of `pith run`, with which this one is to end
    #[arg(long, hide = true, value_name = "PID")]
    supervisor: Option<u32>,
}

/// Runs the data plane.
pub fn dataplane(arguments: &Arguments) -> Result<()> {
    let (stop, config) = prepare(arguments)?;
    Ok(pith_dataplane::run(&config.dataplane, stop.as_fd())?)
}

/// Runs the control plane.
pub fn controlplane(arguments: &Arguments) -> Result<()> {
    let (stop, config) = prepare(arguments)?;
    // The core's address may be yet to come, so this is no reason to refuse to start.
    let warnings = super::placement::check(&config.controlplane);
    for warning in warnings.unwrap_or_else(|error| vec![error.to_string()]) {
        log::warn!("{warning}");
    }
    Ok(pith_controlplane::daemon::run(&config.controlplane, stop.as_fd())?)
}

fn prepare(arguments: &Arguments) -> Result<(SignalFd, Config)> {
    let config = Config::load(&arguments.file.path)?;
    let Some(supervisor) = arguments.supervisor else {
        return Ok((signals::descriptor(&[SIGTERM, SIGINT])?, config));
    };
    prctl::set_pdeathsig(SIGTERM).context("cannot follow the supervisor")?;
    ensure!(std::os::unix::process::parent_id() == supervisor, "the supervisor has gone");
    // Ctrl-C reaches the whole process group. Here it stays blocked, as inherited, so that the
    // supervisor can stop the planes in order.
    Ok((signals::descriptor(&[SIGTERM])?, config))
}
