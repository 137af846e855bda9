//! Evenly spaced pieces of memory: a rank's cyclic share, or what a strided walk touches.

use pagemesh_pfs::PageMask;

use crate::EpochConfig;

/// A stride pattern, in bytes. A page belongs to it if any of its bytes does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct StridePattern {
    offset: usize,
    length: usize,
    period: usize,
}

impl StridePattern {
    /// `length` bytes at `offset` from the start of the shared space, and at every `period` from
    /// there.
    pub fn new(offset: usize, length: usize, period: usize) -> Option<Self> {
        let is_valid = (1..period).contains(&length) && period < usize::MAX / 4;
        is_valid.then(|| Self { offset: offset % period, length, period })
    }

    /// The first of the pattern's pages from `page` on.
    pub(crate) fn next_from(self, page: usize, page_bytes: usize) -> usize {
        let into_period = (page * page_bytes + self.period - self.offset) % self.period;
        if into_period < self.length {
            page
        } else {
            page + (self.period - into_period) / page_bytes
        }
    }

    pub(crate) fn has(self, page: usize, page_bytes: usize) -> bool {
        self.next_from(page, page_bytes) == page
    }

    /// The pattern's pages in one stripe.
    pub(crate) fn within(self, stripe: usize, config: &EpochConfig) -> PageMask {
        let first = config.striping.first_page(stripe);
        let is_member = |position: &usize| self.has(first + position, config.page_bytes);
        (0..config.striping.stripe_pages()).filter(is_member).map(PageMask::single).collect()
    }
}
