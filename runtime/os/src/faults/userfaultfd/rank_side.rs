//! Registers a rank's mapping with a userfaultfd.

use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};

use super::descriptor::Uffd;
use crate::faults::backend::FaultCatcher;
use crate::mapping::Mapping;
use crate::{KernelError, diagnosis};

pub(crate) struct UffdCatcher {
    /// Must outlive every use of the mapping: with no descriptor left, absent pages read as zeros.
    uffd: Uffd,
    catches_kernel_faults: bool,
}

impl UffdCatcher {
    pub fn new(reports_changes: bool) -> Result<Self, KernelError> {
        let (uffd, catches_kernel_faults) = Uffd::create(reports_changes)?;
        Ok(Self { uffd, catches_kernel_faults })
    }
}

impl FaultCatcher for UffdCatcher {
    fn start(&self, mapping: &Mapping) -> Result<(), KernelError> {
        mapping.allow_access(0..mapping.addresses().len()).map_err(KernelError::of("mprotect"))?;
        let feature = "catch minor and write faults on shared memory";
        let diagnose = diagnosis::of_request("UFFDIO_REGISTER", feature);
        self.uffd.register(mapping.addresses()).map_err(diagnose)
    }

    /// Unmapping a registered range would wait until a node has read the report of it.
    fn stop(&self, mapping: &Mapping) {
        let _ = self.uffd.unregister(mapping.addresses());
    }

    fn reset_protection(&self, mapping: &Mapping, offsets: Range<usize>) -> nix::Result<()> {
        mapping.allow_access(offsets)
    }

    fn write_protect(&self, addresses: Range<usize>) -> nix::Result<()> {
        self.uffd.set_write_protection(addresses, true)
    }

    fn probe(&self, page: Range<usize>) -> Result<(), KernelError> {
        let feature = "map a shared page write-protected in one step";
        let diagnose = diagnosis::of_request("UFFDIO_CONTINUE", feature);
        self.uffd.r#continue(page, true).map(drop).map_err(diagnose)
    }

    fn catches_kernel_faults(&self) -> bool {
        self.catches_kernel_faults
    }
}

impl AsFd for UffdCatcher {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.uffd.0.as_fd()
    }
}
