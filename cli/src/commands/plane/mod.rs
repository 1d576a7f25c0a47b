//! `pith dataplane` and `pith controlplane`: one plane, until SIGTERM or SIGINT.

mod metrics;
mod part;
pub mod privileges;
pub mod process;
mod run_dir;

use std::os::fd::AsFd;
use std::panic::resume_unwind;
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use nix::sys::signal::Signal::{SIGINT, SIGTERM};
use nix::sys::signalfd::SignalFd;
use pith_controlplane::daemon::{ControlPlane, Setup};
use pith_dataplane::DataPlane;
use sd_notify::NotifyState;

use self::metrics::Metrics;
pub use self::part::Part;
use self::process::{Process, notify};
use super::ConfigFile;
use super::reload::socket::Step;
use crate::config::Config;
use crate::signals;

/// Between the looks at a plane that is starting.
pub const START_POLL: Duration = Duration::from_millis(10);

/// The arguments of either plane.
#[derive(Debug, clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    file: ConfigFile,
    /// The process of `pith run`, with which this one is to end
    #[arg(long, hide = true, value_name = "PID")]
    supervisor: Option<u32>,
    /// Where that process is asked for the configuration
    #[arg(long, hide = true, value_name = "DIR")]
    run_dir: Option<PathBuf>,
    /// This plane replaces one that has died, so it does without whatever it can
    #[arg(long, hide = true)]
    again: bool,
}

/// Runs the data plane.
pub fn dataplane(arguments: &Arguments) -> Result<()> {
    let (stop, process) = prepare(Part::Data, arguments)?;
    let plane = DataPlane::start(&process.config.dataplane)?;
    let handle = plane.handle();
    let apply = move |step, old: &Config, new: &Config| {
        // It is the first that can fail, so it has nothing to check beforehand.
        if step == Step::Apply && old.dataplane != new.dataplane {
            handle.reconfigure(new.dataplane.clone())?;
        }
        Ok(())
    };
    // The threads inherit from the one that starts them, and need nothing.
    let powerless = || {
        pith_dataplane::drop_capabilities()?;
        process.take_reloads(apply)
    };
    thread::scope(|scope| scope.spawn(powerless).join()).unwrap_or_else(|it| resume_unwind(it))?;
    serve(Part::Data, &process, || Ok(plane.serve(stop.as_fd())?))
}

/// Runs the control plane.
pub fn controlplane(arguments: &Arguments) -> Result<()> {
    let (stop, process) = prepare(Part::Control, arguments)?;
    let mut plane = ControlPlane::start(setup(&process.config), stop.as_fd())?;
    privileges::confine_control_plane(&process.config, &process.files())?;
    let mut metrics = Metrics::new(process.run_dir());
    if arguments.again {
        plane.succeed();
        metrics.resume(process.config.metrics);
    } else {
        metrics.listen(process.config.metrics)?;
    }
    let handle = plane.handle();
    process.take_reloads(move |step, old: &Config, new: &Config| {
        let moves = new.metrics != old.metrics;
        if step == Step::Check {
            new.metrics.filter(|_| moves).map(|address| metrics.check(address)).transpose()?;
            return Ok(handle.check(&new.controlplane)?);
        }
        let mut apply = || {
            moves.then(|| metrics.listen(new.metrics)).transpose()?;
            Ok((new != old).then(|| handle.reconfigure(setup(new))).transpose().map(drop)?)
        };
        let outcome: Result<()> = apply();
        metrics.resume(if outcome.is_ok() { new.metrics } else { old.metrics });
        outcome
    })?;
    serve(Part::Control, &process, || Ok(plane.serve()?))
}

fn prepare(part: Part, arguments: &Arguments) -> Result<(SignalFd, Process)> {
    let (file, run_dir) = (&arguments.file.path, arguments.run_dir.as_deref());
    let Some(parent) = arguments.supervisor else {
        let process = Process::alone(part, file)?;
        return Ok((signals::descriptor(&[SIGTERM, SIGINT])?, process));
    };
    // Ctrl-C reaches the whole process group. Here it stays blocked, as inherited, so that the
    // supervisor can stop the planes in order.
    Ok((signals::descriptor(&[SIGTERM])?, Process::supervised(part, file, parent, run_dir)?))
}

/// Runs a plane, and tells systemd once it answers.
fn serve(part: Part, process: &Process, run: impl FnOnce() -> Result<()>) -> Result<()> {
    if std::env::var_os("NOTIFY_SOCKET").is_some() {
        let run_dir = process.run_dir().to_owned();
        thread::Builder::new().name("pith-notify".into()).spawn(move || {
            while part.answering(&run_dir).is_none() {
                thread::sleep(START_POLL);
            }
            notify(&[NotifyState::Ready]);
        })?;
    }
    run().inspect(|()| notify(&[NotifyState::Stopping]))
}

/// What the control plane takes of a configuration. Any doubt about it is logged.
fn setup(config: &Config) -> Setup {
    // The core's address may be yet to come, so this is no reason to refuse it.
    let misplaced = super::placement::check(&config.controlplane);
    let misplaced = misplaced.unwrap_or_else(|error| vec![error.to_string()]);
    for warning in crate::config::doubts(&config.controlplane.cbt).chain(misplaced) {
        log::warn!("{warning}");
    }
    let mut setup = Setup::new(config.controlplane.clone());
    (setup.policy, setup.descriptions) = (config.policy.clone(), config.descriptions.clone());
    setup
}
