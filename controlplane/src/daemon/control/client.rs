//! The asking end of the control socket.

use std::io::{self, Read, Write};
use std::net::Ipv4Addr;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use nix::sys::socket::{getsockopt, sockopt};
use serde::de::DeserializeOwned;

use super::listener::PATIENCE;
use super::{SOCKET, Topic};
use crate::status::explain::Facts;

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
    request(run_dir, &topic.to_string())
}

/// Asks it for all that bears on one group, or on one source of it.
pub fn explain(
    run_dir: &Path,
    group: Ipv4Addr,
    source: Option<Ipv4Addr>,
) -> Result<Facts, QueryError> {
    let source = source.map_or_else(String::new, |source| format!(" {source}"));
    request(run_dir, &format!("explain {group}{source}"))
}

fn request<T: DeserializeOwned>(run_dir: &Path, line: &str) -> Result<T, QueryError> {
    let (mut stream, mut answer) = (connect(run_dir)?, Vec::new());
    stream
        .set_read_timeout(Some(PATIENCE))
        .and_then(|()| stream.write_all(format!("{line}\n").as_bytes()))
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
