//! AF_XDP sockets. This is the only module that knows `xsk-rs`.
//!
//! A [`Umem`] is frames registered with the kernel, and each [`Socket`] on it serves one queue of
//! one device. The first socket's mode, zero-copy or copy, binds all the rest. No XDP program is
//! loaded here: a socket receives what the caller's program redirects to it, and can send without.
#![allow(unsafe_code)]

use std::error::Error;
use std::io::{self, Read, Write};
use std::num::NonZeroU32;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::ptr::NonNull;
use std::sync::{Arc, Weak};

use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, recv, send};
use xsk_rs::config::{BindFlags, LibxdpFlags, SocketConfig, UmemConfig};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, TxQueue};

use super::Rings;
use crate::frames::{Frame, Frames, HEADROOM};
use crate::settings::{WorkerSettings, ZeroCopy};

/// Since Linux 6.17, the frames that one system call may send in copy mode.
const XDP_MAX_TX_SKB_BUDGET: libc::c_int = 9;
/// What it was before.
const LEAST_TX_BUDGET: usize = 32;
/// How long one system call may poll the driver, in microseconds.
const BUSY_POLL_TIME: libc::c_int = 20;

/// Frames that the kernel knows.
#[derive(Debug)]
pub struct Umem {
    inner: xsk_rs::Umem,
    /// A descriptor for each frame: `xsk-rs` lets us copy one, but not make one.
    descriptors: Arc<[FrameDesc]>,
    settings: WorkerSettings,
    /// The descriptor of the first socket, which libxdp names to the kernel for every later one.
    anchor: Option<RawFd>,
    /// Every socket so far. The first is always kept, and the others while they are open.
    sockets: Vec<Weak<OwnedFd>>,
}

impl Umem {
    /// Registers `count` frames, for sockets with the sizes and modes in `settings`.
    pub fn new(settings: &WorkerSettings, count: u32) -> io::Result<(Self, Frames)> {
        let config = UmemConfig::builder()
            .frame_size(settings.frame_size.try_into().map_err(io::Error::other)?)
            // The kernel frees slots of the fill ring only after it has delivered their frames.
            .fill_queue_size((2 * settings.rx_ring).try_into().map_err(io::Error::other)?)
            .comp_queue_size(settings.tx_ring.try_into().map_err(io::Error::other)?)
            .build()
            .map_err(io::Error::other)?;
        let nonzero = NonZeroU32::new(count).ok_or(io::ErrorKind::InvalidInput)?;
        let (inner, descriptors) =
            xsk_rs::Umem::new(config, nonzero, settings.huge_pages).map_err(system_error)?;
        let mut descriptor = descriptors[0];
        // SAFETY: no socket exists yet, so the first frame is ours; nothing is read or written.
        let mut data = unsafe { inner.data_mut(&mut descriptor) };
        // The slice is empty, so only its address is of use. The memory is a mapping's, and exposed.
        let first = NonNull::with_exposed_provenance(NonNull::from(data.contents_mut()).addr());
        // SAFETY: that is `HEADROOM` into the mapping, which the clone keeps alive; `xsk-rs` has
        // checked the frame size, and a socket touches only a frame that it is handing over.
        let frames =
            unsafe { Frames::new(first, count, settings.frame_size, Box::new(inner.clone())) };
        let (descriptors, settings) = (descriptors.into(), settings.clone());
        Ok((Self { inner, descriptors, settings, anchor: None, sockets: Vec::new() }, frames))
    }

