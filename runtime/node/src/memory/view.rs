//! What the node knows of one process's page table.

use std::collections::{HashMap, VecDeque};

use pagemesh_os::{PageTable, UnmapList};
use pagemesh_pfs::{PageMask, Pages};
use pagemesh_protocol::Access;

use super::BankFile;

/// What is known of one stripe.
#[derive(Clone, Copy, Default)]
pub(super) struct MappedPages {
    /// Only a hint: the kernel drops entries when it swaps a page out, and on MADV_DONTNEED.
    pub present: PageMask,
    /// Never misses a page that the process can read.
    pub maybe_readable: PageMask,
    /// Never misses a page that the process can write.
    pub maybe_writable: PageMask,
    /// Posted to the rank's unmap list, and not mapped again since.
    pub unmapping: PageMask,
    /// All of `unmapping` is unmapped once the rank has dealt with this many runs of its list.
    posted_runs: u64,
}

pub(super) struct ProcessView {
    pub page_table: Box<dyn PageTable>,
    pub stripes: HashMap<usize, MappedPages>,
    /// A child gets only the stripes in which it waits for a page, so that idle ones cost nothing.
    pub awaited: Vec<(Pages, Access)>,
    /// A forked child has none, and nor has a rank with an older library.
    pub unmap_list: Option<UnmapList>,
    /// The stripes in the list, each with the number of runs that had been posted with it.
    posted: VecDeque<(u64, usize)>,
}

impl ProcessView {
    pub fn new(page_table: Box<dyn PageTable>) -> Self {
        let (stripes, awaited, unmap_list, posted) = Default::default();
        Self { page_table, stripes, awaited, unmap_list, posted }
    }

    /// Returns whether the forked child waits in this stripe. Forgets the waits that mapping
    /// `pages` will end.
    pub fn take_awaited(&mut self, pages: Pages, access: Access) -> bool {
        let is_waiting = self.awaited.iter().any(|(page, _)| page.stripe == pages.stripe);
        self.awaited.retain(|&(page, wanted)| !page.intersects(pages) || wanted > access);
        is_waiting
    }

    /// Records that the page table no longer has these pages.
    pub fn on_unmapped(&mut self, pages: Pages) {
        let Some(mapped) = self.stripes.get_mut(&pages.stripe) else { return };
        mapped.present -= pages.mask;
        mapped.maybe_readable -= pages.mask;
        mapped.maybe_writable -= pages.mask;
        mapped.unmapping -= pages.mask;
        if mapped.maybe_readable.is_empty() {
            self.stripes.remove(&pages.stripe);
        }
    }

    /// Asks the rank to unmap those of `pages` that it may have, unless its list is full.
    pub fn unmap_soon(&mut self, pages: Pages, frames: &BankFile) {
        if let (Some(list), Some(mapped)) = (&self.unmap_list, self.stripes.get_mut(&pages.stripe))
            && mapped.maybe_readable.intersects(pages.mask)
            && let Some(posted_runs) = list.post(frames.offsets(pages))
        {
            mapped.unmapping |= pages.mask;
            mapped.posted_runs = posted_runs;
            self.posted.push_back((posted_runs, pages.stripe));
        }
    }

    /// Takes note of what the rank has unmapped.
    pub fn read_unmap_list(&mut self) {
        let done = self.unmap_list.as_ref().map_or(0, UnmapList::unmapped);
        while let Some((_, stripe)) = self.posted.pop_front_if(|(runs, _)| *runs <= done) {
            if let Some(mapped) = self.stripes.get(&stripe).filter(|it| it.posted_runs <= done) {
                self.on_unmapped(Pages { stripe, mask: mapped.unmapping });
            }
        }
    }
}
