//! Prefetching: queues the pages that a program has said it will use, and proposes them a stripe at
//! a time.

use std::collections::VecDeque;
use std::ops::Range;

use pagemesh_pfs::Pages;

use crate::arrays::ArrayEntry;
use crate::paging::{Cache, headroom};
use crate::{Access, EpochConfig, Rank};

/// Further hints are ignored until some have been served.
const MAX_HINTS: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Hint {
    rank: Rank,
    pages: Range<usize>,
    access: Access,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Hints(VecDeque<Hint>);

impl Hints {
    pub fn add(
        &mut self,
        rank: Rank,
        pages: Range<usize>,
        access: Access,
        array: &ArrayEntry,
        cache: &Cache,
        config: &EpochConfig,
    ) {
        let access = if array.is_writable { access } else { Access::Read };
        // More than this would push out the hint's own beginning before it was used.
        let queued: usize = self.0.iter().map(|hint| hint.pages.len()).sum();
        let allowance = cache.room(config).max(config.budget_pages / 2).saturating_sub(queued);
        let pages = pages.start..pages.end.min(array.pages.end).min(pages.start + allowance);
        if self.0.len() < MAX_HINTS && !pages.is_empty() {
            self.0.push_back(Hint { rank, pages, access });
        }
    }

    pub fn remove_of(&mut self, rank: Rank) {
        self.0.retain(|hint| hint.rank != rank);
    }

    pub fn remove_within(&mut self, pages: &Range<usize>) {
        self.0.retain(|hint| !pages.contains(&hint.pages.start));
    }

    /// Whether there is a hint, and enough room not to ask for just a few pages at a time.
    pub fn is_ready(&self, cache: &Cache, config: &EpochConfig) -> bool {
        let worthwhile = headroom(config).clamp(1, config.striping.stripe_pages());
        !self.0.is_empty() && cache.room_to_guess(config) >= worthwhile
    }

    /// The next stripe of the hinted pages, as far as there is room for it.
    pub fn next(&mut self, cache: &Cache, config: &EpochConfig) -> Option<(Rank, Pages, Access)> {
        if !self.is_ready(cache, config) {
            return None;
        }
        let &mut Hint { rank, ref mut pages, access } = self.0.front_mut()?;
        let affordable = pages.start..pages.end.min(pages.start + cache.room_to_guess(config));
        let next = config.striping.split(affordable).next()?;
        pages.start += next.mask.len();
        self.0.pop_front_if(|hint| hint.pages.is_empty());
        Some((rank, next, access))
    }
}
