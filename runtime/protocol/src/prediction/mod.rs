//! Prediction: proposes pages to fetch before a rank touches them.
//!
//! The [`Predictor`] only observes and proposes. It sends no message, emits no action and changes
//! no page's state, and what it proposes is fetched by an ordinary transfer. So a wrong guess costs
//! time and never a value. It has four sources: [`replay`] repeats what earlier phases needed,
//! [`read_ahead`] follows runs of faults, [`scatter`] fills in a region with faults all over it, and
//! [`hints`] come from the program. It also advises when contending nodes should take [`turns`].

mod hints;
mod history;
mod needs;
mod read_ahead;
mod replay;
mod scatter;
mod streams;
mod turns;

use std::ops::Range;

use pagemesh_pfs::{NodeId, PageMask, Pages};

use self::hints::Hints;
use self::read_ahead::ReadAhead;
use self::replay::Replay;
use self::scatter::Scatter;
pub(crate) use self::turns::TurnEnd;
use self::turns::Turns;
use crate::arrays::ArrayTable;
use crate::paging::{Cache, headroom};
use crate::{Access, EpochConfig, Rank, Transfer};

/// Pages that a rank will probably use.
#[derive(Clone, Copy)]
pub(crate) struct Guess {
    pub rank: Rank,
    pub pages: Pages,
    pub access: Access,
}

/// Pages that another node has taken from this one.
#[derive(Clone, Copy)]
pub(crate) struct Loss {
    pub pages: Pages,
    /// The one that a thread of the other node waits for, if any.
    pub needed: PageMask,
    pub by: NodeId,
    /// `Some(Read)` if it has only taken read copies of pages that were being written here.
    pub kept: Option<Access>,
    /// The other node has asked for them to come with a barrier.
    pub is_with_barrier: bool,
    /// The other node takes a turn on their array.
    pub is_turn: bool,
}

/// For whom and why a fetch was started.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Purpose {
    pub rank: Rank,
    /// The phase that is to use the pages.
    pub phase: u64,
    /// The fetch follows that phase's plan, and not a fault or a hint.
    pub is_replay: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Predictor {
    pub replay: Replay,
    pub read_ahead: ReadAhead,
    pub scatter: Scatter,
    pub turns: Turns,
    pub hints: Hints,
}

impl Predictor {
    /// The purpose of a fetch that a fault or a hint of the rank starts now.
    pub fn demand(&self, rank: Rank) -> Purpose {
        Purpose { rank, phase: self.replay.phase(), is_replay: false }
    }

    /// Whether a fetch in this stripe belongs to a turn, one that has begun or one that is planned.
    pub fn is_for_turn(&self, purpose: Purpose, stripe: usize, config: &EpochConfig) -> bool {
        if purpose.is_replay {
            self.replay.plans_turn(purpose.phase, stripe)
        } else {
            self.turns.around(config.striping.first_page(stripe)).is_some()
        }
    }

    /// A fetch has ended. Returns whether its pages are to be withheld until a rank faults on them.
    pub fn on_fetched(
        &mut self,
        Purpose { rank, phase, is_replay }: Purpose,
        transfer: &Transfer,
        config: &EpochConfig,
    ) -> bool {
        // What a checkpoint or an eviction has taken is read-ahead's to bring back. Replaying it would
        // make pages dirty that may not be written again, and the next checkpoint would copy them.
        let refetched = self.read_ahead.lost_to_own_node(transfer.asked.stripe);
        self.read_ahead.on_fetched(rank, transfer, config.striping);
        if is_replay {
            return self.replay.on_replayed(phase, transfer.granted());
        }
        // Ranks that fill a new array in any order must each end up with their own pages.
        let first_touch = transfer.asked.with(transfer.needed & transfer.untouched);
        config.striping.runs(first_touch).for_each(|page| self.scatter.on_lost(page, None));
        // A first touch does not come again, and a lone node has nobody to take its pages.
        // In a turn, the node takes far more than its ranks need.
        let has_turn =
            self.turns.around(config.striping.first_page(transfer.asked.stripe)).is_some();
        if phase == self.replay.phase() && config.layout.live_count() > 1 && !has_turn {
            let written = transfer.exclusive - transfer.untouched - refetched;
            self.replay.on_demanded(rank, transfer.asked.with(transfer.shared), Access::Read);
            self.replay.on_demanded(rank, transfer.asked.with(written), Access::Write);
        }
        false
    }

    pub fn on_lost(&mut self, loss: Loss, arrays: &ArrayTable, config: &EpochConfig) {
        let Loss { pages, kept, .. } = loss;
        if pages.mask.is_empty() {
            return;
        }
        match kept {
            Some(_) => self.read_ahead.on_read_elsewhere(pages),
            None => self.read_ahead.on_invalidated(pages),
        }
        self.replay.on_lost(loss);
        config.striping.runs(pages).for_each(|run| self.scatter.on_lost(run, kept));
        let array = arrays.around(config.striping.first_page(pages.stripe));
        let Some(array) = array.filter(|_| kept.is_none()) else { return };
        // A node that takes pages while this one waits in a barrier is still in the phase before.
        let (phase, has_begun) = (self.replay.phase(), self.replay.has_begun());
        if !loss.is_with_barrier {
            self.scatter.on_written_elsewhere(
                array.pages.start,
                phase.saturating_sub(u64::from(!has_begun)),
            );
        }
        let is_rival = if loss.is_with_barrier { loss.is_turn } else { has_begun };
        if is_rival {
            self.turns.on_written_elsewhere(array.pages.start, loss, config.id);
        }
    }

    pub fn end_turn(&mut self, why: TurnEnd, config: &EpochConfig) {
        if let Some(turn) = self.turns.end(why, self.replay.phase()) {
            self.hints.remove_within(&turn.array);
            self.replay.on_turn_ended(&turn, why == TurnEnd::PhaseOver, config.striping);
        }
    }

    /// All this node's ranks have entered a barrier.
    pub fn on_ranks_arrived(&mut self, arrays: &ArrayTable, config: &EpochConfig) {
        self.replay.on_ranks_arrived(arrays, &self.turns, config);
    }

    /// Forgets the arrays in `pages`, which are being freed.
    pub fn forget(&mut self, pages: &Range<usize>, config: &EpochConfig) {
        self.hints.remove_within(pages);
        self.replay.forget(pages, config.striping);
        self.scatter.forget(pages);
        self.turns.forget(pages);
    }

    pub fn on_evicted(&mut self, pages: Pages, dirty: PageMask, config: &EpochConfig) {
        self.read_ahead.on_evicted(pages, dirty);
        config.striping.runs(pages).for_each(|run| self.scatter.on_lost(run, None));
    }

    /// A collective call has ended, so the program may now use its pages differently.
    pub fn on_phase_begun(&mut self, arrays: &ArrayTable, config: &EpochConfig) {
        if let Some((stripe, rank, is_first)) = self.replay.on_phase_begun()
            && let Some(array) = arrays.open_around(config.striping.first_page(stripe))
        {
            self.turns.begin(array.pages.clone(), rank, is_first);
        }
        self.read_ahead.on_new_phase();
        self.scatter.on_new_phase();
    }

    /// Whether there are planned or hinted pages to fetch, and enough room not to ask for just a few
    /// at a time.
    pub fn is_ready(&self, cache: &Cache, config: &EpochConfig) -> bool {
        let worthwhile = headroom(config).clamp(1, config.striping.stripe_pages());
        (self.replay.has_due_pages() || !self.hints.is_empty())
            && cache.room_to_guess(config) >= worthwhile
    }
}
