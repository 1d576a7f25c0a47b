//! The tap by which multicast passes between the workers and this machine's own programs.
//!
//! The kernel's hooks and this module agree on the Ethernet addresses of its frames. One from the
//! kernel has its port and its origin as destination. One to the kernel has as source two bytes of
//! ones, which no station has, and the index of the device that is to receive it.

use std::fs::File;
use std::io::{IoSlice, Read, Write};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use pith_ipc::channel::Bell;
use pith_ipc::{Mac, PortId};

use super::{Errand, LONGEST_FRAME, Mailbox};
use crate::packet::{ETHERNET, ETHERTYPE_IPV4};
use crate::privileges::drop_capabilities;

/// A worker's end of the tap, which does not block.
#[derive(Clone, Debug)]
pub struct Conduit(pub Arc<File>);

impl Conduit {
    /// Has the kernel receive an IP packet on a device, and says whether it took it.
    pub fn deliver(&self, ifindex: u32, to: Mac, packet: &[u8]) -> bool {
        let parts = [&to.0[..], &[0xff; 2], &ifindex.to_ne_bytes(), &ETHERTYPE_IPV4, packet];
        (&*self.0).write_vectored(&parts.map(IoSlice::new)).is_ok()
    }
}

/// The thread that reads the tap, so that no worker makes a system call to find it empty. All goes
/// to one worker, and so stays in order.
#[derive(Debug)]
pub struct Reader {
    stop: Bell,
    thread: Option<JoinHandle<()>>,
}

impl Reader {
    pub fn spawn(conduit: Conduit, worker: Arc<Mailbox>) -> std::io::Result<Self> {
        let stop = Bell::new()?;
        let stopped = stop.clone();
        let thread = thread::Builder::new().name("pith-conduit".into());
        let thread = thread.spawn(move || match drop_capabilities() {
            Ok(()) => _ = relay(&conduit.0, &worker, &stopped),
            Err(error) => log::error!("this machine's programs cannot send multicast: {error}"),
        })?;
        Ok(Self { stop, thread: Some(thread) })
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.stop.ring();
        // A panic has been reported already.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// Runs until it is told to stop or the tap has gone.
fn relay(mut tap: &File, worker: &Mailbox, stop: &Bell) -> Option<()> {
    let wait = |for_tap, limit| {
        let mut fds = [stop.as_fd(), tap.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        // An interrupted wait is only a short one.
        let _ = poll(&mut fds[..if for_tap { 2 } else { 1 }], limit);
        (fds[0].any() != Some(true)).then_some(())
    };
    let mut buffer = [0; LONGEST_FRAME];
    loop {
        wait(true, PollTimeout::NONE)?;
        for _ in 0..64 {
            let frame = match tap.read(&mut buffer) {
                Ok(length) => &buffer[..length.min(LONGEST_FRAME)],
                Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => break,
                Err(error) => {
                    log::error!("this machine's programs can no longer send multicast: {error}");
                    return None;
                }
            };
            let Some((errand, port)) = label(frame) else { continue };
            // Meanwhile the tap's own queue holds what follows.
            while !worker.send_parcel(errand, port, frame) {
                wait(false, PollTimeout::from(1_u8))?;
            }
        }
    }
}

/// What a frame is for, unless it is the kernel's own chatter on the tap.
fn label(frame: &[u8]) -> Option<(Errand, PortId)> {
    let &[first, second, origin, 0, 0, 0, ..] = frame.first_chunk::<ETHERNET>()? else {
        return None;
    };
    let errand = match origin {
        1 => Errand::Originate,
        2 => Errand::Receive,
        _ => return None,
    };
    Some((errand, PortId(u16::from_ne_bytes([first, second]))))
}
