//! A worker's packet memory: equal frames, each with its packet at a fixed offset.
//!
//! A frame is either with its owner or on one of the kernel's rings, and only the side that has it
//! may touch it. Every access is checked against the memory's bounds, so breaking that rule garbles
//! a packet and nothing else.
#![allow(unsafe_code)]

use std::any::Any;
use std::io;
use std::ptr::NonNull;

use memmap2::MmapOptions;

/// The bytes that the kernel keeps in front of each packet (`XDP_PACKET_HEADROOM`).
pub const HEADROOM: usize = 256;
/// One cache line: the bytes at the start of a packet that hold all ordinary headers.
pub const HEAD: usize = 64;

/// A frame's number, and the length of the packet in it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C, align(8))]
pub struct Frame {
    /// Its place in the [`Frames`].
    pub index: u32,
    /// The packet's bytes, from the Ethernet header on, and perhaps [`CONTINUED`](Self::CONTINUED).
    pub len: u32,
}

impl Frame {
    /// Set in `len` if the packet goes on in the next frame (`XDP_PKT_CONTD`). Such frames and the
    /// one that follows them are a chain.
    pub const CONTINUED: u32 = 1 << 31;

    /// Whether the packet goes on in the next frame.
    #[inline]
    pub const fn is_continued(self) -> bool {
        self.len & Self::CONTINUED != 0
    }

    /// The same frame, with the packet going on in the next.
    #[inline]
    pub const fn continued(self) -> Self {
        Self { len: self.len | Self::CONTINUED, ..self }
    }

    /// The bytes in this frame.
    #[inline]
    pub const fn length(self) -> u32 {
        self.len & !Self::CONTINUED
    }

    /// The frames of each packet.
    pub fn chains(frames: &[Self]) -> impl Iterator<Item = &[Self]> {
        frames.split_inclusive(|frame| !frame.is_continued())
    }

    /// The packets that end in `frames`, and all their bytes, which must be under 2 GiB.
    #[inline]
    pub fn measure(frames: &[Self]) -> (usize, usize) {
        let sum = frames.iter().map(|frame| u64::from(frame.len)).sum::<u64>();
        (frames.len() - (sum >> 31) as usize, (sum as u32 & !Self::CONTINUED) as usize)
    }
}

/// The memory behind a set of [`Frame`]s.
#[derive(Debug)]
pub struct Frames {
    /// The first frame's packet.
    first: NonNull<u8>,
    count: u32,
    size: usize,
    _mapping: Box<dyn Any + Send>,
}

// SAFETY: the pointer is into `_mapping`, which may be sent, and no other `Frames` shares it.
unsafe impl Send for Frames {}

impl Frames {
    /// Ordinary memory, for rings that no kernel reads. `size` is 2048 or 4096.
    pub fn anonymous(count: u32, size: u32) -> io::Result<Self> {
        if count == 0 || !matches!(size, 2048 | 4096) {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        let length = count as usize * size as usize;
        let mut mapping = MmapOptions::new().len(length).populate().map_anon()?;
        let first = NonNull::from(&mut mapping[HEADROOM..]).cast();
        // SAFETY: the mapping has that many frames, does not move, and is used in no other way.
        Ok(unsafe { Self::new(first, count, size, Box::new(mapping)) })
    }

    /// # Safety
    ///
    /// `first` must lie [`HEADROOM`] bytes into `count` > 0 writable frames of `size` >= 2048 bytes,
    /// which `mapping` keeps alive and to which the process holds no other reference.
    pub(crate) unsafe fn new(
        first: NonNull<u8>,
        count: u32,
        size: u32,
        mapping: Box<dyn Any + Send>,
    ) -> Self {
        Self { first, count, size: size as usize, _mapping: mapping }
    }

    /// Every frame, empty.
    pub fn all(&self) -> impl DoubleEndedIterator<Item = Frame> + use<> {
        (0..self.count).map(|index| Frame { index, len: 0 })
    }

    /// The longest packet that a frame holds.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.size - HEADROOM
    }

