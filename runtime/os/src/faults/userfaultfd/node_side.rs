//! One process's page table, as the node changes it through that process's userfaultfd.
//!
//! The program can split its mapping into many of the kernel's memory areas, with `madvise`,
//! `mprotect`, `mlock` or `mbind`, and the node is not told. A request that spans two areas fails,
//! and is then made again in parts. An unsplit mapping takes one request for each range.

use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use anyhow::{Context, Result, bail};
use nix::errno::Errno;

use super::descriptor::{KEEP_MAPPING, Uffd};
use crate::faults::backend::{AddressRuns, Fault, PageTable};
use crate::memory_file::REMOVED;

pub(crate) struct UffdPageTable {
    uffd: Uffd,
    page_bytes: usize,
}

impl PageTable for UffdPageTable {
    fn read_faults(&mut self) -> Result<Vec<Fault>> {
        self.uffd.read_faults()
    }

    fn install(&mut self, runs: AddressRuns, is_writable: bool) -> Result<()> {
        let install = |part: Range<usize>| {
            let first_page = part.start..part.start + self.page_bytes;
            match self.uffd.r#continue(part, !is_writable) {
                // The page is mapped already: its fault had been served by the time it was read.
                Err(Errno::EEXIST) if is_writable => {
                    self.uffd.set_write_protection(first_page, false).map(|()| self.page_bytes)
                }
                Err(Errno::EEXIST) => self.uffd.wake(first_page).map(|()| self.page_bytes),
                result => result,
            }
        };
        for run in runs {
            self.in_parts(run, install)?;
        }
        Ok(())
    }

    fn write_protect(&mut self, runs: AddressRuns) -> Result<()> {
        self.set_write_protection(runs, true)
    }

    fn remove_write_protection(&mut self, runs: AddressRuns) -> Result<()> {
        self.set_write_protection(runs, false)
    }

    /// Freeing the pages is enough: a hole leaves every page table, and an access to one is caught.
    fn revoke(&mut self, _: AddressRuns) -> Result<()> {
        Ok(())
    }

    fn is_gone(&mut self, unused_page: Range<usize>) -> bool {
        self.uffd.set_write_protection(unused_page, false) == Err(Errno::ESRCH)
    }
}

impl UffdPageTable {
    pub fn new(descriptor: OwnedFd) -> Self {
        Self { uffd: Uffd(descriptor), page_bytes: crate::page_bytes() }
    }

    fn set_write_protection(&self, runs: AddressRuns, is_on: bool) -> Result<()> {
        for run in runs {
            self.in_parts(run, |part| {
                self.uffd.set_write_protection(part.clone(), is_on).map(|()| part.len())
            })?;
        }
        Ok(())
    }

    /// Repeats `request`, which returns how many bytes it has dealt with, until all are done.
    fn in_parts(
        &self,
        Range { mut start, end }: Range<usize>,
        request: impl Fn(Range<usize>) -> nix::Result<usize>,
    ) -> Result<()> {
        let mut limit = end - start;
        while start < end {
            let bytes = limit.min(end - start);
            match request(start..start + bytes) {
                Ok(0) | Err(Errno::EAGAIN) => self.look_for_mapping_change()?,
                Ok(done) => (start, limit) = (start + done, 2 * bytes),
                // A process can die at any moment, and then has no page table to change.
                Err(Errno::ESRCH) => break,
                Err(Errno::ENOENT) if bytes > self.page_bytes => {
                    limit = (bytes / 2).next_multiple_of(self.page_bytes);
                }
                Err(Errno::ENOENT) => bail!(
                    "the program has unmapped or replaced the shared memory at {start:#x}. {KEEP_MAPPING}"
                ),
                Err(Errno::EFAULT) => bail!(REMOVED),
                Err(errno @ Errno::ENOMEM) => {
                    return Err(errno)
                        .context("the machine has no memory left for page tables. Lower --memory");
                }
                Err(errno) => bail!("the kernel refuses to change the page at {start:#x}: {errno}"),
            }
        }
        Ok(())
    }

    /// The kernel refuses every request while a change to the mapping waits to be read. Faults come
    /// before it in the queue; their threads are woken, so they fault again and are not forgotten.
    fn look_for_mapping_change(&self) -> Result<()> {
        for fault in self.uffd.read_faults()? {
            let page = fault.address - fault.address % self.page_bytes;
            self.uffd.wake(page..page + self.page_bytes).context("cannot wake a thread")?;
        }
        std::thread::yield_now();
        Ok(())
    }
}

impl AsFd for UffdPageTable {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.uffd.0.as_fd()
    }
}
