//! Prefetching: queues the pages that a program has said it will use, and proposes them a stripe at
//! a time.

use std::collections::VecDeque;
use std::ops::Range;

use pagemesh_pfs::Striping;

use super::Guess;
use crate::arrays::ArrayEntry;
use crate::paging::Cache;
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

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The next stripe of the hinted pages, with at most `limit` of them.
    pub fn next(&mut self, limit: usize, striping: Striping) -> Option<Guess> {
        let &mut Hint { rank, ref mut pages, access } = self.0.front_mut()?;
        let next = striping.split(pages.start..pages.end.min(pages.start + limit)).next()?;
        pages.start += next.mask.len();
        self.0.pop_front_if(|hint| hint.pages.is_empty());
        Some(Guess { rank, pages: next, access })
    }
}