    /// Where a frame's packet starts. A number out of range, which no ring gives, means the last.
    #[inline]
    fn start(&self, frame: Frame) -> *mut u8 {
        self.first.as_ptr().wrapping_add(frame.index.min(self.count - 1) as usize * self.size)
    }

    /// All the room in a frame, whatever its length.
    #[inline]
    pub fn buffer(&mut self, frame: Frame) -> &mut [u8] {
        // SAFETY: `start` is in bounds with `capacity` bytes behind it, and `self` is borrowed.
        unsafe { std::slice::from_raw_parts_mut(self.start(frame), self.capacity()) }
    }

    /// The packet in a frame.
    #[inline]
    pub fn packet(&mut self, frame: Frame) -> &mut [u8] {
        let length = self.capacity().min(frame.length() as usize);
        &mut self.buffer(frame)[..length]
    }

    /// The first bytes of a frame, whatever its length.
    #[inline]
    pub fn head(&mut self, frame: Frame) -> &mut [u8; HEAD] {
        // SAFETY: as in `buffer`; the capacity is more than `HEAD`.
        unsafe { &mut *self.start(frame).cast() }
    }

    /// Copies the packet in `from` to `to`, and returns `to` with its new length.
    #[inline]
    pub fn copy(&mut self, from: Frame, to: Frame) -> Frame {
        if from.len as usize <= HEAD {
            // A constant length is a few vector moves rather than a call.
            *self.head(to) = *self.head(from);
        } else {
            let length = self.capacity().min(from.len as usize);
            // SAFETY: both frames have `capacity` bytes, and `self` is borrowed.
            unsafe { std::ptr::copy(self.start(from), self.start(to), length) };
        }
        Frame { index: to.index, len: from.len }
    }

    /// The frames in the chain for a packet of `length` bytes.
    #[inline]
    pub fn needed_for(&self, length: usize) -> usize {
        if length <= self.capacity() { 1 } else { length.div_ceil(self.capacity()) }
    }

    /// Writes the packet that is made of `parts` into `chain`, as far as it fits, and sets the lengths.
    #[inline]
    pub fn scatter(&mut self, parts: &[&[u8]], chain: &mut [Frame]) {
        let (mut parts, mut rest, last) = (parts.iter(), &[][..], chain.len().saturating_sub(1));
        for (place, frame) in chain.iter_mut().enumerate() {
            let (buffer, mut written) = (self.buffer(*frame), 0);
            while written < buffer.len() {
                if rest.is_empty() {
                    let Some(part) = parts.next() else { break };
                    rest = part;
                }
                let (now, later) = rest.split_at(rest.len().min(buffer.len() - written));
                buffer[written..][..now.len()].copy_from_slice(now);
                (written, rest) = (written + now.len(), later);
            }
            frame.len = written as u32 | if place < last { Frame::CONTINUED } else { 0 };
        }
    }

    /// Copies the packet in `from`, less its first `skip` bytes, to `gap` bytes into `to`, as far as
    /// it fits. Returns `to` with its new length.
    #[inline]
    pub fn copy_behind(&mut self, from: Frame, skip: usize, to: Frame, gap: usize) -> Frame {
        let (skip, gap) = (skip.min(self.capacity()), gap.min(self.capacity()));
        let length = (from.len as usize).saturating_sub(skip).min(self.capacity() - skip.max(gap));
        // SAFETY: both ranges end within their frames' `capacity` bytes, and `self` is borrowed.
        unsafe { std::ptr::copy(self.start(from).add(skip), self.start(to).add(gap), length) };
        Frame { index: to.index, len: (gap + length) as u32 }
    }
}

/// Hints that `address` will be read soon.
#[inline]
pub(crate) fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch has no effect that the program can see, at any address.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}
