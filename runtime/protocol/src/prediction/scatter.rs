//! Notices faults that fall all over a region, and proposes the region in growing batches.
//!
//! A fault costs about as much as some tens of pages in a batch. So faults that lie within 32 pages
//! of each other form a *region*, and once a region has had a few, each further one that continues no
//! stream fetches the pages around it, twice as many as the one before.
//!
//! A region is forgotten when the node loses a page of it, to another node or to an eviction: what is
//! contended, or too large for memory, is better fetched page by page. And two nodes that write all
//! over one array would take whole batches from each other. So while another node writes to an
//! array, this one takes no batch of it for writing. The two may take [turns](super::turns) instead.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::{Access, EpochConfig};

/// Fewer faults than this may be a stencil's halo and its corners.
const MIN_FAULTS: usize = 8;
/// How far from a region a fault may be to join it.
const REACH_PAGES: usize = 32;
const MIN_BATCH_PAGES: usize = 64;
/// A node has no more pages on order anyway.
const MAX_BATCH_PAGES: usize = 1024;
const PHASES_AFTER_MISTAKE: u64 = 256;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Region {
    /// From its lowest fault or batch to its highest.
    pages: Range<usize>,
    faults: usize,
    /// The size of the last batch, or zero.
    batch_pages: usize,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Scatter {
    /// By their faults' access, and their first page. Those of one access do not overlap.
    regions: BTreeMap<(Access, usize), Region>,
    /// By their first pages, the arrays in which this node has taken a batch for writing in this phase.
    batched: BTreeSet<usize>,
    /// Likewise those that another node writes too, each with the last phase for which that is assumed.
    contended: BTreeMap<usize, u64>,
}

impl Scatter {
    /// Counts a fault, and returns the pages to fetch with it if they are to be a batch. Only a
    /// fault that `is_lone`, and so continues no stream, brings one.
    pub fn on_fault(
        &mut self,
        page: usize,
        access: Access,
        array: Range<usize>,
        is_lone: bool,
        phase: u64,
        config: &EpochConfig,
    ) -> Option<Range<usize>> {
        let mut region = Region { pages: page..page + 1, faults: 1, batch_pages: 0 };
        let nearby =
            page.saturating_sub(REACH_PAGES).max(array.start)..array.end.min(page + REACH_PAGES);
        self.absorb(&mut region, access, nearby);
        let is_contended =
            access == Access::Write && self.contended.get(&array.start) >= Some(&phase);
        let length = (2 * region.batch_pages).min(region.pages.len().next_power_of_two());
        let length = length.clamp(MIN_BATCH_PAGES, MAX_BATCH_PAGES);
        // In a small memory, a batch would push out the pages that are in use.
        let is_wanted = is_lone
            && region.faults >= MIN_FAULTS
            && !is_contended
            && length <= config.budget_pages / 4;
        let batch = is_wanted.then(|| {
            let start = page - page % length;
            start.max(array.start)..array.end.min(start + length)
        });
        if let Some(batch) = batch.clone() {
            self.batched.extend((access == Access::Write).then_some(array.start));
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
        while self.take_overlapping(Access::Write, &pages).is_some() {}
        while kept.is_none() && self.take_overlapping(Access::Read, &pages).is_some() {}
    }

    /// Another node writes to the array in this phase. If this one has taken a batch, that was a
    /// mistake which it must not repeat as soon as it is the first to start.
    pub fn on_written_elsewhere(&mut self, array_start: usize, phase: u64) {
        let phases = if self.batched.contains(&array_start) { PHASES_AFTER_MISTAKE } else { 0 };
        let until = self.contended.entry(array_start).or_default();
        *until = (phase + phases).max(*until);
    }

    pub fn on_new_phase(&mut self) {
        (self.regions, self.batched) = Default::default();
    }

    pub fn forget(&mut self, pages: &Range<usize>) {
        self.contended.retain(|first_page, _| !pages.contains(first_page));
    }
}
