//! Turns: when nodes do little but take an array's pages from each other, one at a time has them all.
//!
//! Ranks that scatter into one array at the same time can fault on almost every store. It is then
//! quicker to move the whole array to each node in turn, as long as no other takes pages back
//! meanwhile. So a node that has such a *turn* fetches in large batches, and keeps what it can write
//! from the nodes with higher numbers until its ranks make a call. Those nodes have their turns next.
//!
//! A rank may be spinning on something that a waiting node has yet to write, so a turn has a time
//! limit. An array whose turn has run into it gets no other for a growing number of phases.

use std::collections::BTreeMap;
use std::ops::Range;

use pagemesh_pfs::{PageMask, Pages};

/// With faults on fewer pages than this, the cause may be a counter or a few flags.
const MIN_PAGES: usize = 16;
/// A fault costs about as much as moving this many pages in a batch. A turn begins when the faults
/// have cost as much as moving the array, or a small part of that after a turn has paid off.
const PAGES_PER_FAULT: usize = 16;
const PAGES_PER_FAULT_IF_QUICK: usize = 256;
/// After a turn has paid off, this many more begin without waiting for as many faults.
const QUICK_STARTS: usize = 16;
/// The factor by which each time-out lengthens the pause before the next turn.
const PAUSE_GROWTH: u64 = 8;

/// What the node's threads have met in one array during this phase.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Contention {
    /// By stripe, the pages with a write fault that came right after the thread's last fault.
    faulted: BTreeMap<usize, PageMask>,
    faulted_pages: usize,
    /// Another node has taken pages for writing.
    has_rival: bool,
}

/// How an array's earlier turns went.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Experience {
    quick_starts: usize,
    /// No turn begins before this phase.
    paused_until: u64,
    pause: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Turn {
    array: Range<usize>,
    is_quick: bool,
    /// Another node waits for the turn's end, so its time is running.
    is_timed: bool,
}

/// Why a turn ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum TurnEnd {
    /// All the node's ranks have reached a collective call.
    PhaseOver,
    /// A thread is about to wait for something that other nodes may have to bring about.
    Waiting,
    TimedOut,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Turns {
    /// Both by the array's first page.
    contention: BTreeMap<usize, Contention>,
    experience: BTreeMap<usize, Experience>,
    current: Option<Turn>,
}

impl Turns {
    /// Counts a write fault of a thread that has hardly run since its last. Returns whether a turn
    /// begins.
    pub fn on_prompt_fault(&mut self, page: Pages, array: &Range<usize>, phase: u64) -> bool {
        let Contention { faulted, faulted_pages, has_rival } =
            self.contention.entry(array.start).or_default();
        let in_stripe = faulted.entry(page.stripe).or_default();
        *faulted_pages += (page.mask - *in_stripe).len();
        *in_stripe |= page.mask;
        let experience = self.experience.get(&array.start).copied().unwrap_or_default();
        let is_quick = experience.quick_starts > 0;
        let pages_per_fault = if is_quick { PAGES_PER_FAULT_IF_QUICK } else { PAGES_PER_FAULT };
        let begins = self.current.is_none()
            && *has_rival
            && *faulted_pages >= MIN_PAGES + array.len() / pages_per_fault
            && phase >= experience.paused_until;
        if begins {
            self.current = Some(Turn { array: array.clone(), is_quick, is_timed: false });
        }
        begins
    }

    /// Another node has taken pages of the array at `array_start` for writing.
    pub fn on_invalidated(&mut self, array_start: usize) {
        self.contention.entry(array_start).and_modify(|contention| contention.has_rival = true);
    }

    /// The array that this node has its turn on, if that has `page`.
    pub fn around(&self, page: usize) -> Option<&Range<usize>> {
        self.current.as_ref().map(|turn| &turn.array).filter(|array| array.contains(&page))
    }

    /// Another node has to wait for the turn. Returns whether it is the first, so that the turn must
    /// be timed from now on.
    pub fn on_awaited(&mut self) -> bool {
        self.current.as_mut().is_some_and(|turn| !std::mem::replace(&mut turn.is_timed, true))
    }

    pub fn end(&mut self, why: TurnEnd, phase: u64) {
        if why == TurnEnd::PhaseOver {
            self.contention.clear();
        }
        // A time-out may be that of an earlier turn.
        let Some(turn) = self.current.take_if(|turn| turn.is_timed || why != TurnEnd::TimedOut)
        else {
            return;
        };
        self.contention.remove(&turn.array.start);
        let experience = self.experience.entry(turn.array.start).or_default();
        experience.quick_starts = match why {
            TurnEnd::PhaseOver if turn.is_quick => experience.quick_starts.saturating_sub(1),
            TurnEnd::PhaseOver => QUICK_STARTS,
            TurnEnd::Waiting | TurnEnd::TimedOut => 0,
        };
        if why == TurnEnd::TimedOut {
            experience.pause = experience.pause.max(1).saturating_mul(PAUSE_GROWTH);
            experience.paused_until = phase.saturating_add(experience.pause);
        }
    }

    pub fn forget(&mut self, pages: &Range<usize>) {
        self.experience.retain(|first_page, _| !pages.contains(first_page));
    }
}
