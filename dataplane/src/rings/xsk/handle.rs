//! A socket's options and statistics, which any thread may use.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use nix::errno::Errno;
use pith_ipc::description::SocketStatistics;

/// Since Linux 6.17, the frames that one system call may send in copy mode.
const XDP_MAX_TX_SKB_BUDGET: libc::c_int = 9;
/// How long one system call may poll the driver, in microseconds.
const BUSY_POLL_TIME: u32 = 20;
/// What the kernel charges a socket for a frame that it is sending in copy mode: a page.
const CHARGE: u32 = 4096;

/// A socket as other threads see it. It keeps the socket bound.
#[derive(Clone, Debug)]
pub struct Handle(pub(super) Arc<OwnedFd>);

/// The frames that the kernel could not put on a socket's receive ring.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Drops {
    /// The ring was full.
    pub ring_full: u64,
    /// There was no frame to copy into.
    pub no_frame: u64,
}

impl Handle {
    /// The drops since the socket was opened.
    pub fn drops(&self) -> io::Result<Drops> {
        let all = self.statistics()?;
        Ok(Drops { ring_full: all.rx_ring_full, no_frame: all.rx_dropped })
    }

    /// All that the kernel has counted since then.
    pub fn statistics(&self) -> io::Result<SocketStatistics> {
        let words: [u64; 6] = self.option(libc::XDP_STATISTICS)?;
        Ok(SocketStatistics {
            rx_dropped: words[0],
            rx_invalid_descs: words[1],
            tx_invalid_descs: words[2],
            rx_ring_full: words[3],
            rx_fill_ring_empty_descs: words[4],
            tx_ring_empty_descs: words[5],
        })
    }

    pub(super) fn is_zero_copy(&self) -> io::Result<bool> {
        Ok(self.option::<1, u32>(libc::XDP_OPTIONS)?[0] & libc::XDP_OPTIONS_ZEROCOPY != 0)
    }

    /// Lets copy mode send `frames` in one system call, and have them all with the driver at once.
    /// Where the kernel refuses, it only takes more calls.
    pub(super) fn widen_sending(&self, frames: u32) {
        let _ = self.set(libc::SOL_XDP, XDP_MAX_TX_SKB_BUDGET, frames);
        let _ = self.set(libc::SOL_SOCKET, libc::SO_SNDBUFFORCE, frames * CHARGE);
    }

    /// Has each system call poll the driver for `budget` frames, or with none leaves it alone.
    pub(super) fn set_busy_poll(&self, budget: Option<u32>) -> io::Result<()> {
        self.set(libc::SOL_SOCKET, libc::SO_PREFER_BUSY_POLL, budget.is_some().into())?;
        self.set(libc::SOL_SOCKET, libc::SO_BUSY_POLL, budget.map_or(0, |_| BUSY_POLL_TIME))?;
        self.set(libc::SOL_SOCKET, libc::SO_BUSY_POLL_BUDGET, budget.unwrap_or(0))
    }

    /// Reads an AF_XDP option that is `N` unsigned integers.
    fn option<const N: usize, T: Copy + From<u32>>(&self, name: libc::c_int) -> io::Result<[T; N]> {
        let mut value = [T::from(0); N];
        let mut length = size_of_val(&value) as libc::socklen_t;
        let (fd, place) = (self.0.as_raw_fd(), value.as_mut_ptr().cast());
        // SAFETY: the kernel writes at most `length` bytes, and any bytes are valid integers.
        Errno::result(unsafe { libc::getsockopt(fd, libc::SOL_XDP, name, place, &mut length) })?;
        Ok(value)
    }

    fn set(&self, level: libc::c_int, name: libc::c_int, value: u32) -> io::Result<()> {
        let (place, length) = ((&raw const value).cast(), size_of_val(&value) as libc::socklen_t);
        // SAFETY: the kernel reads `length` bytes of `value`.
        Errno::result(unsafe { libc::setsockopt(self.0.as_raw_fd(), level, name, place, length) })?;
        Ok(())
    }
}

impl AsFd for Handle {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
