//! `pith reload`, and what SIGHUP does.
//!
//! Each of a router's processes holds the configuration that it runs, and takes another through its
//! [`socket`]. Whoever reloads reads the files once, has every process check them, and then each apply
//! them. If one fails even so, those before it are given back what they had. The supervisor comes first, so a plane
//! that it starts meanwhile has the new files either way; the control plane comes last, so that it
//! uses no port that the data plane lacks.

mod changes;
pub mod socket;

use std::fs::{File, TryLockError};
use std::io::{self, Write};
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use nix::sys::signal::Signal::{SIGHUP, SIGINT, SIGTERM};

use self::socket::Step;
use super::ConfigFile;
use super::plane::Part;
use crate::config::{Config, Snapshot};
use crate::signals;

/// The router makes it, since one that root made would be closed to a router of another user.
pub const LOCK: &str = "reload.lock";
const NOTHING_CHANGED: &str = "nothing has changed";
const LOCK_POLL: Duration = Duration::from_millis(20);

/// The arguments of `pith reload`.
#[derive(Debug, clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    file: ConfigFile,
}

/// Reloads the router that the file names, and prints what has changed.
pub fn run(arguments: &Arguments) -> Result<()> {
    let new = Snapshot::take(&arguments.file.path)?;
    let config = Config::parse(&new)?;
    // To be interrupted would leave the planes at odds.
    let _held = signals::descriptor(&[SIGHUP, SIGINT, SIGTERM])?;
    let lines = offer(&config.dataplane.run_dir, &new)?;
    Ok(writeln!(io::stdout(), "{}", lines.join("\n"))?)
}

/// The same from inside the router of `run_dir`, with the outcome in the log.
pub fn on_hangup(file: &Path, run_dir: &Path) {
    let reload = || {
        let new = Snapshot::take(file)?;
        Config::parse(&new)?;
        offer(run_dir, &new)
    };
    match reload() {
        Ok(lines) => log::info!("SIGHUP: {}", lines.join("; ")),
        Err(error) => log::error!("SIGHUP: not reloaded: {error:#}"),
    }
}

/// Has every running process apply `new`, or none. Returns what to tell the operator.
fn offer(run_dir: &Path, new: &Snapshot) -> Result<Vec<String>> {
    let _lock = take_turn(run_dir)?;
    for part in Part::ALL {
        let checked = socket::give(run_dir, part, Step::Check, new);
        checked.map_err(|error| anyhow!("{error:#}; {NOTHING_CHANGED}"))?;
    }
    let mut replaced: Vec<(Part, Snapshot)> = Vec::new();
    for part in Part::ALL {
        match socket::give(run_dir, part, Step::Apply, new) {
            Ok(old) => replaced.extend(old.map(|old| (part, old))),
            Err(error) => match take_back(run_dir, &replaced, part) {
                Ok(()) => bail!("{error:#}; {NOTHING_CHANGED}"),
                Err(stuck) => bail!("{error:#}; and the change was not undone: {stuck:#}"),
            },
        }
    }
    let (first, _) =
        replaced.first().ok_or_else(|| complaint(run_dir, io::ErrorKind::NotFound.into()))?;
    let mut differences = replaced.iter().map(|(_, old)| changes::between(old, new));
    let mut lines = differences.find(|it| !it.is_empty()).unwrap_or(vec![NOTHING_CHANGED.into()]);
    if *first != Part::Supervisor && replaced.len() == 1 {
        lines.push(format!("only the {first} is running; the other will read the file"));
    }
    Ok(lines)
}

fn take_back(run_dir: &Path, replaced: &[(Part, Snapshot)], refuser: Part) -> Result<()> {
    let old = |part| replaced.iter().find(|(other, _)| *other == part).map(|(_, old)| old);
    Part::ALL.into_iter().filter(|part| *part != refuser).try_for_each(|part| {
        // A plane that was away may have been started with the new files.
        let old = old(part).or(old(Part::Supervisor));
        old.map_or(Ok(()), |old| socket::give(run_dir, part, Step::Apply, old).map(drop))
    })
}

/// Waits for any other reload to end.
fn take_turn(run_dir: &Path) -> Result<File> {
    let lock = File::open(run_dir.join(LOCK)).map_err(|error| complaint(run_dir, error))?;
    let deadline = Instant::now() + socket::PATIENCE;
    loop {
        match lock.try_lock() {
            Ok(()) => return Ok(lock),
            Err(TryLockError::WouldBlock) if Instant::now() < deadline => thread::sleep(LOCK_POLL),
            Err(TryLockError::WouldBlock) => bail!("another reload has not finished"),
            Err(TryLockError::Error(error)) => return Err(complaint(run_dir, error)),
        }
    }
}

fn complaint(run_dir: &Path, error: io::Error) -> anyhow::Error {
    let dir = run_dir.display();
    match error.kind() {
        io::ErrorKind::NotFound => {
            anyhow!("no router is running in {dir}; if run_dir was changed, that needs a restart")
        }
        io::ErrorKind::PermissionDenied => {
            anyhow!("{dir} is private to the router's user: use sudo")
        }
        _ => anyhow!("cannot use {dir}: {error}"),
    }
}