    /// Opens a socket on a queue that has none.
    pub fn open(&mut self, interface: &str, queue: u32) -> io::Result<Socket> {
        let settings = &self.settings;
        let mode = match settings.zero_copy {
            ZeroCopy::Auto => BindFlags::empty(),
            ZeroCopy::On => BindFlags::XDP_ZEROCOPY,
            ZeroCopy::Off => BindFlags::XDP_COPY,
        };
        let config = SocketConfig::builder()
            .rx_queue_size(settings.rx_ring.try_into().map_err(io::Error::other)?)
            .tx_queue_size(settings.tx_ring.try_into().map_err(io::Error::other)?)
            .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
            .bind_flags(mode | BindFlags::XDP_USE_NEED_WAKEUP)
            .build();
        // SAFETY: libxdp loads no program, so it has none to release twice.
        let opened =
            unsafe { xsk_rs::Socket::new(config, &self.inner, &interface.parse()?, queue) };
        let (tx, rx, rest) = opened.map_err(system_error)?;
        let (fill, completion) = rest.ok_or(Errno::EBUSY)?;
        self.anchor.get_or_insert(tx.fd().as_raw_fd());
        // SAFETY: `tx` keeps the descriptor open.
        let fd = unsafe { BorrowedFd::borrow_raw(tx.fd().as_raw_fd()) }.try_clone_to_owned();
        let fd = fd.map(Arc::new);
        self.sockets.push(fd.as_ref().map(Arc::downgrade).unwrap_or_default());
        let handle = Handle(fd?);
        let zero_copy = handle.option::<1, u32>(libc::XDP_OPTIONS)?[0] & libc::XDP_OPTIONS_ZEROCOPY;
        // An older kernel refuses, and then `kick` makes more calls.
        let _ = handle.set(libc::SOL_XDP, XDP_MAX_TX_SKB_BUDGET, settings.tx_ring as libc::c_int);
        if settings.busy_poll {
            handle.set(libc::SOL_SOCKET, libc::SO_PREFER_BUSY_POLL, 1)?;
            handle.set(libc::SOL_SOCKET, libc::SO_BUSY_POLL, BUSY_POLL_TIME)?;
            handle.set(
                libc::SOL_SOCKET,
                libc::SO_BUSY_POLL_BUDGET,
                settings.batch as libc::c_int,
            )?;
        }
        Ok(Socket {
            fill,
            rx,
            tx,
            completion,
            umem: self.inner.clone(),
            descriptors: Arc::clone(&self.descriptors),
            scratch: vec![FrameDesc::default(); settings.rx_ring.max(settings.tx_ring) as usize],
            frame_shift: settings.frame_size.ilog2(),
            tx_ring: settings.tx_ring,
            zero_copy: zero_copy != 0,
            busy_poll: settings.busy_poll,
            handle,
        })
    }

    /// Lets go of the sockets that have been dropped, and says whether more can be opened.
    ///
    /// libxdp keeps the first socket open for good, and joins later ones to it. That would hold its
    /// queue, and once its device had gone no socket could join. The kernel takes any member of the
    /// UMEM in its place, so we put a living one behind its descriptor. With none, the UMEM is spent.
    pub fn forget_closed(&mut self) -> bool {
        let (Some(anchor), [first, others @ ..]) = (self.anchor, &self.sockets[..]) else {
            return true;
        };
        let usable = first.strong_count() > 0
            || others.iter().find_map(Weak::upgrade).is_some_and(|living| {
                // SAFETY: `anchor` is open while `inner` lives, and its own socket is gone.
                unsafe { libc::dup3(living.as_raw_fd(), anchor, libc::O_CLOEXEC) == anchor }
            });
        self.sockets.extract_if(1.., |socket| socket.strong_count() == 0).for_each(drop);
        usable
    }
}

/// The system's own error, which `xsk-rs` wraps.
fn system_error(error: impl Error + Send + Sync + 'static) -> io::Error {
    let code = error.source().and_then(|cause| cause.downcast_ref::<io::Error>()?.raw_os_error());
    code.map_or_else(|| io::Error::other(error), io::Error::from_raw_os_error)
}

