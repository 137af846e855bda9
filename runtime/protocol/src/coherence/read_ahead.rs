//! Guesses which pages a rank will want next, and learns which ones to leave to its neighbours.
//!
//! Faults that follow each other through memory form a stream. Its window is as long as the
//! stream so far, so it never overshoots by more than it has used. Three things hold it back:
//!
//! - The manager stops where the pages' owner changes.
//! - A page read ahead, never reached by the stream and then invalidated is not read ahead again.
//!   A stream that does fault on such a page starts afresh, and so finds its true end.
//! - A page taken for writing on a guess, and taken back before the next collective call, is not
//!   guessed again until a thread has faulted on it.
//!
//! A long stream leaves the page halfway along its window unmapped. The cheap fault on it asks for
//! the next window while the rank still has half of this one to work on.
//!
//! A stream through pages that this node has evicted, or that a checkpoint has protected, asks for
//! those alone and steps over the others. So a cyclic share comes back in runs.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use pagemesh_pfs::{NodeId, PageMask, Pages, Striping};

use super::cache::Cache;
use crate::message::{Lenders, Transfer};
use crate::{Access, Rank, Setting};

/// Long enough to hide a round trip, short enough to stay in the processor's cache.
const MAX_WINDOW_PAGES: usize = 1024;
/// A shorter window is used up before the extra fault has paid for itself.
const MIN_TRIPWIRE_WINDOW_PAGES: usize = 64;
/// Enough for several threads that each walk a few arrays.
const MAX_STREAMS: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Stream {
    rank: Rank,
    access: Access,
    start: usize,
    last_fault: usize,
    end: usize,
    lenders: Lenders,
    is_probing: bool,
}

