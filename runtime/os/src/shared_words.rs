//! Words that a node and its ranks share, through a memfd.

#![allow(unsafe_code)]

use std::ops::Deref;
use std::os::fd::BorrowedFd;
use std::sync::atomic::AtomicU64;

use memmap2::{MmapOptions, MmapRaw};

pub(crate) struct SharedWords(MmapRaw);

impl SharedWords {
    /// `file` must be at least `count` words long.
    pub fn map(file: BorrowedFd, count: usize) -> std::io::Result<Self> {
        Ok(Self(MmapOptions::new().len(count * size_of::<u64>()).map_raw(&file)?))
    }
}

impl Deref for SharedWords {
    type Target = [AtomicU64];

    fn deref(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is aligned, as long as the slice, and lives as long as `self`. Every
        // process that maps the file uses it only as atomics.
        unsafe {
            std::slice::from_raw_parts(self.0.as_ptr().cast(), self.0.len() / size_of::<u64>())
        }
    }
}
