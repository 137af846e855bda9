//! The two halves of a fault back end: the kernel's part in catching and serving page faults.
//!
//! A rank maps its node's memory, and a [`FaultCatcher`] stops each access that the node has not
//! allowed. The rank sends the catcher's descriptor to the node, which uses it as a [`PageTable`].
//! Whether the kernel or a thread of the rank then changes the protections is up to the back end.

use std::ops::Range;
use std::os::fd::AsFd;

use anyhow::Result;

use crate::KernelError;
use crate::mapping::Mapping;

#[derive(Clone, Copy, Debug)]
pub struct Fault {
    /// The address of the very byte. A library before version 3 of the messages gives the page's.
    pub address: usize,
    pub thread: u32,
    pub is_write: bool,
    /// The page is mapped, but read-only.
    pub is_protected: bool,
}

/// The rank's half of a back end. Its descriptor is what the rank sends to its node.
pub(crate) trait FaultCatcher: AsFd + Send + Sync {
    /// Starts to catch faults on a new mapping, which is still inaccessible.
    fn start(&self, mapping: &Mapping) -> Result<(), KernelError>;
    /// Called before the mapping is unmapped.
    fn stop(&self, mapping: &Mapping);
    /// Undoes any `mprotect` that the program has made on these bytes of the mapping.
    fn reset_protection(&self, mapping: &Mapping, offsets: Range<usize>) -> nix::Result<()>;
    /// Does what [`PageTable::write_protect`] does, from within the rank.
    fn write_protect(&self, addresses: Range<usize>) -> nix::Result<()>;
    /// Tries, on one page that has contents, what a node will need of the kernel.
    fn probe(&self, page: Range<usize>) -> Result<(), KernelError>;
    /// Whether a fault inside a system call is caught too. If not, the call fails.
    fn catches_kernel_faults(&self) -> bool;
}

/// Ranges of whole pages, by their addresses in the rank. They come in one call so that a back end
/// that waits for the rank's acknowledgement need wait only once.
pub type AddressRuns<'a> = &'a mut dyn Iterator<Item = Range<usize>>;

/// The node's half of a back end: the page table of one rank, or of one of its forked children.
///
/// Its descriptor can be read while faults are waiting. A change has taken effect in all of the
/// process's threads when its method returns. A change to a process that has died succeeds.
pub trait PageTable: AsFd {
    /// Returns the faults that are waiting. Fails if the program has unmapped or remapped pages.
    fn read_faults(&mut self) -> Result<Vec<Fault>>;
    /// Gives access to pages that the node holds, and wakes the threads that wait for them.
    fn install(&mut self, runs: AddressRuns, is_writable: bool) -> Result<()>;
    fn write_protect(&mut self, runs: AddressRuns) -> Result<()>;
    /// Also wakes the threads that wait to write.
    fn remove_write_protection(&mut self, runs: AddressRuns) -> Result<()>;
    /// Called before the node frees these pages. Once it has, an access to one must fault.
    fn revoke(&mut self, runs: AddressRuns) -> Result<()>;
    /// Whether the process has ended or run another program. No array may have `unused_page`.
    fn is_gone(&mut self, unused_page: Range<usize>) -> bool;
}
