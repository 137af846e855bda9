//! What the node knows of one process's page table.

use std::collections::{HashMap, VecDeque};

use pagemesh_os::{PageTable, Revocation, RevocationList};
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
    /// Posted to the rank's revocation list, and not mapped again since.
    pub unmapping: PageMask,
    pub protecting: PageMask,
    /// Those two have taken effect once the rank has dealt with this many runs of its list.
    posted_runs: u64,
}

pub(super) struct ProcessView {
    pub page_table: Box<dyn PageTable>,
    pub stripes: HashMap<usize, MappedPages>,
    /// A child gets only the stripes in which it waits for a page, so that idle ones cost nothing.
    pub awaited: Vec<(Pages, Access)>,
    /// A forked child has none, and nor has a rank with an older library.
    pub revocation_list: Option<RevocationList>,
    /// The stripes in the list, each with the number of runs that had been posted with it.
    posted: VecDeque<(u64, usize)>,
}

impl ProcessView {
    pub fn new(page_table: Box<dyn PageTable>) -> Self {
        let (stripes, awaited, revocation_list, posted) = Default::default();
        Self { page_table, stripes, awaited, revocation_list, posted }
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

    /// Asks the rank to give up this access to `pages`, unless it has none or its list is full.
    pub fn revoke_soon(&mut self, pages: Pages, access: Access, frames: &BankFile) {
        let Some(mapped) = self.stripes.get_mut(&pages.stripe) else { return };
        let (kind, allowed, posted) = match access {
            Access::Read => (Revocation::Unmap, mapped.maybe_readable, &mut mapped.unmapping),
            Access::Write => {
                (Revocation::WriteProtect, mapped.maybe_writable, &mut mapped.protecting)
            }
        };
        if let Some(list) = self.revocation_list.as_ref().filter(|_| allowed.intersects(pages.mask))
            && let Some(posted_runs) = list.post(kind, frames.offsets(pages))
        {
            *posted |= pages.mask;
            mapped.posted_runs = posted_runs;
            self.posted.push_back((posted_runs, pages.stripe));
        }
    }

    /// Takes note of the access that the rank has given up.
    pub fn read_revocation_list(&mut self) {
        let done = self.revocation_list.as_ref().map_or(0, RevocationList::done);
        while let Some((_, stripe)) = self.posted.pop_front_if(|(runs, _)| *runs <= done) {
            if let Some(mapped) = self.stripes.get_mut(&stripe).filter(|it| it.posted_runs <= done)
            {
                mapped.maybe_writable -= std::mem::take(&mut mapped.protecting);
                let unmapped = Pages { stripe, mask: mapped.unmapping };
                self.on_unmapped(unmapped);
            }
        }
    }
}
