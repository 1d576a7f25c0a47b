//! The lock that makes a process the one plane of its kind in a run directory.

use std::fs::{self, DirBuilder, File, OpenOptions, Permissions, TryLockError};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{io, thread};

use super::{SessionError, at};

/// A killed process keeps its lock until the kernel has taken it apart.
const LAST_BREATH: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(5);

/// The right to be a run directory's one `plane`, held until dropped or the process ends.
#[derive(Debug)]
pub struct Lock {
    file: File,
    pub(super) run_dir: PathBuf,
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

    /// As [`take`](Self::take), but waits up to a second for a holder that has just been killed.
    pub fn inherit(run_dir: &Path, plane: &'static str) -> Result<Self, SessionError> {
        let start = Instant::now();
        loop {
            match Self::take(run_dir, plane) {
                Err(SessionError::AlreadyRunning(..)) if start.elapsed() < LAST_BREATH => {
                    thread::sleep(RETRY);
                }
                outcome => return outcome,
            }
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
