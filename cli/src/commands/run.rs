//! `pith run`: starts both planes as processes of their own, and keeps them running.
//!
//! The data plane starts first and stops last, so the control plane hears the answers to its first
//! queries, and traffic flows until the neighbours have been told. A plane that cannot start the
//! first time ends the run. One that ends later is started again, while the other carries on.

use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use log::{info, warn};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::Signal::{SIGCHLD, SIGINT, SIGTERM};
use nix::sys::signal::kill;
use nix::sys::signalfd::SignalFd;
use nix::unistd::Pid;
use pith_ipc::session::{Client, Lock, SessionError};

use super::ConfigFile;
use crate::config::Config;
use crate::signals;

const CAPABILITIES: &str = "CAP_NET_ADMIN, CAP_NET_RAW, CAP_BPF and CAP_PERFMON";
const FIRST_BACK_OFF: Duration = Duration::from_millis(50);
const LONGEST_BACK_OFF: Duration = Duration::from_secs(10);
/// A plane that has run for this long has earned a prompt restart.
const HEALTHY: Duration = Duration::from_secs(30);
/// From SIGTERM to SIGKILL. Detaching XDP from many devices takes seconds.
const GRACE: Duration = Duration::from_secs(20);
const START_POLL: Duration = Duration::from_millis(10);

/// Runs the router until SIGTERM or SIGINT.
pub fn run(file: &ConfigFile) -> Result<()> {
    let config = Config::load(&file.path)?;
    let _lock = Lock::take(&config.dataplane.run_dir, "router").map_err(|error| match error {
        SessionError::Path { ref cause, .. } if cause.kind() == ErrorKind::PermissionDenied => {
            anyhow!("{error}; a router needs root, or {CAPABILITIES} and a run_dir of its own")
        }
        _ => error.into(),
    })?;
    let mut supervisor = Supervisor {
        program: std::env::current_exe().context("cannot find pith's own program")?,
        file: file.path.clone(),
        config,
        signals: signals::descriptor(&[SIGTERM, SIGINT, SIGCHLD])?,
        stopping: false,
        planes: [Plane::new(Kind::Data), Plane::new(Kind::Control)],
    };
    let outcome = supervisor.start().and_then(|()| supervisor.supervise());
    outcome.and(supervisor.stop())
}

#[derive(Clone, Copy)]
enum Kind {
    Data,
    Control,
}

impl Kind {
    const BOTH: [Self; 2] = [Self::Data, Self::Control];

    fn name(self) -> &'static str {
        ["data plane", "control plane"][self as usize]
    }

    /// The process that answers as this plane.
    fn answering(self, run_dir: &Path) -> Option<u32> {
        match self {
            Self::Data => Client::connect(run_dir).ok().map(|client| client.description.pid),
            Self::Control => pith_controlplane::daemon::process(run_dir),
        }
    }
}

struct Plane {
    kind: Kind,
    child: Option<Child>,
    /// When it started, or without a child when it is to start.
    start: Instant,
    back_off: Duration,
}

impl Plane {
    fn new(kind: Kind) -> Self {
        Self { kind, child: None, start: Instant::now(), back_off: FIRST_BACK_OFF }
    }

    /// How it ended, if it just has.
    fn reap(&mut self) -> Result<Option<ExitStatus>> {
        let status = self.child.as_mut().map(Child::try_wait).transpose()?.flatten();
        self.child.take_if(|_| status.is_some());
        Ok(status)
    }

    fn schedule_restart(&mut self, why: impl std::fmt::Display) {
        if self.start.elapsed() >= HEALTHY {
            self.back_off = FIRST_BACK_OFF;
        }
        warn!("the {} ended ({why}); starting it again in {:?}", self.kind.name(), self.back_off);
        self.start = Instant::now() + self.back_off;
        self.back_off = LONGEST_BACK_OFF.min(self.back_off * 2);
    }
}

struct Supervisor {
    program: PathBuf,
    file: PathBuf,
    /// What the running planes have read.
    config: Config,
    signals: SignalFd,
    stopping: bool,
    /// Indexed by [`Kind`].
    planes: [Plane; 2],
}

impl Supervisor {
    fn start(&mut self) -> Result<()> {
        for kind in Kind::BOTH {
            let pid = self.spawn(kind)?;
            while kind.answering(&self.config.dataplane.run_dir) != Some(pid) {
                self.wait(Some(Instant::now() + START_POLL))?;
                if self.stopping {
                    return Ok(());
                }
                for plane in &mut self.planes {
                    if let Some(status) = plane.reap()? {
                        bail!("the {} could not start ({status})", plane.kind.name());
                    }
                }
            }
        }
        info!("running on {}", self.config.dataplane.interfaces.join(", "));
        Ok(())
    }

    fn supervise(&mut self) -> Result<()> {
        while !self.stopping {
            for kind in Kind::BOTH {
                let plane = &mut self.planes[kind as usize];
                if let Some(status) = plane.reap()? {
                    plane.schedule_restart(status);
                }
                if plane.child.is_none() && plane.start <= Instant::now() {
                    self.restart(kind)?;
                }
            }
            let waiting = self.planes.iter().filter(|plane| plane.child.is_none());
            if !self.stopping {
                self.wait(waiting.map(|plane| plane.start).min())?;
            }
        }
        Ok(())
    }

    /// A plane reads the file as it is now, and the two must agree on what they share.
    fn restart(&mut self, kind: Kind) -> Result<()> {
        if let Ok(config) = Config::load(&self.file)
            && config.dataplane != self.config.dataplane
        {
            warn!("{} has changed, so both planes start again", self.file.display());
            self.config = config;
            self.stop()?;
        }
        if let Err(error) = self.spawn(kind) {
            self.planes[kind as usize].schedule_restart(format!("{error:#}"));
        }
        Ok(())
    }

    fn spawn(&mut self, kind: Kind) -> Result<u32> {
        let mut command = Command::new(&self.program);
        command.arg(kind.name().replace(' ', "")).arg("--config").arg(&self.file);
        command.args(["--supervisor", &std::process::id().to_string()]).stdin(Stdio::null());
        let plane = &mut self.planes[kind as usize];
        plane.start = Instant::now();
        let child =
            command.spawn().with_context(|| format!("cannot run {}", self.program.display()))?;
        Ok(plane.child.insert(child).id())
    }

    fn stop(&mut self) -> Result<()> {
        for kind in Kind::BOTH.into_iter().rev() {
            let Some(mut child) = self.planes[kind as usize].child.take() else { continue };
            kill(Pid::from_raw(child.id() as i32), SIGTERM)?;
            let deadline = Instant::now() + GRACE;
            while child.try_wait()?.is_none() && Instant::now() < deadline {
                self.wait(Some(deadline))?;
            }
            if child.try_wait()?.is_none() {
                warn!("the {} did not stop within {GRACE:?}; killing it", kind.name());
                child.kill()?;
                child.wait()?;
            }
        }
        Ok(())
    }

    /// Sleeps until a signal or the deadline.
    fn wait(&mut self, deadline: Option<Instant>) -> Result<()> {
        let timeout = deadline.map(|at| at.saturating_duration_since(Instant::now()).into());
        match ppoll(&mut [PollFd::new(self.signals.as_fd(), PollFlags::POLLIN)], timeout, None) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error).context("cannot wait for signals"),
        }
        while let Some(signal) = self.signals.read_signal()? {
            self.stopping |= signal.ssi_signo != SIGCHLD as u32;
        }
        Ok(())
    }
}
