//! An array map in this process's own memory, so that reading or writing it needs no system call.
#![allow(unsafe_code)]

use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64};

use aya::Ebpf;
use aya::maps::Map;
use memmap2::{MmapOptions, MmapRaw};

use crate::Error;

#[derive(Clone, Debug)]
pub struct Mapped(Arc<MmapRaw>);

impl Mapped {
    pub fn new(object: &Ebpf, name: &'static str) -> Result<Self, Error> {
        let Some(Map::Array(map)) = object.map(name) else { return Err(Error::Missing(name)) };
        let info = map.info()?;
        let length = info.max_entries() as usize * info.value_size() as usize;
        Ok(Self(Arc::new(MmapOptions::new().len(length).map_raw(map.fd().as_fd().as_raw_fd())?)))
    }

    /// The whole map, if its fields have 32 bits.
    #[inline]
    pub fn words(&self) -> &[AtomicU32] {
        // SAFETY: the mapping is page-aligned, writable and alive, and only accessed atomically.
        unsafe { std::slice::from_raw_parts(self.0.as_ptr().cast(), self.0.len() / 4) }
    }

    /// The whole map, if its fields have 64 bits.
    pub fn long_words(&self) -> &[AtomicU64] {
        // SAFETY: as above.
        unsafe { std::slice::from_raw_parts(self.0.as_ptr().cast(), self.0.len() / 8) }
    }
}
