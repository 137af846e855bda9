//! A shared mapping of a file at a fixed address.
//!
//! `memmap2` cannot make it: every rank needs the same address, and that crate lets the kernel choose.

#![allow(unsafe_code)]

use std::ffi::c_void;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::ptr::NonNull;

use nix::errno::Errno;
use nix::sys::mman::{self, MapFlags, MmapAdvise, ProtFlags};

use crate::{KernelError, diagnosis, page_bytes};

pub struct Mapping {
    start: NonNull<c_void>,
    bytes: usize,
}

// SAFETY: a mapping belongs to the process, not to a thread, and is never read through this type.
unsafe impl Send for Mapping {}
// SAFETY: as for `Send`.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// The mapping starts inaccessible. After mlockall(MCL_FUTURE), the kernel would fill all of an
    /// accessible one at once, but it does not fill one that is made accessible afterwards.
    pub(crate) fn new(memory: BorrowedFd, addresses: Range<usize>) -> Result<Self, KernelError> {
        let (address, bytes) = (NonZeroUsize::new(addresses.start), addresses.len());
        let length = NonZeroUsize::new(bytes).ok_or(KernelError::of("mmap")(Errno::EINVAL))?;
        let flags = MapFlags::MAP_SHARED | MapFlags::MAP_NORESERVE | MapFlags::MAP_FIXED_NOREPLACE;
        // SAFETY: with MAP_FIXED_NOREPLACE the call fails rather than replace a mapping.
        let start = unsafe { mman::mmap(address, length, ProtFlags::PROT_NONE, flags, memory, 0) }
            .map_err(|errno| diagnosis::of_mmap(&addresses, errno))?;
        let mapping = Self { start, bytes };
        // A tool that intercepts the call may put the mapping elsewhere.
        if Some(start.addr()) != address {
            drop(mapping);
            return Err(diagnosis::of_mmap(&addresses, Errno::EEXIST));
        }
        // A forked child would read absent pages as zeros, and a core dump would fetch them all.
        for advice in [MmapAdvise::MADV_DONTFORK, MmapAdvise::MADV_DONTDUMP] {
            // SAFETY: the mapping is new and unused, and neither advice changes its contents.
            unsafe { mman::madvise(start, bytes, advice) }.map_err(KernelError::of("madvise"))?;
        }
        Ok(mapping)
    }

    pub fn start(&self) -> NonNull<u8> {
        self.start.cast()
    }

    pub fn addresses(&self) -> Range<usize> {
        let start = self.start.addr().get();
        start..start + self.bytes
    }

    /// Makes these bytes of the mapping readable and writable.
    pub(crate) fn allow_access(&self, offsets: Range<usize>) -> nix::Result<()> {
        if offsets.end > self.bytes || offsets.is_empty() {
            return Ok(());
        }
        // SAFETY: the range is inside the mapping, and loses no access.
        unsafe {
            let start = self.start.byte_add(offsets.start);
            mman::mprotect(start, offsets.len(), ProtFlags::PROT_READ | ProtFlags::PROT_WRITE)
        }
    }

    /// Takes these bytes of the mapping out of the page table. The file keeps their pages.
    pub(crate) fn drop_entries(&self, offsets: Range<usize>) -> nix::Result<()> {
        if offsets.end > self.bytes || offsets.is_empty() {
            return Err(Errno::EINVAL);
        }
        // SAFETY: the range is inside the mapping, which is shared, so its contents do not change.
        unsafe {
            mman::madvise(
                self.start.byte_add(offsets.start),
                offsets.len(),
                MmapAdvise::MADV_DONTNEED,
            )
        }
    }

    /// Whether the file has all of a few pages. `false` if they are many, or if it cannot be told.
    pub fn is_resident(&self, offset: usize, bytes: usize) -> bool {
        let page = page_bytes();
        let pages = offset / page..offset.saturating_add(bytes).div_ceil(page);
        let start = self.start().as_ptr().wrapping_add(pages.start * page);
        resident_pages(start, pages.len().saturating_mul(page)).count_ones() as usize == pages.len()
    }
}

/// A bit for each of the mapped pages at `start` that is in memory. No bit is set if they are more
/// than 64, or if it cannot be told.
pub(crate) fn resident_pages(start: *mut u8, bytes: usize) -> u64 {
    let mut flags = [0u8; u64::BITS as usize];
    // SAFETY: the call reads no page, and writes one byte for each into `flags`, which has the room.
    let is_known = bytes.div_ceil(page_bytes()) <= flags.len()
        && unsafe { libc::mincore(start.cast(), bytes, flags.as_mut_ptr()) } == 0;
    let bits = flags.iter().enumerate().map(|(index, flag)| u64::from(flag & 1) << index);
    if is_known { bits.sum() } else { 0 }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the mapping's only owner, and it hands out raw pointers alone.
        let _ = unsafe { mman::munmap(self.start, self.bytes) };
    }
}
