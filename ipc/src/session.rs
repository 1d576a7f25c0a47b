//! How the planes find each other in the run directory.
//!
//! The data plane listens on a Unix socket. To each client it sends the shared memory, the two
//! bells and its [`Description`], and then only keeps the connection open: when that closes, the
//! data plane has gone. A lock file per plane keeps every ring to one producer and one consumer.

use std::fs::{self, DirBuilder, File, OpenOptions, Permissions, TryLockError};
use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};

use crate::channel::Bell;
use crate::description::Description;
use crate::{Region, RegionError};

const SOCKET: &str = "dataplane.sock";
const GREETING_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_DESCRIPTION_BYTES: u32 = 1 << 24;

/// Why a plane could not start or connect.
#[derive(Debug, thiserror::Error)]
pub enum SessionError {
    /// A file in the run directory could not be used.
    #[error("cannot use {}: {cause}", path.display())]
    Path {
        /// The file.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// The lock is taken.
    #[error("another {0} is already running in {dir}; each router needs its own run_dir", dir = .1.display())]
    AlreadyRunning(&'static str, PathBuf),
    /// Nobody listens.
    #[error("no data plane is running in {}", .0.display())]
    NotRunning(PathBuf),
    /// The data plane did not introduce itself.
    #[error("the data plane did not answer: {0}")]
    Greeting(#[from] io::Error),
    /// The shared memory is unusable.
    #[error(transparent)]
    Region(#[from] RegionError),
}

fn at(path: &Path) -> impl Fn(io::Error) -> SessionError {
    move |cause| SessionError::Path { path: path.to_owned(), cause }
}

/// The right to be a run directory's one `plane`, held until dropped or the process ends.
#[derive(Debug)]
pub struct Lock {
    file: File,
    run_dir: PathBuf,
}

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing is not enough while a child that has yet to execute shares the descriptor.
        let _ = self.file.unlock();
    }
}

impl Lock {
    /// Creates the run directory if need be, and takes the lock named `plane`.
    pub fn take(run_dir: &Path, plane: &'static str) -> Result<Self, SessionError> {
        DirBuilder::new().recursive(true).mode(0o700).create(run_dir).map_err(at(run_dir))?;
        let path = run_dir.join(format!("{plane}.lock"));
        let file = OpenOptions::new().append(true).create(true).mode(0o600).open(&path);
        let file = file.map_err(at(&path))?;
        match file.try_lock() {
            Ok(()) => Ok(Self { file, run_dir: run_dir.to_owned() }),
            Err(TryLockError::WouldBlock) => {
                Err(SessionError::AlreadyRunning(plane, run_dir.into()))
            }
            Err(TryLockError::Error(cause)) => Err(at(&path)(cause)),
        }
    }

    /// Listens, without blocking, on a private socket in place of any that a predecessor left.
    pub fn listen(&self, name: &str) -> Result<UnixListener, SessionError> {
        let path = self.run_dir.join(name);
        let bind = || {
            match fs::remove_file(&path) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => {}
            }
            let listener = UnixListener::bind(&path)?;
            fs::set_permissions(&path, Permissions::from_mode(0o600))?;
            listener.set_nonblocking(true)?;
            Ok(listener)
        };
        bind().map_err(at(&path))
    }
}

/// The shared memory and its bells.
#[derive(Debug)]
pub struct Shared {
    /// The rings and counters.
    pub region: Region,
    /// Rung when updates wait for the data plane.
    pub updates_bell: Bell,
    /// Rung when frames wait for the control plane.
    pub frames_bell: Bell,
}

impl Shared {
    /// Creates them for a data plane.
    pub fn create(ports: usize, workers: usize) -> Result<Self, RegionError> {
        let region = Region::create(ports, workers)?;
        Ok(Self { region, updates_bell: Bell::new()?, frames_bell: Bell::new()? })
    }
}

/// The data plane's listener. It is readable when a client waits.
#[derive(Debug)]
pub struct Server {
    listener: UnixListener,
    clients: Vec<UnixStream>,
    lock: Lock,
}

impl Server {
    /// Becomes the one data plane of `run_dir`.
    pub fn bind(run_dir: &Path) -> Result<Self, SessionError> {
        let lock = Lock::take(run_dir, "dataplane")?;
        Ok(Self { listener: lock.listen(SOCKET)?, clients: Vec::new(), lock })
    }

