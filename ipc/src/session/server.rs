//! The data plane's end of every session. Nothing here waits for a client.
//!
//! A client is a reader until it beats, and then it is the control plane. Readers are bounded in
//! number, and never crowd the control plane out.

use std::collections::VecDeque;
use std::fs;
use std::io::{self, IoSlice, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::time::{Duration, Instant};

use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg, setsockopt, sockopt};

use super::{HEARTBEAT, Lock, SOCKET, SessionError, Shared};
use crate::description::Description;

/// The clients, other than the control plane, that stay connected. One more cuts the oldest off.
pub const MAX_CLIENTS: usize = 64;
/// The silence after which a control plane is taken to be stopped or hung.
const PATIENCE: Duration = HEARTBEAT.saturating_mul(5);
/// A greeting of more bytes than this may not fit a socket's usual buffer.
const LONG_GREETING: usize = 1 << 16;

/// The data plane's listener. It is readable when a client waits.
#[derive(Debug)]
pub struct Server {
    listener: UnixListener,
    /// Oldest first.
    readers: VecDeque<UnixStream>,
    control_plane: Option<UnixStream>,
    /// Whether that has been cut off, and has yet to hang up.
    dismissed: bool,
    /// Its last beat, unless it has hung up of its own accord.
    heard: Option<Instant>,
    lock: Lock,
}

impl Server {
    /// Becomes the one data plane of `run_dir`.
    pub fn bind(run_dir: &Path) -> Result<Self, SessionError> {
        let lock = Lock::inherit(run_dir, "dataplane")?;
        let (listener, readers) = (lock.listen(SOCKET)?, VecDeque::new());
        Ok(Self { listener, readers, control_plane: None, dismissed: false, heard: None, lock })
    }

    /// Greets waiting clients. Never blocks: one that cannot take its greeting is cut off.
    pub fn accept(&mut self, shared: &Shared, description: &Description) {
        self.listen();
        let body = postcard::to_stdvec(description).unwrap_or_default();
        for client in self.listener.incoming().map_while(Result::ok).take(MAX_CLIENTS) {
            if greet(&client, shared, &body).is_ok() {
                if self.readers.len() == MAX_CLIENTS {
                    self.readers.pop_front();
                }
                self.readers.push_back(client);
            }
        }
    }

    /// Takes the beats that have come, and forgets the clients that have gone.
    pub fn listen(&mut self) {
        match self.control_plane.as_ref().map(hear) {
            Some(Sound::Beat) => self.heard = Some(Instant::now()),
            Some(Sound::End) => {
                // One that was cut off is given time to come back.
                self.heard = self.heard.filter(|_| self.dismissed);
                (self.control_plane, self.dismissed) = (None, false);
            }
            Some(Sound::Nothing) | None => {}
        }
        for client in std::mem::take(&mut self.readers) {
            match hear(&client) {
                Sound::Nothing => self.readers.push_back(client),
                Sound::Beat => {
                    (self.control_plane, self.dismissed) = (Some(client), false);
                    self.heard = Some(Instant::now());
                }
                Sound::End => {}
            }
        }
    }

    /// Whether a control plane is at work, as of the last [`listen`](Self::listen).
    pub fn has_control_plane(&self) -> bool {
        self.heard.is_some_and(|beat| beat.elapsed() < PATIENCE)
    }

    /// Whether a control plane that has been cut off may not know it yet, and still write updates.
    pub fn has_dismissed(&self) -> bool {
        self.dismissed
    }

    /// Cuts every client off, so that the control plane reconnects and resynchronises.
    pub fn disconnect_all(&mut self) {
        // First, so that a client whose beat comes too late to be heard here finds itself cut off.
        for client in self.readers.iter().chain(&self.control_plane) {
            // Fails only if the client has gone.
            let _ = client.shutdown(Shutdown::Write);
        }
        self.dismissed = true;
        self.listen();
        self.readers.clear();
        self.dismissed = self.control_plane.is_some();
    }
}

impl AsFd for Server {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.listener.as_fd()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // A socket left behind is harmless: it refuses connections, and a successor replaces it.
        let _ = fs::remove_file(self.lock.run_dir.join(SOCKET));
    }
}

/// What has come from a client.
enum Sound {
    Nothing,
    Beat,
    End,
}

fn hear(mut client: &UnixStream) -> Sound {
    match client.read(&mut [0; 4096]) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Sound::Nothing,
        Ok(0) | Err(_) => Sound::End,
        Ok(_) => Sound::Beat,
    }
}

fn greet(mut client: &UnixStream, shared: &Shared, description: &[u8]) -> io::Result<()> {
    client.set_nonblocking(true)?;
    if description.len() > LONG_GREETING {
        // Without the privilege, the write says whether it fitted.
        let _ = setsockopt(client, sockopt::SndBufForce, &(2 * description.len()));
    }
    let length = (description.len() as u32).to_le_bytes();
    let fds =
        [shared.region.file().as_fd(), shared.updates_bell.as_fd(), shared.frames_bell.as_fd()];
    let fds = fds.map(|fd| fd.as_raw_fd());
    let (data, rights) = ([IoSlice::new(&length)], [ControlMessage::ScmRights(&fds)]);
    sendmsg::<()>(client.as_raw_fd(), &data, &rights, MsgFlags::MSG_NOSIGNAL, None)?;
    client.write_all(description)
}
