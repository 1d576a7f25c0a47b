//! Shared memory, seen as atomic words so that nothing the other side does is undefined here.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::ops::{Deref, Range};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use memmap2::{Advice, MmapOptions, MmapRaw};
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};

/// Creates zeroed memory that has no name and whose size can never change.
pub fn create(words: usize) -> io::Result<File> {
    let flags = MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING;
    let file = File::from(memfd_create("pith", flags)?);
    file.set_len((words * size_of::<u64>()) as u64)?;
    let seals = SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SEAL;
    fcntl(&file, FcntlArg::F_ADD_SEALS(seals))?;
    Ok(file)
}

/// A span of mapped memory. It keeps the mapping alive.
#[derive(Clone, Debug)]
pub struct Words {
    map: Arc<MmapRaw>,
    span: Range<usize>,
}

impl Words {
    /// Maps all of `file`, which must have come from [`create`].
    pub fn map(file: &File) -> io::Result<Self> {
        let seals = SealFlag::from_bits_truncate(fcntl(file, FcntlArg::F_GET_SEALS)?);
        if !seals.contains(SealFlag::F_SEAL_SHRINK) {
            return Err(io::Error::other("the memory is not sealed against shrinking"));
        }
        let map = MmapOptions::new().map_raw(file)?;
        Ok(Self { span: 0..map.len() / size_of::<u64>(), map: Arc::new(map) })
    }

    /// Brings in the pages of all but the last `spared` words, so that their first use costs no
    /// fault. Where the kernel cannot, they come as they are used.
    pub fn populate(&self, spared: usize) {
        let [start, length] = [self.span.start, self.span.len().saturating_sub(spared)];
        let word = size_of::<u64>();
        let _ = self.map.advise_range(Advice::PopulateWrite, start * word, length * word);
    }

    /// Takes the first `count` words off the front, if there are that many.
    pub fn take(&mut self, count: usize) -> Option<Self> {
        let end = self.span.start.checked_add(count).filter(|end| *end <= self.span.end)?;
        let front = Self { map: Arc::clone(&self.map), span: self.span.start..end };
        self.span.start = end;
        Some(front)
    }
}

impl Deref for Words {
    type Target = [AtomicU64];

    #[inline]
    fn deref(&self) -> &[AtomicU64] {
        let base = self.map.as_ptr().cast::<AtomicU64>();
        // SAFETY: `span` lies inside the mapping, which is page-aligned, writable, sealed against
        // shrinking and alive while `self` is. It is only ever accessed atomically.
        unsafe { std::slice::from_raw_parts(base.add(self.span.start), self.span.len()) }
    }
}
