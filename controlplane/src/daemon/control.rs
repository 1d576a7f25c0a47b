//! The control socket, through which `pith show` asks about the state.
//!
//! A client sends a topic on one line, and gets JSON until the connection closes. Each client has
//! a thread, which does the waiting and the encoding. The loop only copies state out, and long
//! lists a page at a time, so a list is not a snapshot: it may miss what changes meanwhile.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{fs, thread};

use log::debug;
use nix::sys::socket::{getsockopt, sockopt};
use pith_ipc::session::Lock;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::mail::{Mail, Mailbox};
use super::{Daemon, Error};

const SOCKET: &str = "controlplane.sock";
const MAX_CLIENTS: usize = 32;
/// The rows that the loop copies at once: under a millisecond of work.
const PAGE: usize = 500;
const MAX_REQUEST_BYTES: u64 = 64;
/// How long either end waits for the other to read or write anything.
const PATIENCE: Duration = Duration::from_secs(10);

/// What a control plane can be asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::EnumString)]
#[strum(serialize_all = "lowercase")]
pub enum Topic {
    /// A list of [`status::Interface`](crate::status::Interface).
    Interfaces,
    /// A list of [`status::Group`](crate::status::Group).
    Groups,
    /// A list of [`status::Member`](crate::status::Member).
    Members,
    /// A list of [`status::Neighbor`](crate::status::Neighbor).
    Neighbors,
    /// A list of [`status::Core`](crate::status::Core).
    Cores,
    /// The same, of PIM's RPs.
    Rps,
    /// A list of [`status::Border`](crate::status::Border).
    Borders,
    /// A list of [`status::Subnet`](crate::status::Subnet).
    Subnets,
    /// A list of [`status::Peer`](crate::status::Peer).
    Peers,
    /// A list of [`status::Circuit`](crate::status::Circuit).
    Circuits,
    /// A map from each counter's name to its value.
    Counters,
}

/// Why a question got no answer.
#[derive(Debug, thiserror::Error)]
pub enum QueryError {
    /// Nobody listens.
    #[error("no control plane is running in {}", .0.display())]
    NotRunning(PathBuf),
    /// The socket is private.
    #[error("{} is private to the router's user: use sudo", .0.display())]
    Forbidden(PathBuf),
    /// The connection failed.
    #[error("the control plane did not answer: {0}")]
    Io(io::Error),
    /// The answer was cut short, or is from another release.
    #[error("the control plane's answer cannot be read: {0}")]
    Answer(serde_json::Error),
}

/// Asks the control plane of `run_dir`.
pub fn query<T: DeserializeOwned>(run_dir: &Path, topic: Topic) -> Result<T, QueryError> {
    let (mut stream, mut answer) = (connect(run_dir)?, Vec::new());
    stream
        .set_read_timeout(Some(PATIENCE))
        .and_then(|()| stream.write_all(format!("{topic}\n").as_bytes()))
        .and_then(|()| stream.read_to_end(&mut answer))
        .map_err(|error| match error.kind() {
            io::ErrorKind::WouldBlock => QueryError::Io(io::ErrorKind::TimedOut.into()),
            _ => QueryError::Io(error),
        })?;
    serde_json::from_slice(&answer).map_err(QueryError::Answer)
}

/// The process of the control plane of `run_dir`, once it has started.
pub fn process(run_dir: &Path) -> Option<u32> {
    let peer = getsockopt(&connect(run_dir).ok()?, sockopt::PeerCredentials).ok()?;
    peer.pid().try_into().ok()
}

fn connect(run_dir: &Path) -> Result<UnixStream, QueryError> {
    use io::ErrorKind::{ConnectionRefused, NotFound, PermissionDenied};
    UnixStream::connect(run_dir.join(SOCKET)).map_err(|error| match error.kind() {
        NotFound | ConnectionRefused => QueryError::NotRunning(run_dir.into()),
        PermissionDenied => QueryError::Forbidden(run_dir.into()),
        _ => QueryError::Io(error),
    })
}

/// The socket's name in the run directory, removed when this is dropped.
pub struct Control(PathBuf);

impl Control {
    /// Starts to answer.
    pub fn listen(lock: &Lock, run_dir: &Path, mailbox: Mailbox) -> Result<Self, Error> {
        let listener = lock.listen(SOCKET)?;
        listener
            .set_nonblocking(false)
            .and_then(|()| spawn(move || accept(&listener, &Arc::new(mailbox))))
            .map_err(|error| Error::System("serve the control socket", error))?;
        Ok(Self(run_dir.join(SOCKET)))
    }
}

