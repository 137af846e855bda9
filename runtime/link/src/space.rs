//! The job's address space, as one rank maps it.

#![allow(unsafe_code)]

use std::ffi::c_void;
use std::fs::File;
use std::num::NonZeroUsize;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::ptr::NonNull;

use nix::errno::Errno;
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::mman::{self, MapFlags, MmapAdvise, ProtFlags};
use nix::unistd::{SysconfVar, sysconf};

use crate::{Obstacle, Uffd};

pub fn page_bytes() -> usize {
    let bytes =
        sysconf(SysconfVar::PAGE_SIZE).ok().flatten().and_then(|bytes| bytes.try_into().ok());
    bytes.expect("Linux always reports its page size")
}

/// A node's memory: a sparse file as long as the address space.
pub fn create_memory(bytes: usize) -> Result<File, Obstacle> {
    let memory =
        memfd_create("pagemesh", MFdFlags::MFD_CLOEXEC).map_err(Obstacle::of("memfd_create"))?;
    let length = bytes.try_into().unwrap_or(i64::MAX);
    nix::unistd::ftruncate(&memory, length).map_err(Obstacle::of("ftruncate"))?;
    Ok(memory.into())
}

struct Mapping {
    start: NonNull<c_void>,
    bytes: usize,
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the mapping's only owner, and `Space` hands out raw pointers alone.
        let _ = unsafe { mman::munmap(self.start, self.bytes) };
    }
}

// SAFETY: a mapping belongs to the process, not to a thread, and is never read through this type.
unsafe impl Send for Mapping {}
// SAFETY: as for `Send`.
unsafe impl Sync for Mapping {}

pub struct Space {
    mapping: Mapping,
    /// Must outlive every use of the mapping: with no descriptor left, absent pages read as zeros.
    uffd: Uffd,
    catches_kernel_faults: bool,
}

impl Space {
    pub fn map(memory: BorrowedFd, address: usize, bytes: usize) -> Result<Self, Obstacle> {
        let (uffd, catches_kernel_faults) = Uffd::create()?;
        let length = NonZeroUsize::new(bytes).ok_or(Obstacle::of("mmap")(Errno::EINVAL))?;
        let protection = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        let flags = MapFlags::MAP_SHARED | MapFlags::MAP_NORESERVE | MapFlags::MAP_FIXED_NOREPLACE;
        // SAFETY: with MAP_FIXED_NOREPLACE the call fails rather than replace a mapping.
        let start =
            unsafe { mman::mmap(NonZeroUsize::new(address), length, protection, flags, memory, 0) };
        let start = start.map_err(|errno| match errno {
            Errno::EEXIST => Obstacle::AddressInUse(address),
            _ => Obstacle::AddressSpaceLimit { bytes, errno },
        })?;
        let mapping = Mapping { start, bytes };
        // A forked child would read absent pages as zeros, and a core dump would fetch them all.
        for advice in [MmapAdvise::MADV_DONTFORK, MmapAdvise::MADV_DONTDUMP] {
            // SAFETY: neither advice changes the mapping's contents.
            unsafe { mman::madvise(start, bytes, advice) }.map_err(Obstacle::of("madvise"))?;
        }
        uffd.register(address..address + bytes).map_err(|_| {
            Obstacle::MissingFeature("catch minor and write faults on shared memory")
        })?;
        Ok(Self { mapping, uffd, catches_kernel_faults })
    }

    pub fn start(&self) -> NonNull<u8> {
        self.mapping.start.cast()
    }

    /// Whether the node has all of a few pages. `false` if they are many, or if it cannot be told.
    pub fn is_resident(&self, offset: usize, bytes: usize) -> bool {
        let (mut flags, page) = ([0u8; 64], page_bytes());
        let pages = offset / page..offset.saturating_add(bytes).div_ceil(page);
        let Some(flags) = flags.get_mut(..pages.len()) else { return false };
        let start = self.mapping.start.as_ptr().wrapping_byte_add(pages.start * page);
        // SAFETY: the call reads no page, and writes one byte for each into `flags`.
        let result = unsafe { libc::mincore(start, pages.len() * page, flags.as_mut_ptr()) };
        result == 0 && flags.iter().all(|flag| flag & 1 != 0)
    }

    pub fn uffd(&self) -> &Uffd {
        &self.uffd
    }
}

/// Tries all that a job needs of the kernel. Returns whether system calls may be given shared
/// memory directly.
pub fn probe(address: usize, bytes: usize) -> Result<bool, Obstacle> {
    let memory = create_memory(bytes)?;
    let space = Space::map(memory.as_fd(), address, bytes)?;
    let errno = |error: std::io::Error| Errno::from_raw(error.raw_os_error().unwrap_or(0));
    memory.write_all_at(&[1], 0).map_err(errno).map_err(Obstacle::of("pwrite"))?;
    space
        .uffd
        .r#continue(address..address + page_bytes(), true)
        .map_err(|_| Obstacle::MissingFeature("map a shared page write-protected in one step"))?;
    Ok(space.catches_kernel_faults)
}
