//! Turns: when nodes do little but take an array's pages from each other, one at a time has them all.
//!
//! Ranks that scatter into one array at the same time can fault on almost every store. It is then
//! quicker to move the whole array to each node in turn, as long as no other takes pages back
//! meanwhile. So a node that has such a *turn* fetches all of the array, and keeps what it can write
//! from the nodes with higher numbers until its ranks make a call. Those nodes have their turns next.
//!
//! [Replay](super::replay) learns the phases that have turns, and then brings the array to the first
//! node with the barrier.
//!
//! A rank may be spinning on something that a waiting node has yet to write, so a turn has a time
//! limit. An array whose turn has run into it gets no other for a growing number of phases.

use std::collections::BTreeMap;
use std::ops::Range;

use pagemesh_pfs::{PageMask, Pages};

use crate::Rank;

/// With faults on fewer pages than this, the cause may be a counter or a few flags.
const MIN_PAGES: usize = 16;
/// A fault costs about as much as moving this many pages in a batch. A turn begins when the faults
/// have cost as much as moving the array, or a small part of that after a turn has paid off.
const PAGES_PER_FAULT: usize = 16;
const PAGES_PER_FAULT_IF_QUICK: usize = 256;
/// Before a first turn, one page in this many must be known to have two writers. Ranks with pages of
/// their own also fault a lot at first, but stop once those have found them.
const PAGES_PER_SHARED_PAGE: usize = 256;
/// After a turn has paid off, this many more begin without waiting for as many faults.
const QUICK_STARTS: usize = 64;
/// A node that has taken no page during this many faults here is probably done.
const CALM_FAULTS: usize = 4;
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
    /// How often a thread of another node has waited to write one of the `faulted` pages.
    shared_pages: usize,
    /// How many more faults must pass before a node with a lower number counts as done with the array.
    outranked_for: usize,
    was_outranked: bool,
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
pub(super) struct Turn {
    pub array: Range<usize>,
    /// The rank that gets the pages mapped.
    pub rank: Rank,
    /// No node with a lower number has wanted the array.
    pub is_first: bool,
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
    /// Counts a write fault of a thread that has hardly run since its last. It may begin a turn.
    pub fn on_prompt_fault(&mut self, rank: Rank, page: Pages, array: &Range<usize>, phase: u64) {
        let Contention { faulted, faulted_pages, has_rival, shared_pages, was_outranked, .. } =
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
            && (is_quick || *shared_pages >= MIN_PAGES + array.len() / PAGES_PER_SHARED_PAGE)
            && phase >= experience.paused_until;
        if begins {
            self.current = Some(Turn {
                array: array.clone(),
                rank,
                is_first: !*was_outranked,
                is_quick,
                is_timed: false,
            });
        }
    }

    /// Whether a turn on the array may begin without fresh signs that it is needed.
    pub fn is_proven(&self, array_start: usize) -> bool {
        self.experience.get(&array_start).is_some_and(|experience| experience.quick_starts > 0)
    }

    /// Begins a turn that was planned for the phase.
    pub(super) fn begin(&mut self, array: Range<usize>, rank: Rank, is_first: bool) {
        self.current.get_or_insert(Turn { array, rank, is_first, is_quick: true, is_timed: false });
    }

    /// Another node has taken pages of the array for writing, with a thread waiting for `needed`.
    pub fn on_written_elsewhere(
        &mut self,
        array_start: usize,
        needed: Pages,
        is_by_lower_node: bool,
    ) {
        let Some(contention) = self.contention.get_mut(&array_start) else { return };
        let faulted = contention.faulted.get(&needed.stripe).copied().unwrap_or_default();
        contention.shared_pages += (faulted & needed.mask).len();
        contention.has_rival = true;
        if is_by_lower_node {
            (contention.outranked_for, contention.was_outranked) = (CALM_FAULTS, true);
            self.current
                .iter_mut()
                .filter(|turn| turn.array.start == array_start)
                .for_each(|turn| turn.is_first = false);
        }
    }

    /// Counts a fault in this node's turn. Returns whether it is time to take the whole array, which
    /// would be in vain while a node with a lower number is still at work.
    pub fn may_take_all(&mut self, array_start: usize) -> bool {
        let Contention { outranked_for, .. } = self.contention.entry(array_start).or_default();
        *outranked_for = outranked_for.saturating_sub(1);
        *outranked_for == 0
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

    /// Returns the turn that has ended, if any.
    pub(super) fn end(&mut self, why: TurnEnd, phase: u64) -> Option<Turn> {
        if why == TurnEnd::PhaseOver {
            self.contention.clear();
        }
        // A time-out may be that of an earlier turn.
        let turn = self.current.take_if(|turn| turn.is_timed || why != TurnEnd::TimedOut)?;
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
        Some(turn)
    }

    pub fn forget(&mut self, pages: &Range<usize>) {
        self.experience.retain(|first_page, _| !pages.contains(first_page));
    }
}
