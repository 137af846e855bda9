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
//! A rank may be spinning on something that a waiting node has yet to write, or may go on to long work
//! that the ranks could do side by side. So a turn has a time limit, from when its last pages came.
//! An array whose turn has run into it gets no other for a growing number of phases.

use std::collections::BTreeMap;
use std::ops::Range;

use pagemesh_pfs::{NodeId, PageMask, Pages};

use super::Loss;
use crate::Rank;

/// With faults on fewer pages than this, the cause may be a counter or a few flags.
const MIN_PAGES: usize = 16;
/// A fault costs about as much as moving this many pages in a batch. A turn begins when the faults
/// have cost as much as moving the array.
const PAGES_PER_FAULT: usize = 16;
/// Also, one page in this many must be known to have two writers. Ranks with pages of
/// their own also fault a lot at first, but stop once those have found them.
const PAGES_PER_SHARED_PAGE: usize = 256;
/// After a turn has ended in time, this many more may be planned. A phase without one must then show that
/// they are still needed.
const PLANNED_TURNS: usize = 64;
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
    /// Another node takes a turn, so this one must take one too if it writes at all.
    is_invited: bool,
    /// How often a thread of another node has waited to write one of the `faulted` pages.
    shared_pages: usize,
    /// How many more faults must pass before a node with a lower number counts as done with the array.
    outranked_for: usize,
    was_outranked: bool,
}

/// How an array's earlier turns went.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Experience {
    turns_to_plan: usize,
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
    /// The phase's own faults have shown the need for it.
    is_proven: bool,
    /// Another node waits for the turn's end, so its time is running.
    is_timed: bool,
    /// How often that time may yet start again. It bounds the wait.
    extensions: usize,
}

impl Turn {
    fn new(array: Range<usize>, rank: Rank, is_first: bool, is_proven: bool) -> Self {
        let extensions = array.len() / PAGES_PER_FAULT;
        Self { array, rank, is_first, is_proven, is_timed: false, extensions }
    }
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
    /// Counts a write fault, which may begin a turn. `is_prompt` says that the thread has hardly run
    /// since its last fault.
    pub fn on_write_fault(
        &mut self,
        rank: Rank,
        page: Pages,
        is_prompt: bool,
        array: Range<usize>,
        phase: u64,
    ) {
        let contention = self.contention.entry(array.start).or_default();
        if is_prompt {
            let in_stripe = contention.faulted.entry(page.stripe).or_default();
            contention.faulted_pages += (page.mask - *in_stripe).len();
            *in_stripe |= page.mask;
        }
        let experience = self.experience.get(&array.start).copied().unwrap_or_default();
        let enough = |pages_for_each| MIN_PAGES + array.len() / pages_for_each;
        let is_proven = contention.faulted_pages >= enough(PAGES_PER_FAULT)
            && contention.shared_pages >= enough(PAGES_PER_SHARED_PAGE);
        if (is_proven || contention.is_invited) && phase >= experience.paused_until {
            let is_first = !contention.was_outranked;
            self.current.get_or_insert(Turn::new(array, rank, is_first, is_proven));
        }
    }

    /// Whether a turn on the array may be planned, and so begin without fresh signs that it is needed.
    pub fn may_be_planned(&self, array_start: usize) -> bool {
        self.experience.get(&array_start).is_some_and(|experience| experience.turns_to_plan > 0)
    }

    /// Begins a turn that was planned for the phase.
    pub(super) fn begin(&mut self, array: Range<usize>, rank: Rank, is_first: bool) {
        self.current.get_or_insert(Turn::new(array, rank, is_first, false));
    }

    /// Another node has taken pages of the array for writing, from the node `own`.
    pub fn on_written_elsewhere(&mut self, array_start: usize, loss: Loss, own: NodeId) {
        let contention = self.contention.entry(array_start).or_default();
        let faulted = contention.faulted.get(&loss.pages.stripe).copied().unwrap_or_default();
        contention.shared_pages += (faulted & loss.needed).len();
        contention.is_invited |= loss.is_turn;
        if loss.by < own {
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

    pub fn is_taken(&self) -> bool {
        self.current.is_some()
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

    /// A fetch of `page` has ended. Returns the array's size if the turn's time is to start again, as it
    /// does until the array is here.
    pub fn on_fetched(&mut self, page: usize) -> Option<usize> {
        let turn =
            self.current.as_mut().filter(|turn| turn.is_timed && turn.array.contains(&page))?;
        turn.extensions = turn.extensions.checked_sub(1)?;
        Some(turn.array.len())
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
        experience.turns_to_plan = match why {
            TurnEnd::PhaseOver if turn.is_proven => PLANNED_TURNS,
            TurnEnd::PhaseOver => experience.turns_to_plan.saturating_sub(1),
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
