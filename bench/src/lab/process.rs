//! Processes and files that cannot outlive this process.
//!
//! Each has a watchdog: a shell, outside the terminal's process group, that waits for the end of
//! a pipe whose other end only this process holds. So drop, panic, Ctrl-C and SIGKILL all clean up
//! by the same path, and no signal handler is needed.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Context, Result};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{wait_for, wait_until};

/// The lines at the end of a log that a failed test shows.
const LOG_LINES: usize = 60;

/// The leader of a new process group, which runs a script once it is dropped or orphaned.
#[derive(Debug)]
struct Watchdog(Child);

impl Watchdog {
    fn spawn(script: &str, argument: &Path) -> Result<Self> {
        let mut command = Command::new("sh");
        command.args(["-c", &format!("trap '' HUP INT TERM; read -r _; {script}"), "pith-lab"]);
        command.arg(argument).process_group(0);
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        Ok(Self(command.spawn().context("cannot run sh")?))
    }

    fn fire(&mut self) {
        // Waiting closes the pipe first.
        let _ = self.0.wait();
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        self.fire();
    }
}

/// A lab's private directory.
#[derive(Debug)]
pub(super) struct Scratch {
    path: PathBuf,
    print_logs: bool,
    logs: AtomicU32,
    _watchdog: Watchdog,
}

impl Scratch {
    pub(super) fn create(print_logs: bool) -> Result<Self> {
        let directory = tempfile::Builder::new().prefix("pith-lab-").tempdir()?;
        // The second try is for files that a dying process made during the first.
        let script = r#"rm -rf -- "$1" || { sleep 1; rm -rf -- "$1"; }"#;
        let _watchdog = Watchdog::spawn(script, directory.path())?;
        Ok(Self { path: directory.keep(), print_logs, logs: AtomicU32::new(0), _watchdog })
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }
}

/// A running command, with its output in a log. Dropping it kills it and its descendants.
#[derive(Debug)]
pub struct Process {
    title: String,
    child: Child,
    watchdog: Watchdog,
    log: PathBuf,
    scratch: Arc<Scratch>,
}

impl Process {
    pub(super) fn spawn(node: &str, command: &mut Command, scratch: Arc<Scratch>) -> Result<Self> {
        let title = format!("{node}: {command:?}").replace('"', "");
        let number = scratch.logs.fetch_add(1, Ordering::Relaxed);
        let log = scratch.path.join(format!("{node}-{number}.log"));
        let file = File::create(&log)?;
        let watchdog = Watchdog::spawn("kill -s KILL 0", &log)?;
        command.process_group(watchdog.0.id() as i32);
        command.stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file);
        let child = command.spawn().with_context(|| format!("cannot start {title}"))?;
        Ok(Self { title, child, watchdog, log, scratch })
    }

    /// Its process.
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// The processes that it has started, each with its command line.
    pub fn children(&self) -> Result<Vec<(u32, String)>> {
        let mut children = Vec::new();
        let parent = format!("\nPPid:\t{}\n", self.pid());
        for entry in fs::read_dir("/proc")?.flatten() {
            let Ok(pid) = entry.file_name().to_string_lossy().parse() else { continue };
            let read = |file| fs::read_to_string(entry.path().join(file)).unwrap_or_default();
            if read("status").contains(&parent) {
                children.push((pid, read("cmdline").replace('\0', " ")));
            }
        }
        Ok(children)
    }

    /// Signals it, but not its descendants. One that has ended is left alone.
    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        if self.status()?.is_none() {
            kill(Pid::from_raw(self.pid() as i32), signal)?;
        }
        Ok(())
    }

    /// How it ended, if it has.
    pub fn status(&mut self) -> Result<Option<ExitStatus>> {
        Ok(self.child.try_wait()?)
    }

    /// Waits for it to end.
    pub fn wait(&mut self) -> Result<ExitStatus> {
        wait_for(&format!("the end of {}", self.title), || self.status())
    }

    /// Sends SIGTERM and waits for it to end.
    pub fn stop(&mut self) -> Result<ExitStatus> {
        self.signal(Signal::SIGTERM)?;
        self.wait()
    }

    /// Kills it and all its descendants at once, as a crash of the machine would.
    pub fn kill(&mut self) {
        self.watchdog.fire();
        // In case it has left the watchdog's group. Neither call fails on a child that has ended.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// All that it has written to its standard output and error.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// Waits until its log contains `text`.
    pub fn wait_for_log(&self, text: &str) -> Result<()> {
        wait_until(&format!("{text:?} from {}", self.title), || Ok(self.log().contains(text)))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if self.scratch.print_logs {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(LOG_LINES)..].join("\n");
            eprintln!("---- {} ({} lines) ----\n{tail}", self.title, lines.len());
        }
    }
}
