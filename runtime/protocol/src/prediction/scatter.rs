//! Notices faults that fall all over a region, and proposes the region in growing batches.
//!
//! Only *lone* faults count, which continue no stream. A fault costs about as much as some tens of
//! pages in a batch. So once there has been one for every 64 pages between the lowest and the
//! highest, each further one fetches the stripes around it, twice as many as the one before.
//!
//! The count starts again when the node loses a page of the array, to a writer or to an eviction:
//! a region that is contended, or too large for memory, is better fetched page by page.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::{Access, EpochConfig};

/// Fewer faults than this may be a stencil's halos and corners.
const MIN_FAULTS: usize = 8;
const PAGES_PER_FAULT: usize = 64;
/// A node has no more pages on order anyway.
const MAX_BATCH_PAGES: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Region {
    array_end: usize,
    /// From the lowest fault to the highest.
    span: Range<usize>,
    faults: usize,
    /// The size of the last batch, or zero.
    batch_pages: usize,
}

/// By the array's first page, and the faults' access.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Scatter(BTreeMap<(usize, Access), Region>);

impl Scatter {
    /// Counts a lone fault, and returns the batch to fetch with it, if any.
    pub fn on_fault(
        &mut self,
        page: usize,
        array: &Range<usize>,
        access: Access,
        config: &EpochConfig,
    ) -> Option<Range<usize>> {
        let new = Region { array_end: array.end, span: page..page, faults: 0, batch_pages: 0 };
        let Region { span, faults, batch_pages, .. } =
            self.0.entry((array.start, access)).or_insert(new);
        (*span, *faults) = (span.start.min(page)..span.end.max(page + 1), *faults + 1);
        let is_dense = *batch_pages > 0 || *faults >= MIN_FAULTS + span.len() / PAGES_PER_FAULT;
        if !is_dense || span.len() > config.budget_pages / 2 {
            return None;
        }
        let longest = MAX_BATCH_PAGES.min(span.len().next_power_of_two());
        *batch_pages = (2 * *batch_pages).max(PAGES_PER_FAULT).min(longest);
        let start = page - page % *batch_pages;
        Some(start.max(array.start)..array.end.min(start + *batch_pages))
    }

    /// Forgets the faults that would no longer be served in the array around `page`: all of them,
    /// or only the writes if the node has `kept` read access.
    pub fn on_lost(&mut self, page: usize, kept: Option<Access>) {
        self.0.retain(|&(start, access), region| {
            !(start..region.array_end).contains(&page) || Some(access) == kept
        });
    }

    pub fn on_new_phase(&mut self) {
        self.0.clear();
    }
}