/// A socket as other threads see it. It keeps the socket bound.
#[derive(Clone, Debug)]
pub struct Handle(Arc<OwnedFd>);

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
        let [no_frame, _, _, ring_full, _, _] = self.option(libc::XDP_STATISTICS)?;
        Ok(Drops { ring_full, no_frame })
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

    fn set(&self, level: libc::c_int, name: libc::c_int, value: libc::c_int) -> io::Result<()> {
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

/// The kernel's rings for one queue.
#[derive(Debug)]
pub struct Socket {
    fill: FillQueue,
    rx: RxQueue,
    tx: TxQueue,
    completion: CompQueue,
    umem: xsk_rs::Umem,
    descriptors: Arc<[FrameDesc]>,
    scratch: Vec<FrameDesc>,
    frame_shift: u32,
    tx_ring: u32,
    zero_copy: bool,
    busy_poll: bool,
    handle: Handle,
}

impl Socket {
    /// The socket's descriptor and statistics.
    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    /// Whether the NIC reads and writes the frames itself.
    pub fn is_zero_copy(&self) -> bool {
        self.zero_copy
    }

    /// The frames that wait to be received.
    pub fn waiting(&mut self) -> u32 {
        self.rx.nb_avail_exact()
    }

    /// The frames that the device has yet to take from the transmit ring.
    pub fn unsent(&mut self) -> u32 {
        self.tx_ring - self.tx.nb_free_exact()
    }

    /// Puts `frames` in `scratch`, and returns how many there are, or none if any cannot be.
    fn describe(&mut self, frames: &[Frame]) -> usize {
        let Some(scratch) = self.scratch.get_mut(..frames.len()) else { return 0 };
        for (descriptor, frame) in scratch.iter_mut().zip(frames) {
            let Some(template) = self.descriptors.get(frame.index as usize) else { return 0 };
            *descriptor = *template;
            // SAFETY: the frame is this UMEM's and the caller's to give; only its length is set.
            unsafe { self.umem.data_mut(descriptor) }.cursor().set_pos(frame.len as usize);
        }
        frames.len()
    }

    /// Translates the first `count` descriptors in `scratch`.
    fn identify(&self, count: usize, frames: &mut [Frame]) -> usize {
        for (frame, descriptor) in frames.iter_mut().zip(&self.scratch[..count]) {
            let index = descriptor.addr() >> self.frame_shift;
            if descriptor.addr() != (index << self.frame_shift) + HEADROOM {
                self.realign(index, descriptor);
            }
            *frame = Frame { index: index as u32, len: descriptor.lengths().data() as u32 };
        }
        count
    }

    /// Moves a packet to where a frame's packet belongs. A zero-copy driver may have put something
    /// before it, as igc does with a timestamp.
    #[cold]
    fn realign(&self, index: usize, found: &FrameDesc) {
        let Some(mut home) = self.descriptors.get(index).copied() else { return };
        let mut packet = [0; 4096];
        // SAFETY: the kernel has just given us this frame, and describes a packet inside it.
        let length = unsafe { self.umem.data(found) }.contents().read(&mut packet).unwrap_or(0);
        // SAFETY: the same frame, which is no longer borrowed. The cursor stays inside it.
        let _ = unsafe { self.umem.data_mut(&mut home) }.cursor().write(&packet[..length]);
    }

    /// Has the driver look at its receive queue. There is nothing to do about a failure.
    fn wake_receiver(&self) {
        let _ = recv(self.handle.0.as_raw_fd(), &mut [], MsgFlags::MSG_DONTWAIT);
    }
}

impl Rings for Socket {
    fn fill(&mut self, frames: &[Frame]) -> usize {
        let count = self.describe(frames);
        // SAFETY: `describe` gives only frames of this UMEM.
        let count = unsafe { self.fill.produce(&self.scratch[..count]) };
        if self.fill.needs_wakeup() {
            self.wake_receiver();
        }
        count
    }

    fn receive(&mut self, frames: &mut [Frame]) -> usize {
        if self.rx.nb_avail(1) == 0 {
            if !self.busy_poll && !self.fill.needs_wakeup() {
                return 0;
            }
            self.wake_receiver();
        }
        let room = frames.len().min(self.scratch.len());
        // SAFETY: the descriptors are only overwritten.
        let count = unsafe { self.rx.consume(&mut self.scratch[..room]) };
        self.identify(count, frames)
    }

    fn transmit(&mut self, frames: &[Frame]) -> usize {
        let count = self.describe(frames);
        // SAFETY: `describe` gives only frames of this UMEM.
        unsafe { self.tx.produce(&self.scratch[..count]) }
    }

    fn kick(&mut self) -> usize {
        let wake = |handle: &Handle| send(handle.0.as_raw_fd(), &[], MsgFlags::MSG_DONTWAIT);
        if self.zero_copy {
            if self.busy_poll || self.tx.needs_wakeup() {
                // A device that is down keeps its frames, and the worker sees its ring fill.
                let _ = wake(&self.handle);
            }
            return 0;
        }
        // In copy mode the call itself sends. It stops early at a refused frame, and at its budget
        // or for want of buffers, and does not always publish how far it got.
        let unsent = self.unsent() as usize;
        let (mut refused, mut rounds) = (0, unsent.div_ceil(LEAST_TX_BUDGET));
        while rounds > 0 && refused <= unsent {
            match wake(&self.handle) {
                Err(Errno::EBUSY) => refused += 1,
                Err(Errno::EAGAIN) => rounds -= 1,
                _ => break,
            }
        }
        refused
    }

    fn complete(&mut self, frames: &mut [Frame]) -> usize {
        let room = frames.len().min(self.scratch.len());
        // SAFETY: the descriptors are only overwritten.
        let count = unsafe { self.completion.consume(&mut self.scratch[..room]) };
        self.identify(count, frames)
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.handle.as_fd())
    }
}