impl Drop for Control {
    fn drop(&mut self) {
        // One that is left behind refuses connections, and a successor replaces it.
        let _ = fs::remove_file(&self.0);
    }
}

fn spawn(work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    thread::Builder::new().name("pith-control".into()).spawn(work).map(drop)
}

fn accept(listener: &UnixListener, mailbox: &Arc<Mailbox>) {
    loop {
        // Each client's thread holds a reference. Further clients wait in the kernel's backlog.
        let has_room = Arc::strong_count(mailbox) <= MAX_CLIENTS;
        let started = has_room
            && listener.accept().is_ok_and(|(client, _)| {
                let mailbox = Arc::clone(mailbox);
                let work = move || {
                    serve(&client, &mailbox)
                        .unwrap_or_else(|error| debug!("a client left: {error}"));
                };
                spawn(work).is_ok()
            });
        if !started {
            thread::sleep(Duration::from_millis(20));
        }
    }
}

fn serve(client: &UnixStream, mailbox: &Mailbox) -> io::Result<()> {
    client.set_read_timeout(Some(PATIENCE))?;
    client.set_write_timeout(Some(PATIENCE))?;
    let mut request = String::new();
    BufReader::new(client.take(MAX_REQUEST_BYTES)).read_line(&mut request)?;
    match request.trim().parse().map_err(io::Error::other)? {
        Topic::Interfaces => reply(client, &ask(mailbox, |it| it.router.interfaces())?),
        Topic::Groups => {
            reply(client, &ask_in_pages(mailbox, |it, after| it.router.groups_page(after, PAGE))?)
        }
        Topic::Members => reply(client, &ask(mailbox, |it| it.router.members(it.now()))?),
        Topic::Neighbors => reply(client, &ask(mailbox, |it| it.router.neighbors(it.now()))?),
        Topic::Cores => reply(client, &ask(mailbox, |it| it.router.cores(it.now()))?),
        Topic::Rps => reply(client, &ask(mailbox, |it| it.router.rps(it.now()))?),
        Topic::Borders => reply(client, &ask(mailbox, |it| it.router.borders())?),
        Topic::Subnets => reply(client, &ask(mailbox, |it| it.router.subnets())?),
        Topic::Peers => reply(client, &ask(mailbox, |it| it.router.peers())?),
        Topic::Circuits => {
            reply(client, &ask_in_pages(mailbox, |it, after| it.router.circuits_page(after, PAGE))?)
        }
        Topic::Counters => {
            let counters = |it: &Daemon| -> BTreeMap<_, _> {
                let longest_turn =
                    ("longest_turn_microseconds", it.longest_turn.as_micros() as u64);
                it.tally.iter().chain(it.router.counters()).chain([longest_turn]).collect()
            };
            reply(client, &ask(mailbox, counters)?)
        }
    }
}

/// Has the loop run `question`, and waits for the result.
fn ask<T: Send + 'static>(
    mailbox: &Mailbox,
    question: impl FnOnce(&Daemon) -> T + Send + 'static,
) -> io::Result<T> {
    let (sender, answer) = mpsc::channel();
    mailbox.send(Mail::Question(Box::new(move |daemon| drop(sender.send(question(daemon))))));
    answer.recv().map_err(io::Error::other)
}

/// Collects a long list, of which the loop copies one page a turn.
fn ask_in_pages<T: Send + 'static, C: Send + 'static>(
    mailbox: &Mailbox,
    page: impl Fn(&Daemon, Option<C>) -> (Vec<T>, Option<C>) + Copy + Send + 'static,
) -> io::Result<Vec<T>> {
    let (mut rows, mut cursor) = (Vec::new(), None);
    loop {
        let (more, next) = ask(mailbox, move |daemon| page(daemon, cursor))?;
        rows.extend(more);
        if next.is_none() {
            return Ok(rows);
        }
        cursor = next;
    }
}

fn reply(client: &UnixStream, answer: &impl Serialize) -> io::Result<()> {
    let mut out = BufWriter::with_capacity(1 << 16, client);
    serde_json::to_writer(&mut out, answer)?;
    out.flush()
}
