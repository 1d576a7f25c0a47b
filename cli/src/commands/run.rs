//! `pith run`: starts both planes as processes of their own, and keeps them running.
//!
//! The data plane starts first and stops last, so the control plane hears the answers to its first
//! queries, and traffic flows until the neighbours have been told. A plane that cannot start the
//! first time ends the run. One that ends later is started again, while the other carries on,
//! with the configuration that was running.

use std::os::fd::AsFd;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use log::{info, warn};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::Signal::{SIGCHLD, SIGINT, SIGKILL, SIGTERM};
use nix::sys::signal::kill;
use nix::sys::signalfd::SignalFd;
use nix::unistd::{AccessFlags, Pid};
use sd_notify::NotifyState;

use super::ConfigFile;
use super::plane::process::{Process, notify};
use super::plane::{Part, START_POLL, privileges};
use crate::signals;

/// The least time between two starts of a plane.
const FIRST_BACK_OFF: Duration = Duration::from_millis(50);
const LONGEST_BACK_OFF: Duration = Duration::from_secs(10);
/// A plane that has run for this long has earned a prompt restart.
const HEALTHY: Duration = Duration::from_secs(30);
/// From SIGTERM to SIGKILL. Detaching XDP from many devices takes seconds.
const GRACE: Duration = Duration::from_secs(20);

/// Runs the router until SIGTERM or SIGINT.
pub fn run(file: &ConfigFile) -> Result<()> {
    let process = Process::alone(Part::Supervisor, &file.path)?;
    let mut supervisor = Supervisor {
        program: std::env::current_exe().context("cannot find pith's own program")?,
        file: file.path.clone(),
        run_dir: process.run_dir().into(),
        signals: signals::descriptor(&[SIGTERM, SIGINT, SIGCHLD])?,
        has_started: false,
        stopping: false,
        planes: [Part::Data, Part::Control].map(Plane::new),
    };
    let mut files = process.files();
    files.push((&supervisor.program, AccessFlags::X_OK));
    privileges::confine_supervisor(&process.config, &files)?;
    // It only keeps the configuration, for the planes that it may have to start.
    process.take_reloads(|_, _, _| Ok(()))?;
    let outcome = supervisor.start().and_then(|()| {
        if supervisor.has_started {
            info!("running on {}", process.config.dataplane.interfaces.join(", "));
            notify(&[NotifyState::Ready]);
        }
        supervisor.supervise()
    });
    notify(&[NotifyState::Stopping]);
    outcome.and(supervisor.stop())
}

struct Plane {
    part: Part,
    child: Option<Child>,
    /// When it started, or without a child when it is to start.
    start: Instant,
    /// The least time from that start to the next, should it fail.
    back_off: Duration,
}

impl Plane {
    fn new(part: Part) -> Self {
        Self { part, child: None, start: Instant::now(), back_off: FIRST_BACK_OFF }
    }

    /// How it ended, if it just has.
    fn reap(&mut self) -> Result<Option<ExitStatus>> {
        let status = self.child.as_mut().map(Child::try_wait).transpose()?.flatten();
        self.child.take_if(|_| status.is_some());
        Ok(status)
    }

    /// Only a plane that keeps failing of itself has to wait. To be killed says nothing against it.
    fn schedule_restart(&mut self, why: impl std::fmt::Display, was_killed: bool) {
        if was_killed || self.start.elapsed() >= HEALTHY {
            self.back_off = FIRST_BACK_OFF;
        }
        let wait = self.back_off.saturating_sub(self.start.elapsed());
        warn!("the {} ended ({why}); starting it again in {} ms", self.part, wait.as_millis());
        self.start = Instant::now() + wait;
        self.back_off = LONGEST_BACK_OFF.min(self.back_off * 2);
    }
}

struct Supervisor {
    program: PathBuf,
    file: PathBuf,
    run_dir: PathBuf,
    signals: SignalFd,
    has_started: bool,
    stopping: bool,
    /// In the order in which they start.
    planes: [Plane; 2],
}

impl Supervisor {
    fn start(&mut self) -> Result<()> {
        for index in 0..self.planes.len() {
            let pid = self.spawn(index)?;
            while self.planes[index].part.answering(&self.run_dir) != Some(pid) {
                self.wait(Some(Instant::now() + START_POLL))?;
                if self.stopping {
                    return Ok(());
                }
                for plane in &mut self.planes {
                    if let Some(status) = plane.reap()? {
                        bail!("the {} could not start ({status})", plane.part);
                    }
                }
            }
        }
        self.has_started = true;
        Ok(())
    }

    fn supervise(&mut self) -> Result<()> {
        while !self.stopping {
            for index in 0..self.planes.len() {
                let plane = &mut self.planes[index];
                if let Some(status) = plane.reap()? {
                    let was_killed = status.success() || status.signal() == Some(SIGKILL as i32);
                    plane.schedule_restart(status, was_killed);
                }
                if plane.child.is_none()
                    && plane.start <= Instant::now()
                    && let Err(error) = self.spawn(index)
                {
                    self.planes[index].schedule_restart(format!("{error:#}"), false);
                }
            }
            let waiting = self.planes.iter().filter(|plane| plane.child.is_none());
            self.wait(waiting.map(|plane| plane.start).min())?;
        }
        Ok(())
    }

    fn spawn(&mut self, index: usize) -> Result<u32> {
        let (plane, mut command) = (&mut self.planes[index], Command::new(&self.program));
        command.arg(plane.part.command()).arg("--config").arg(&self.file);
        command.args(["--supervisor", &std::process::id().to_string()]);
        command.arg("--run-dir").arg(&self.run_dir).args(self.has_started.then_some("--again"));
        command.stdin(Stdio::null()).env_remove("NOTIFY_SOCKET");
        plane.start = Instant::now();
        let child =
            command.spawn().with_context(|| format!("cannot run {}", self.program.display()))?;
        Ok(plane.child.insert(child).id())
    }

    fn stop(&mut self) -> Result<()> {
        for index in (0..self.planes.len()).rev() {
            let Some(mut child) = self.planes[index].child.take() else { continue };
            kill(Pid::from_raw(child.id() as i32), SIGTERM)?;
            let deadline = Instant::now() + GRACE;
            while child.try_wait()?.is_none() && Instant::now() < deadline {
                self.wait(Some(deadline))?;
            }
            if child.try_wait()?.is_none() {
                warn!("the {} did not stop within {GRACE:?}; killing it", self.planes[index].part);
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
