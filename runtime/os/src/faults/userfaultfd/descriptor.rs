//! The requests of a userfaultfd. They follow the `userfaultfd` crate, which can take over once it
//! builds without libclang, works for ordinary users and can map a page write-protected.

#![allow(unsafe_code)]

use std::ops::Range;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};

use anyhow::{Context, Result, bail};
use linux_raw_sys::{general as sys, ioctl as request};
use nix::errno::Errno;

use crate::faults::backend::Fault;
use crate::{KernelError, diagnosis};

// The kernel defines these with casts that the generated bindings leave out.
const WRITEPROTECT_MODE_WP: u64 = 1;
const CONTINUE_MODE_WP: u64 = 2;

const MESSAGE_BYTES: usize = size_of::<sys::uffd_msg>();
const MESSAGES_PER_READ: usize = 64;

pub(super) const KEEP_MAPPING: &str =
    "Shared memory must stay mapped where it is; free an array to give its memory back";
const CANNOT_READ: &str = "cannot read page faults";

/// A userfaultfd. All addresses are those of the process that created the descriptor, whoever holds
/// it now.
pub(super) struct Uffd(pub OwnedFd);

fn range(addresses: Range<usize>) -> sys::uffdio_range {
    sys::uffdio_range { start: addresses.start as u64, len: addresses.len() as u64 }
}

impl Uffd {
    /// Opens a userfaultfd, and tells whether faults inside system calls are caught, which takes
    /// privileges.
    pub fn create(reports_changes: bool) -> Result<(Self, bool), KernelError> {
        let (uffd, catches_kernel_faults) = match Self::open(0) {
            Ok(uffd) => (uffd, true),
            Err(_) => {
                (Self::open(sys::UFFD_USER_MODE_ONLY).map_err(diagnosis::of_userfaultfd)?, false)
            }
        };
        // EVENT_REMOVE is left out. It cannot tell MADV_REMOVE from the harmless MADV_DONTNEED, and
        // every request fails while it is pending, so a loop of those calls would starve the node.
        let changes = sys::UFFD_FEATURE_EVENT_UNMAP | sys::UFFD_FEATURE_EVENT_REMAP;
        let features = if reports_changes { changes } else { 0 }
            | sys::UFFD_FEATURE_THREAD_ID
            | sys::UFFD_FEATURE_EXACT_ADDRESS
            | sys::UFFD_FEATURE_MISSING_SHMEM
            | sys::UFFD_FEATURE_MINOR_SHMEM
            | sys::UFFD_FEATURE_PAGEFAULT_FLAG_WP
            | sys::UFFD_FEATURE_WP_HUGETLBFS_SHMEM;
        let mut api =
            sys::uffdio_api { api: sys::UFFD_API.into(), features: features.into(), ioctls: 0 };
        // SAFETY: `uffdio_api` is this request's argument.
        unsafe { uffd.ioctl(request::UFFDIO_API, &mut api) }
            .map_err(diagnosis::of_request("UFFDIO_API", "write-protect shared memory"))?;
        Ok((uffd, catches_kernel_faults))
    }

    fn open(mode: u32) -> nix::Result<Self> {
        let flags = libc::O_CLOEXEC | libc::O_NONBLOCK | mode.cast_signed();
        // SAFETY: the call takes one integer and touches no memory.
        let result = Errno::result(unsafe { libc::syscall(libc::SYS_userfaultfd, flags) })?;
        let descriptor = RawFd::try_from(result).map_err(|_| Errno::EBADF)?;
        // SAFETY: the kernel has just made this descriptor, so nothing else owns it.
        Ok(Self(unsafe { OwnedFd::from_raw_fd(descriptor) }))
    }

    /// # Safety
    /// `T` must be the argument type that the kernel defines for `request`.
    unsafe fn ioctl<T>(&self, request: u32, argument: &mut T) -> nix::Result<()> {
        // SAFETY: by this function's contract, the kernel stays within `argument`.
        Errno::result(unsafe { libc::ioctl(self.0.as_raw_fd(), request as _, &raw mut *argument) })
            .map(drop)
    }

