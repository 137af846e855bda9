//! The frames whose pages move at every barrier. The node copies these through a mapping of its own.
//!
//! Other frames are left out of that mapping, since entering a page in the node's page table costs
//! more than one copy saves.

use std::collections::BTreeMap;
use std::ops::Range;

use pagemesh_os::FrameAccess;
use pagemesh_pfs::{PageMask, Pages, Payload};

use super::BankFile;

#[derive(Default)]
pub(super) struct RecurringFrames {
    /// Made at the first use. Without it, all frames are copied by system calls.
    access: Option<FrameAccess>,
    /// By stripe. None of these frames has been freed since it was added.
    stripes: BTreeMap<usize, PageMask>,
}

impl RecurringFrames {
    pub fn add(&mut self, frames: &BankFile, pages: Pages) {
        if self.access.is_none() {
            self.access = FrameAccess::new(&frames.file).ok();
        }
        *self.stripes.entry(pages.stripe).or_default() |= pages.mask;
    }

    pub fn remove(&mut self, pages: Pages) {
        self.stripes.entry(pages.stripe).and_modify(|mask| *mask -= pages.mask);
    }

    pub fn forget(&mut self, stripes: &Range<usize>) {
        self.stripes.extract_if(stripes.clone(), |_, _| true).for_each(drop);
    }

    fn among(&self, pages: Pages) -> PageMask {
        self.stripes.get(&pages.stripe).map_or(PageMask::EMPTY, |&mask| mask & pages.mask)
    }

    /// Does what [`BankFile::read`] does, and returns true, if all of `part` is recurring and in memory.
    pub fn read(&self, frames: &BankFile, part: Pages, whole: PageMask, buffer: &mut [u8]) -> bool {
        let Some(access) = self.access.as_ref().filter(|_| self.among(part) == part.mask) else {
            return false;
        };
        let first = part.mask.first().unwrap_or(0);
        let span = frames.offsets(part.with(PageMask::span(first..part.mask.end()))).next();
        let resident = access.resident_pages(span.unwrap_or_default());
        if part.mask.positions().any(|position| resident >> (position - first) & 1 == 0) {
            return false;
        }
        for (offset, place) in frames.runs_within(part, whole) {
            access.read(offset, &mut buffer[place]);
        }
        true
    }

    /// Stores those pages of `part` that are recurring and not blank, and returns them.
    pub fn store(&self, frames: &BankFile, part: Pages, payload: Payload<&[u8]>) -> PageMask {
        let Some(access) = &self.access else { return PageMask::EMPTY };
        let stored = self.among(part) - payload.blank;
        for (offset, place) in frames.runs_within(part.with(stored), payload.filled()) {
            access.write(offset, &payload.bytes[place]);
        }
        stored
    }
}