    /// Greets every waiting client. Never blocks: one that cannot take its greeting is cut off.
    pub fn accept(&mut self, shared: &Shared, description: &Description) {
        self.clients.retain(is_open);
        while let Ok((client, _)) = self.listener.accept() {
            if greet(&client, shared, description).is_ok() {
                self.clients.push(client);
            }
        }
    }

    /// Cuts every client off, so that the control plane reconnects and resynchronises.
    pub fn disconnect_all(&mut self) {
        self.clients.clear();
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

fn greet(mut client: &UnixStream, shared: &Shared, description: &Description) -> io::Result<()> {
    client.set_nonblocking(true)?;
    let body = postcard::to_stdvec(description).map_err(io::Error::other)?;
    let length = (body.len() as u32).to_le_bytes();
    let fds =
        [shared.region.file().as_fd(), shared.updates_bell.as_fd(), shared.frames_bell.as_fd()];
    let fds = fds.map(|fd| fd.as_raw_fd());
    let (data, rights) = ([IoSlice::new(&length)], [ControlMessage::ScmRights(&fds)]);
    sendmsg::<()>(client.as_raw_fd(), &data, &rights, MsgFlags::MSG_NOSIGNAL, None)?;
    client.write_all(&body)
}

/// Whether the other end of a silent, non-blocking connection is still there.
fn is_open(mut stream: &UnixStream) -> bool {
    matches!(stream.read(&mut [0]), Err(error) if error.kind() == io::ErrorKind::WouldBlock)
}

/// A connection to a data plane. It is readable when the data plane has gone.
#[derive(Debug)]
pub struct Client {
    stream: UnixStream,
    /// The data plane's memory and bells. Only the holder of the control plane's [`Lock`] may
    /// use the rings.
    pub shared: Shared,
    /// The data plane as it was on connecting.
    pub description: Description,
}

impl Client {
    /// Connects to the data plane of `run_dir`, waiting at most two seconds for its greeting.
    pub fn connect(run_dir: &Path) -> Result<Self, SessionError> {
        use io::ErrorKind::{ConnectionRefused, NotFound};
        let path = run_dir.join(SOCKET);
        let mut stream = UnixStream::connect(&path).map_err(|error| match error.kind() {
            NotFound | ConnectionRefused => SessionError::NotRunning(run_dir.to_owned()),
            _ => at(&path)(error),
        })?;
        stream.set_read_timeout(Some(GREETING_TIMEOUT))?;
        let (length, [memory, updates, frames]) = receive_descriptors(&stream)?;
        // The layout version is checked before the description, whose encoding it covers.
        let region = Region::open(memory.into())?;
        let mut body = vec![0; length.min(MAX_DESCRIPTION_BYTES) as usize];
        stream.read_exact(&mut body)?;
        let description = postcard::from_bytes(&body).map_err(io::Error::other)?;
        stream.set_nonblocking(true)?;
        let shared = Shared { region, updates_bell: updates.into(), frames_bell: frames.into() };
        Ok(Self { stream, shared, description })
    }

    /// Whether the data plane is still there.
    pub fn is_connected(&self) -> bool {
        is_open(&self.stream)
    }
}

impl AsFd for Client {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.stream.as_fd()
    }
}

#[allow(unsafe_code)]
fn receive_descriptors(stream: &UnixStream) -> io::Result<(u32, [OwnedFd; 3])> {
    let (mut length, mut space) = ([0; 4], nix::cmsg_space!([RawFd; 3]));
    let mut data = [IoSliceMut::new(&mut length)];
    let flags = MsgFlags::MSG_CMSG_CLOEXEC;
    let message = recvmsg::<()>(stream.as_raw_fd(), &mut data, Some(&mut space), flags)?;
    let mut owned = Vec::new();
    for control in message.cmsgs()? {
        if let ControlMessageOwned::ScmRights(fds) = control {
            // SAFETY: the kernel has just installed these descriptors, and nothing else owns them.
            owned.extend(fds.into_iter().map(|fd| unsafe { OwnedFd::from_raw_fd(fd) }));
        }
    }
    let fds = owned.try_into().map_err(|_| io::Error::other("it sent no shared memory"))?;
    Ok((u32::from_le_bytes(length), fds))
}
