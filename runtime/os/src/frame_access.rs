//! The node's own mapping of its frames. Once a page is in the node's page table, copying through
//! the mapping takes a third of the time of `pread` or `pwrite`.

#![allow(unsafe_code)]

use std::fs::File;
use std::ops::Range;

use memmap2::{Advice, MmapOptions, MmapRaw};

pub struct FrameAccess(MmapRaw);

impl FrameAccess {
    pub fn new(frames: &File) -> std::io::Result<Self> {
        let mapping = MmapOptions::new().no_reserve_swap().map_raw(frames)?;
        // A core dump would fill every hole of the job's address space.
        mapping.advise(Advice::DontDump)?;
        Ok(Self(mapping))
    }

    fn start_of(&self, offset: usize, bytes: usize) -> *mut u8 {
        assert!(offset.checked_add(bytes).is_some_and(|end| end <= self.0.len()));
        self.0.as_mut_ptr().wrapping_add(offset)
    }

    /// A bit for each of up to 64 whole pages that is in memory. Reading a hole would fill it with
    /// zeros, and so hide that the program has destroyed the page.
    pub fn resident_pages(&self, offsets: Range<usize>) -> u64 {
        crate::mapping::resident_pages(self.start_of(offsets.start, offsets.len()), offsets.len())
    }

    pub fn read(&self, offset: usize, buffer: &mut [u8]) {
        let start = self.start_of(offset, buffer.len());
        // SAFETY: the range is inside the mapping, of which no reference exists, so it cannot overlap
        // the buffer. Another process that writes to it meanwhile changes only which bytes are read.
        unsafe { start.copy_to_nonoverlapping(buffer.as_mut_ptr(), buffer.len()) }
    }

    pub fn write(&self, offset: usize, bytes: &[u8]) {
        let start = self.start_of(offset, bytes.len());
        // SAFETY: as for `read`.
        unsafe { start.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) }
    }
}
