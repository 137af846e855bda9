//! Notices faults that fall all over a region, and proposes the region in growing batches.
//!
//! A fault costs about as much as some tens of pages in a batch. So faults that lie within 64 pages
//! of each other form a *region*, and once a region has had a few, each further one that continues no
//! stream fetches the pages around it, twice as many as the one before.
//!
//! A region is forgotten when the node loses a page of it, to another node or to an eviction: what is
//! contended, or too large for memory, is better fetched page by page. And two nodes that write all
//! over one array would take whole batches from each other. So once the node has lost a page of a
//! region that it writes, it takes batches of that array only in its [turn](super::turns).

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::{Access, EpochConfig};

/// Fewer faults than this may be a stencil's halo and its corners.
const MIN_FAULTS: usize = 8;
/// How far from a region a fault may be to join it, and the size of the first batch.
const REACH_PAGES: usize = 64;
/// A node has no more pages on order anyway.
const MAX_BATCH_PAGES: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Region {
    /// From its lowest fault or batch to its highest.
    pages: Range<usize>,
    array_start: usize,
    faults: usize,
    /// The size of the last batch, or zero.
    batch_pages: usize,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Scatter {
    /// By their faults' access, and their first page. Those of one access do not overlap.
    regions: BTreeMap<(Access, usize), Region>,
    /// The first pages of the arrays that another node writes too.
    contended: BTreeSet<usize>,
}

/// What the faults so far must show for a fault to bring a batch.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Batching {
    /// The fault continues a stream, which read-ahead serves better.
    Never,
    IfDense,
    /// The node has its turn on the array.
    Always,
}

impl Scatter {
    /// Counts a fault, and returns the pages to fetch with it if they are to be a batch.
    pub fn on_fault(
        &mut self,
        page: usize,
        access: Access,
        array: Range<usize>,
        batching: Batching,
        config: &EpochConfig,
    ) -> Option<Range<usize>> {
        let mut region =
            Region { pages: page..page + 1, array_start: array.start, faults: 1, batch_pages: 0 };
        let nearby =
            page.saturating_sub(REACH_PAGES).max(array.start)..array.end.min(page + REACH_PAGES);
        self.absorb(&mut region, access, nearby);
        let is_contended = access == Access::Write && self.contended.contains(&array.start);
        let longest = match batching {
            Batching::IfDense if region.faults >= MIN_FAULTS && !is_contended => {
                region.pages.len().next_power_of_two().clamp(REACH_PAGES, MAX_BATCH_PAGES)
            }
            Batching::Always => MAX_BATCH_PAGES,
            Batching::IfDense | Batching::Never => 0,
        };
        // In a small memory, a longer batch would push out the pages that are in use.
        let length = (2 * region.batch_pages).max(REACH_PAGES).min(longest);
        let batch = (1..=config.budget_pages / 4).contains(&length).then(|| {
            let start = page - page % length;
            start.max(array.start)..array.end.min(start + length)
        });
        if let Some(batch) = batch.clone() {
            region.batch_pages = length;
            region.pages = region.pages.start.min(batch.start)..region.pages.end.max(batch.end);
            self.absorb(&mut region, access, batch);
        }
        self.regions.insert((access, region.pages.start), region);
        batch
    }

    /// Merges the regions that have some of `pages` into `region`.
    fn absorb(&mut self, region: &mut Region, access: Access, pages: Range<usize>) {
        while let Some(other) = self.take_overlapping(access, &pages) {
            region.pages =
                region.pages.start.min(other.pages.start)..region.pages.end.max(other.pages.end);
            region.faults += other.faults;
            region.batch_pages = region.batch_pages.max(other.batch_pages);
        }
    }

    fn take_overlapping(&mut self, access: Access, pages: &Range<usize>) -> Option<Region> {
        let (&key, region) = self.regions.range((access, 0)..(access, pages.end)).next_back()?;
        (region.pages.end > pages.start).then(|| self.regions.remove(&key))?
    }

    /// The node has lost some of `pages`, or only the right to write them if it has `kept` that to read.
    pub fn on_lost(&mut self, pages: Range<usize>, kept: Option<Access>) {
        while let Some(region) = self.take_overlapping(Access::Write, &pages) {
            self.contended.extend(kept.is_none().then_some(region.array_start));
        }
        while kept.is_none() && self.take_overlapping(Access::Read, &pages).is_some() {}
    }

    pub fn on_new_phase(&mut self) {
        *self = Self::default();
    }
}