    /// Catches missing, minor and write faults. Without the minor mode, a page that one rank has
    /// would be open to all on its node.
    pub fn register(&self, addresses: Range<usize>) -> nix::Result<()> {
        let mode = sys::UFFDIO_REGISTER_MODE_MISSING
            | sys::UFFDIO_REGISTER_MODE_MINOR
            | sys::UFFDIO_REGISTER_MODE_WP;
        let mut register =
            sys::uffdio_register { range: range(addresses), mode: mode.into(), ioctls: 0 };
        // SAFETY: `uffdio_register` is this request's argument.
        unsafe { self.ioctl(request::UFFDIO_REGISTER, &mut register) }
    }

    pub fn unregister(&self, addresses: Range<usize>) -> nix::Result<()> {
        // SAFETY: `uffdio_range` is this request's argument.
        unsafe { self.ioctl(request::UFFDIO_UNREGISTER, &mut range(addresses)) }
    }

    /// Maps pages that the file already holds, and wakes whoever waits for them. Returns how many
    /// bytes it mapped, which is fewer than asked if it meets a page that is mapped already.
    /// Fails with ENOENT if the addresses are not all in one of the kernel's memory areas.
    pub fn r#continue(&self, addresses: Range<usize>, write_protect: bool) -> nix::Result<usize> {
        let mode = if write_protect { CONTINUE_MODE_WP } else { 0 };
        let mut argument = sys::uffdio_continue { range: range(addresses), mode, mapped: 0 };
        // SAFETY: `uffdio_continue` is this request's argument.
        match unsafe { self.ioctl(request::UFFDIO_CONTINUE, &mut argument) } {
            // When nothing was mapped, the count holds a negative errno.
            Ok(()) | Err(Errno::EAGAIN) => Ok(usize::try_from(argument.mapped).unwrap_or(0)),
            Err(errno) => Err(errno),
        }
    }

    /// Removing the protection also wakes whoever waits for these pages.
    pub fn set_write_protection(&self, addresses: Range<usize>, is_on: bool) -> nix::Result<()> {
        let mode = if is_on { WRITEPROTECT_MODE_WP } else { 0 };
        let mut argument = sys::uffdio_writeprotect { range: range(addresses), mode };
        // SAFETY: `uffdio_writeprotect` is this request's argument.
        unsafe { self.ioctl(request::UFFDIO_WRITEPROTECT, &mut argument) }
    }

    pub fn wake(&self, addresses: Range<usize>) -> nix::Result<()> {
        // SAFETY: `uffdio_range` is this request's argument.
        unsafe { self.ioctl(request::UFFDIO_WAKE, &mut range(addresses)) }
    }

    /// Returns the faults that are waiting, without blocking. Fails if the process has taken a part
    /// of its mapping out of the node's control.
    pub fn read_faults(&self) -> Result<Vec<Fault>> {
        let mut bytes = [0; MESSAGE_BYTES * MESSAGES_PER_READ];
        let length = match nix::unistd::read(&self.0, &mut bytes) {
            Err(Errno::EAGAIN) => 0,
            result => result.context(CANNOT_READ)?,
        };
        let mut faults = Vec::new();
        for message in bytes[..length].chunks_exact(MESSAGE_BYTES) {
            // SAFETY: the chunk is one message long, and every member of a message's unions is
            // integers alone, for which any bytes are valid.
            let (event, fault, thread, unmapped, remapped) = unsafe {
                let sys::uffd_msg { event, arg, .. } =
                    message.as_ptr().cast::<sys::uffd_msg>().read_unaligned();
                (event, arg.pagefault, arg.pagefault.feat.ptid, arg.remove, arg.remap)
            };
            let has = |flag: u32| fault.flags & u64::from(flag) != 0;
            match event.into() {
                sys::UFFD_EVENT_PAGEFAULT => faults.push(Fault {
                    address: fault.address.try_into().context(CANNOT_READ)?,
                    thread,
                    is_write: has(sys::UFFD_PAGEFAULT_FLAG_WRITE),
                    is_protected: has(sys::UFFD_PAGEFAULT_FLAG_WP),
                }),
                sys::UFFD_EVENT_UNMAP => bail!(
                    "the program has unmapped the shared memory from {:#x} to {:#x}, with munmap, mremap or an mmap over it. {KEEP_MAPPING}",
                    unmapped.start,
                    unmapped.end
                ),
                sys::UFFD_EVENT_REMAP => bail!(
                    "the program has remapped the shared memory at {:#x} with mremap. {KEEP_MAPPING}",
                    remapped.from
                ),
                _ => return Err(Errno::EPROTO).context(CANNOT_READ),
            }
        }
        Ok(faults)
    }
}