/// How far to fetch after a fault, and from whom.
pub(super) struct Window {
    pub end: usize,
    pub lenders: Lenders,
    access: Access,
    is_probing: bool,
    is_refetch: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Lessons {
    unreached: PageMask,
    avoid_reading: PageMask,
    /// Counts only during `phase`.
    taken_for_writing: PageMask,
    phase: u64,
    avoid_writing: PageMask,
    /// Evicted at some time, and not invalidated since.
    evicted: PageMask,
    /// Those of them that were dirty.
    evicted_dirty: PageMask,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct ReadAhead {
    /// The most recently used first.
    streams: VecDeque<Stream>,
    lessons: BTreeMap<usize, Lessons>,
    phase: u64,
}

impl ReadAhead {
    pub fn on_fault(
        &mut self,
        rank: Rank,
        page: usize,
        access: Access,
        cache: &Cache,
        config: &Setting,
    ) -> Window {
        let striping = config.striping;
        let faulted = striping.locate(page);
        let is_refetch = self.evicted(faulted.stripe, access).intersects(faulted.mask);
        let would_fault = |pages: Pages| {
            let absent = pages.mask - cache.get(pages.stripe).allowing(access);
            if is_refetch {
                absent.intersects(self.evicted(pages.stripe, access))
            } else {
                !absent.is_empty()
            }
        };
        // Would a thread that went on from the stream's last fault have faulted next at this page?
        let continued = self.streams.iter().position(|stream| {
            (stream.rank, stream.access) == (rank, access)
                && (stream.last_fault..=stream.end + MAX_WINDOW_PAGES).contains(&page)
                && !striping.split(stream.end..page).any(would_fault)
        });
        let mut stream = continued.and_then(|index| self.streams.remove(index)).unwrap_or(Stream {
            rank,
            access,
            start: page,
            last_fault: page,
            end: page,
            lenders: Lenders::Only(None),
            is_probing: false,
        });

        if let Some(lessons) = self.lessons.get_mut(&faulted.stripe) {
            match access {
                Access::Read
                    if !stream.is_probing && lessons.avoid_reading.intersects(faulted.mask) =>
                {
                    stream.is_probing = true;
                    stream.start = page;
                }
                Access::Read => {}
                Access::Write => lessons.avoid_writing -= faulted.mask,
            }
        }
        for reached in striping.split(stream.last_fault..page + 1) {
            if let Some(lessons) = self.lessons.get_mut(&reached.stripe) {
                lessons.unreached -= reached.mask;
                lessons.avoid_reading -= reached.mask;
            }
        }

        stream.last_fault = page;
        // In a small memory, longer windows would push out each other and their own beginnings.
        let streams_in_turn = continued.unwrap_or(0) + 1;
        let longest = (config.budget_pages / 4 / streams_in_turn.max(2)).clamp(1, MAX_WINDOW_PAGES);
        stream.end = page + (page - stream.start + 1).min(longest);
        let window = Window {
            end: stream.end,
            lenders: stream.lenders,
            access,
            is_probing: stream.is_probing,
            is_refetch,
        };
        self.streams.truncate(MAX_STREAMS - 1);
        self.streams.push_front(stream);
        window
    }

    fn evicted(&self, stripe: usize, access: Access) -> PageMask {
        let of = |lessons: &Lessons| {
            if access == Access::Read { lessons.evicted } else { lessons.evicted_dirty }
        };
        self.lessons.get(&stripe).map_or(PageMask::EMPTY, of)
    }

    /// Those of `pages` that the window's stream would touch.
    pub fn on_path(&self, pages: Pages, window: &Window) -> PageMask {
        if window.is_refetch {
            pages.mask & self.evicted(pages.stripe, window.access)
        } else {
            pages.mask
        }
    }

    /// The pages of the stripe that are to stay unmapped for the rank.
    pub fn tripwires(&self, rank: Rank, stripe: usize, striping: Striping) -> PageMask {
        let pages =
            self.streams.iter().filter(|stream| stream.rank == rank).filter_map(Stream::tripwire);
        pages
            .map(|page| striping.locate(page))
            .filter(|page| page.stripe == stripe)
            .map(|page| page.mask)
            .collect()
    }

    /// The access of the stream whose tripwire this page is, if it is one.
    pub fn tripped(&self, rank: Rank, page: usize) -> Option<Access> {
        self.streams
            .iter()
            .find(|stream| stream.rank == rank && stream.tripwire() == Some(page))
            .map(|stream| stream.access)
    }

    pub fn on_evicted(&mut self, pages: Pages, dirty: PageMask) {
        let lessons = self.lessons.entry(pages.stripe).or_default();
        lessons.evicted |= pages.mask;
        lessons.evicted_dirty |= dirty;
    }

    /// Those of `candidates` that are worth asking for.
    pub fn guess(&mut self, candidates: Pages, window: &Window) -> PageMask {
        if candidates.mask.is_empty() {
            return PageMask::EMPTY;
        }
        let lessons = self.lessons.entry(candidates.stripe).or_default();
        let avoided = match window.access {
            Access::Read if window.is_probing => PageMask::EMPTY,
            Access::Read => lessons.avoid_reading,
            Access::Write => lessons.avoid_writing,
        };
        let guessed = candidates.mask.before(avoided & candidates.mask);
        match window.access {
            Access::Read => lessons.unreached |= guessed,
            Access::Write if lessons.phase == self.phase => lessons.taken_for_writing |= guessed,
            Access::Write => (lessons.phase, lessons.taken_for_writing) = (self.phase, guessed),
        }
        guessed
    }

    pub fn on_delivery(&mut self, rank: Rank, transfer: &Transfer, striping: Striping) {
        if let Some(lessons) = self.lessons.get_mut(&transfer.asked.stripe) {
            let refused = transfer.asked.mask - transfer.granted().mask;
            lessons.unreached -= refused;
            lessons.taken_for_writing -= refused;
        }
        let Some(lender) = transfer.lender else { return };
        let is_meant = |stream: &&mut Stream| {
            stream.rank == rank && striping.locate(stream.last_fault).intersects(transfer.asked)
        };
        if let Some(stream) = self.streams.iter_mut().find(is_meant) {
            stream.borrowed_from(lender);
        }
    }

    pub fn on_invalidated(&mut self, pages: Pages) {
        let Some(lessons) = self.lessons.get_mut(&pages.stripe) else { return };
        lessons.avoid_reading |= lessons.unreached & pages.mask;
        if lessons.phase == self.phase {
            lessons.avoid_writing |= lessons.taken_for_writing & pages.mask;
        }
        lessons.unreached -= pages.mask;
        lessons.taken_for_writing -= pages.mask;
        lessons.evicted -= pages.mask;
        lessons.evicted_dirty -= pages.mask;
    }

    pub fn on_new_phase(&mut self) {
        self.streams.clear();
        self.phase += 1;
    }

    pub fn forget(&mut self, stripes: Range<usize>) {
        super::remove_stripes(&mut self.lessons, stripes).for_each(drop);
    }
}

impl Stream {
    fn tripwire(&self) -> Option<usize> {
        let window = self.end - self.last_fault;
        (window >= MIN_TRIPWIRE_WINDOW_PAGES).then_some(self.last_fault + window / 2)
    }

    fn borrowed_from(&mut self, lender: NodeId) {
        self.lenders = match (self.access, self.lenders) {
            // A reader that has crossed from one owner's pages to another's means to read them all.
            (Access::Read, Lenders::Only(Some(earlier))) if earlier != lender => Lenders::Anyone,
            (_, Lenders::Anyone) => Lenders::Anyone,
            _ => Lenders::Only(Some(lender)),
        };
    }
}
