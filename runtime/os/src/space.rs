//! The job's address space, as one rank maps it: the node's memory, with its faults caught.

use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;

use nix::errno::Errno;

use crate::faults::{self, FaultCatcher};
use crate::mapping::Mapping;
use crate::{KernelError, create_memory, page_bytes};

pub struct SharedSpace {
    /// Declared first, so that it is unmapped before the catcher goes.
    mapping: Mapping,
    catcher: Box<dyn FaultCatcher>,
}

impl SharedSpace {
    /// With `reports_changes`, a thread that unmaps or remaps part of the space waits until the node
    /// has heard of it.
    pub fn new(
        memory: BorrowedFd,
        addresses: Range<usize>,
        reports_changes: bool,
    ) -> Result<Self, KernelError> {
        let catcher = faults::new_catcher(reports_changes)?;
        let mapping = Mapping::new(memory, addresses)?;
        catcher.start(&mapping)?;
        Ok(Self { mapping, catcher })
    }

    pub fn mapping(&self) -> &Mapping {
        &self.mapping
    }

    /// Undoes any `mprotect` that the program has made on these bytes of the space.
    pub fn allow_access(&self, offsets: Range<usize>) -> nix::Result<()> {
        self.catcher.reset_protection(&self.mapping, offsets)
    }

    /// Makes the next write to these bytes of the space fault.
    pub(crate) fn write_protect(&self, offsets: Range<usize>) -> nix::Result<()> {
        let start = self.mapping.addresses().start;
        self.catcher.write_protect(start + offsets.start..start + offsets.end)
    }

    /// The descriptor that the node needs for [`open_page_table`](crate::open_page_table).
    pub fn fault_channel(&self) -> BorrowedFd<'_> {
        self.catcher.as_fd()
    }
}

impl Drop for SharedSpace {
    fn drop(&mut self) {
        self.catcher.stop(&self.mapping);
    }
}

/// Tries all that a job needs of the kernel. Returns whether system calls may be given shared
/// memory directly.
pub fn probe(address: usize, bytes: usize) -> Result<bool, KernelError> {
    let memory = create_memory(bytes)?;
    let space = SharedSpace::new(memory.as_fd(), address..address + bytes, false)?;
    let errno = |error: std::io::Error| Errno::from_raw(error.raw_os_error().unwrap_or(0));
    memory.write_all_at(&[1], 0).map_err(errno).map_err(KernelError::of("pwrite"))?;
    space.catcher.probe(address..address + page_bytes())?;
    Ok(space.catcher.catches_kernel_faults())
}
