//! The socket by which one of a router's processes is told, or asked for, its configuration.
//!
//! A client sends a [`Request`] as one line of JSON. The answer is the snapshot that was running
//! until then, or why the request is refused.

use std::fs;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, OnceLock, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use pith_controlplane::daemon::{self, Caller, Listener};
use pith_ipc::session::{Lock, SessionError};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::commands::plane::Part;
use crate::config::{Config, Snapshot};
use crate::logging;

/// How long a process may take to answer.
pub const PATIENCE: Duration = Duration::from_secs(30);
/// Several times the largest router's file, which grows as it is escaped.
const MAX_MESSAGE_BYTES: u64 = 128 << 20;

type Answer = Result<Snapshot, String>;

#[derive(Serialize, Deserialize)]
enum Request {
    Running,
    Reload(Step, Snapshot),
}

/// How far a process is to go with a new configuration.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Step {
    /// Refuse it if it is sure to fail, and change nothing.
    Check,
    Apply,
}

/// What a process does at each step, given the old and the new configuration.
pub trait Reload: FnMut(Step, &Config, &Config) -> Result<()> + Send + 'static {}

impl<F: FnMut(Step, &Config, &Config) -> Result<()> + Send + 'static> Reload for F {}

/// Gives a process `new`, and returns what it ran before. `None` if it is not running.
pub fn give(run_dir: &Path, part: Part, step: Step, new: &Snapshot) -> Result<Option<Snapshot>> {
    ask(run_dir, part, &Request::Reload(step, new.clone()))
}

/// What a process runs.
pub fn running(run_dir: &Path, part: Part) -> Result<Snapshot> {
    ask(run_dir, part, &Request::Running)?.with_context(|| format!("the {part} has gone"))
}

fn ask(run_dir: &Path, part: Part, request: &Request) -> Result<Option<Snapshot>> {
    use io::ErrorKind::{ConnectionRefused, NotFound, PermissionDenied, TimedOut, WouldBlock};
    let stream = match UnixStream::connect(run_dir.join(name(part))) {
        Err(error) if matches!(error.kind(), NotFound | ConnectionRefused) => return Ok(None),
        Err(error) if error.kind() == PermissionDenied => {
            return Err(super::complaint(run_dir, error));
        }
        stream => stream.with_context(|| format!("cannot reach the {part}"))?,
    };
    stream.set_write_timeout(Some(PATIENCE))?;
    stream.set_read_timeout(Some(PATIENCE))?;
    let answer = send(&stream, request).and_then(|()| receive::<Answer>(&stream));
    let answer = answer.map_err(|it| if it.kind() == WouldBlock { TimedOut.into() } else { it });
    answer
        .with_context(|| format!("the {part} did not answer"))?
        .map(Some)
        .map_err(|why| anyhow!(why))
}

fn name(part: Part) -> &'static str {
    ["router.cmd", "dataplane.cmd", "controlplane.cmd"][part as usize]
}

fn send(mut stream: impl Write, message: &impl Serialize) -> io::Result<()> {
    stream.write_all((serde_json::to_string(message)? + "\n").as_bytes())
}

fn receive<T: DeserializeOwned>(stream: impl Read) -> io::Result<T> {
    let mut line = String::new();
    match BufReader::new(stream.take(MAX_MESSAGE_BYTES)).read_line(&mut line)? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        _ => Ok(serde_json::from_str(&line)?),
    }
}

/// A socket whose clients wait until it is served. It is removed when this is dropped.
pub struct Socket {
    socket: UnixListener,
    listener: OnceLock<Listener>,
    path: PathBuf,
    _lock: Lock,
}

impl Socket {
    /// Becomes the one such process of `run_dir`.
    pub fn bind(run_dir: &Path, part: Part) -> Result<Self, SessionError> {
        let lock = match part {
            Part::Supervisor => Lock::inherit(run_dir, part.command()),
            _ => Lock::inherit(run_dir, name(part)),
        };
        let lock = lock.map_err(|error| match error {
            SessionError::AlreadyRunning(_, dir) => {
                SessionError::AlreadyRunning(part.command(), dir)
            }
            other => other,
        })?;
        let (socket, path) = (lock.listen(name(part))?, run_dir.join(name(part)));
        Ok(Self { socket, listener: OnceLock::new(), path, _lock: lock })
    }

    /// Starts to answer.
    pub fn serve(
        &self,
        (snapshot, config): (Snapshot, Config),
        reload: impl Reload,
    ) -> io::Result<()> {
        let running = Mutex::new(Running { snapshot, config, reload: Box::new(reload) });
        let socket = self.socket.try_clone()?;
        let listener = Listener::start("pith-reload", socket, move |it| answer(it, &running))?;
        self.listener.get_or_init(|| listener);
        Ok(())
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        // One that is left behind refuses connections, and a successor replaces it.
        let _ = fs::remove_file(&self.path);
    }
}

struct Running {
    snapshot: Snapshot,
    config: Config,
    reload: Box<dyn Reload>,
}

impl Running {
    fn take(&mut self, step: Step, snapshot: Snapshot) -> Result<Snapshot> {
        let (old, new) = (&self.config, Config::parse(&snapshot)?);
        let mut keys = daemon::needs_restart(&old.controlplane, &new.controlplane);
        keys.extend(old.dataplane.needs_restart(&new.dataplane));
        keys.sort_unstable();
        keys.dedup();
        if !keys.is_empty() {
            bail!("a restart is needed to change {}", keys.join(", "));
        }
        (self.reload)(step, old, &new)?;
        if step == Step::Check {
            return Ok(self.snapshot.clone());
        }
        logging::set_level(new.log_level);
        self.config = new;
        Ok(std::mem::replace(&mut self.snapshot, snapshot))
    }
}

fn answer(mut client: &Caller, running: &Mutex<Running>) -> io::Result<()> {
    let request = receive(client)?;
    let mut running = running.lock().unwrap_or_else(PoisonError::into_inner);
    // A client that has given up has told the operator that nothing changed. To write finds it out.
    let answer = match request {
        Request::Running => Ok(running.snapshot.clone()),
        Request::Reload(step, new) => {
            client.write_all(b" ")?;
            match (running.take(step, new), client.write_all(b" ")) {
                (Ok(old), Err(_)) => running.take(step, old).inspect_err(|error| {
                    log::error!("a reload that took too long cannot be undone: {error:#}");
                }),
                (outcome, _) => outcome,
            }
        }
    };
    drop(running);
    send(client, &answer.map_err(|error| format!("{error:#}")))
}
