//! What the three processes of a router have in common: their place in `run_dir`, their
//! configuration and its reloads, their log, and their word to systemd.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::thread;

use anyhow::{Context, Result, ensure};
use nix::sys::prctl;
use nix::sys::signal::Signal::{SIGHUP, SIGTERM};
use nix::sys::signal::{SigSet, kill};
use nix::unistd::{AccessFlags, Pid};
use sd_notify::NotifyState;

use super::privileges::Files;
use super::{Part, run_dir};
use crate::commands::reload::{self, socket, socket::Reload, socket::Socket};
use crate::config::{Config, Snapshot};
use crate::logging;

const NEEDS: &str = "a router needs root, or CAP_NET_ADMIN, CAP_NET_RAW, CAP_BPF and CAP_PERFMON \
                     and a run_dir of its own";

/// One of them, from before it opens anything.
pub struct Process {
    /// What it starts with.
    pub config: Config,
    snapshot: Snapshot,
    file: PathBuf,
    supervisor: Option<Pid>,
    socket: Socket,
    _log: logging::Detached,
}

impl Process {
    /// Starts by reading `file`.
    pub fn alone(part: Part, file: &Path) -> Result<Self> {
        SigSet::from(SIGHUP).thread_block()?;
        let snapshot = Snapshot::take(file)?;
        let config = Config::parse(&snapshot)?;
        logging::set_level(config.log_level);
        let socket = claim(part, &config.dataplane.run_dir)?;
        let _log = detach_log()?;
        Ok(Self { config, snapshot, file: file.into(), supervisor: None, socket, _log })
    }

    /// Starts with the configuration that its parent runs, whatever has become of the file. A
    /// parent that names no `run_dir` is of a release that cannot be asked.
    pub fn supervised(
        part: Part,
        file: &Path,
        parent: u32,
        run_dir: Option<&Path>,
    ) -> Result<Self> {
        prctl::set_pdeathsig(SIGTERM).context("cannot follow the supervisor")?;
        ensure!(std::os::unix::process::parent_id() == parent, "the supervisor has gone");
        let Some(run_dir) = run_dir else { return Self::alone(part, file) };
        // In this order, a reload reaches it by one way or the other.
        let socket = claim(part, run_dir)?;
        let snapshot = socket::running(run_dir, Part::Supervisor)?;
        let config = Config::parse(&snapshot)?;
        logging::set_level(config.log_level);
        let _log = detach_log()?;
        let supervisor = Some(Pid::from_raw(parent.cast_signed()));
        Ok(Self { config, snapshot, file: file.into(), supervisor, socket, _log })
    }

    /// Where its sockets are.
    pub fn run_dir(&self) -> &Path {
        &self.config.dataplane.run_dir
    }

    /// What it must still be able to use once it is confined.
    pub fn files(&self) -> Files<'_> {
        let read = self.snapshot.workers().map(|(path, _)| path).chain([self.snapshot.path()]);
        let read = read.filter(|_| self.supervisor.is_none()).map(|path| (path, AccessFlags::R_OK));
        read.chain([(self.run_dir(), AccessFlags::R_OK | AccessFlags::W_OK | AccessFlags::X_OK)])
            .collect()
    }

    /// Starts the threads that take reloads and SIGHUP, so the caller should be confined by now.
    pub fn take_reloads(&self, apply: impl Reload) -> Result<()> {
        let (file, run_dir) = (self.file.clone(), self.run_dir().to_owned());
        let supervisor = self.supervisor;
        let listen = move || {
            while SigSet::from(SIGHUP).wait().is_ok() {
                if let Some(supervisor) = supervisor {
                    // If it has gone, SIGTERM is on its way.
                    let _ = kill(supervisor, SIGHUP);
                    continue;
                }
                let now = NotifyState::monotonic_usec_now();
                notify(&Vec::from_iter([NotifyState::Reloading].into_iter().chain(now)));
                reload::on_hangup(&file, &run_dir);
                notify(&[NotifyState::Ready]);
            }
        };
        (self.socket.serve((self.snapshot.clone(), self.config.clone()), apply))
            .and_then(|()| {
                thread::Builder::new().name("pith-hangup".into()).spawn(listen).map(drop)
            })
            .context("cannot start a thread")
    }
}

/// Tells systemd, if it has asked to be told.
pub fn notify(states: &[NotifyState<'_>]) {
    sd_notify::notify(states).unwrap_or_else(|error| log::warn!("cannot notify systemd: {error}"));
}

fn detach_log() -> Result<logging::Detached> {
    // What fails here fails on the main thread too, which says so.
    logging::detach(|| drop(pith_dataplane::drop_capabilities()))
}

fn claim(part: Part, dir: &Path) -> Result<Socket> {
    let claim = || -> Result<Socket> {
        run_dir::secure(dir)?;
        let socket = Socket::bind(dir, part)?;
        let lock = File::options().append(true).create(true).open(dir.join(reload::LOCK));
        lock.with_context(|| format!("cannot use {}", dir.display())).map(|_| socket)
    };
    claim().map_err(|error| {
        let cause = match error.downcast_ref() {
            Some(pith_ipc::session::SessionError::Path { cause, .. }) => Some(cause),
            _ => error.downcast_ref::<io::Error>(),
        };
        match cause.map(io::Error::kind) {
            Some(ErrorKind::PermissionDenied) => anyhow::anyhow!("{error:#}; {NEEDS}"),
            _ => error,
        }
    })
}
