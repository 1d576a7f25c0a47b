//! AF_XDP sockets. This is the only module that knows `xsk-rs`.
//!
//! A [`Umem`] is frames registered with the kernel, and each [`Socket`] on it serves one queue of
//! one device. The first socket's flags (zero-copy, multi-buffer) bind all the rest. No XDP program
//! is loaded here: a socket receives what the caller's program redirects to it, and can send without.
#![allow(unsafe_code)]

mod handle;
mod socket;

use std::error::Error;
use std::io;
use std::num::NonZeroU32;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::ptr::NonNull;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use nix::errno::Errno;
use xsk_rs::FrameDesc;
use xsk_rs::config::{BindFlags, LibxdpFlags, SocketConfig, UmemConfig};

pub use self::handle::{Drops, Handle};
pub use self::socket::Socket;
use crate::frames::Frames;
use crate::settings::{WorkerSettings, ZeroCopy};

/// Whether the kernel's sockets can carry a packet in several frames, as they can since Linux 6.6.
/// It fails where this thread can have no AF_XDP socket.
pub(crate) fn has_multi_buffer() -> io::Result<bool> {
    let kind = libc::SOCK_RAW | libc::SOCK_CLOEXEC;
    // SAFETY: the call takes only numbers, and nothing else owns the descriptor that it gives.
    let fd = unsafe { OwnedFd::from_raw_fd(Errno::result(libc::socket(libc::AF_XDP, kind, 0))?) };
    let nowhere = libc::sockaddr_xdp {
        sxdp_family: libc::AF_XDP as u16,
        sxdp_flags: BindFlags::XDP_USE_SG.bits(),
        sxdp_ifindex: 0,
        sxdp_queue_id: 0,
        sxdp_shared_umem_fd: 0,
    };
    let (place, length) = ((&raw const nowhere).cast(), size_of_val(&nowhere) as libc::socklen_t);
    // SAFETY: the kernel reads `length` bytes of `nowhere`.
    let bound = Errno::result(unsafe { libc::bind(fd.as_raw_fd(), place, length) });
    // It checks the flags before it looks for the device.
    Ok(bound == Err(Errno::ENODEV))
}

/// Frames that the kernel knows.
#[derive(Debug)]
pub struct Umem {
    inner: xsk_rs::Umem,
    /// A descriptor for each frame: `xsk-rs` lets us copy one, but not make one.
    descriptors: Arc<[FrameDesc]>,
    settings: WorkerSettings,
    multi_buffer: bool,
    /// Whether the sockets poll their drivers. Each has a clone.
    busy_poll: Arc<AtomicBool>,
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
        let umem = Self {
            inner,
            descriptors: descriptors.into(),
            settings: settings.clone(),
            multi_buffer: false,
            busy_poll: Arc::new(settings.busy_poll.into()),
            anchor: None,
            sockets: Vec::new(),
        };
        Ok((umem, frames))
    }

    /// Chooses the flags of the first socket, and so of all. It is too late once that is open.
    pub(crate) fn choose_mode(&mut self, zero_copy: ZeroCopy, multi_buffer: bool) {
        if self.anchor.is_none() {
            (self.settings.zero_copy, self.multi_buffer) = (zero_copy, multi_buffer);
        }
    }

    /// Whether its sockets carry packets longer than a frame.
    pub(crate) fn is_multi_buffer(&self) -> bool {
        self.multi_buffer
    }

    /// Has every socket, present or to come, poll its driver for `batch` frames, or not at all.
    pub(crate) fn set_busy_poll(&mut self, on: bool, batch: u32) -> io::Result<()> {
        let was_on = self.busy_poll.swap(on, Relaxed);
        self.settings.batch = batch;
        let mut living = self.sockets.iter().filter(|_| on || was_on).filter_map(Weak::upgrade);
        living.try_for_each(|fd| Handle(fd).set_busy_poll(on.then_some(batch)))
    }

    /// Opens a socket on a queue that has none.
    pub fn open(&mut self, interface: &str, queue: u32) -> io::Result<Socket> {
        let settings = &self.settings;
        let mut mode = match settings.zero_copy {
            ZeroCopy::Auto => BindFlags::empty(),
            ZeroCopy::On => BindFlags::XDP_ZEROCOPY,
            ZeroCopy::Off => BindFlags::XDP_COPY,
        };
        mode.set(BindFlags::XDP_USE_SG, self.multi_buffer);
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
        handle.widen_sending(settings.tx_ring);
        if self.busy_poll.load(Relaxed) {
            handle.set_busy_poll(Some(settings.batch))?;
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
            zero_copy: handle.is_zero_copy()?,
            busy_poll: Arc::clone(&self.busy_poll),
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
