//! A client's end of a session.

use std::io::{self, IoSliceMut, Read};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, send};

use super::{SOCKET, SessionError, Shared, at};
use crate::Region;
use crate::description::Description;

const GREETING_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_DESCRIPTION_BYTES: u32 = 1 << 24;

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
        matches!((&self.stream).read(&mut [0]), Err(it) if it.kind() == io::ErrorKind::WouldBlock)
    }

    /// Says that this client is the control plane and is at work, and returns whether it is still
    /// connected. Call it before the first update, and then every [`HEARTBEAT`](super::HEARTBEAT).
    pub fn beat(&self) -> bool {
        // It fails only if earlier beats are still unread, or the connection has ended.
        let _ = send(self.stream.as_raw_fd(), &[0], MsgFlags::MSG_NOSIGNAL);
        self.is_connected()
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
    let (mut data, flags) = ([IoSliceMut::new(&mut length)], MsgFlags::MSG_CMSG_CLOEXEC);
    let message = loop {
        match recvmsg::<()>(stream.as_raw_fd(), &mut data, Some(&mut space), flags) {
            // The kernel never restarts a receive that has a timeout.
            Err(Errno::EINTR) => {}
            outcome => break outcome?,
        }
    };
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
