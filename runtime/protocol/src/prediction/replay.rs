//! Replay: learns the pages that each phase needs, and proposes them when it comes round again.
//!
//! A **phase** is the time between two barriers. Its *needs* are the pages that had to be
//! fetched for it, to read or to write. Each array's [history](super::history) predicts them two
//! phases ahead, which gives that phase's *plan*. A planned page is fetched at the first of these
//! moments that suits it:
//!
//! - **With the barrier** that opens the phase. The node asks as soon as it lacks the page during
//!   the phase before, and the holders answer when their ranks reach the barrier.
//! - **At the start** of the phase, if there was no room to ask earlier.
//! - **At the first fault** on a planned page of the array, together with all that are left. This
//!   is for pages that another node uses earlier in the same phase, such as a falsely shared one.
//!
//! A page that comes early causes no fault, so nothing shows whether it was used. A plan is
//! therefore *checked* now and then: its pages are fetched but withheld from the ranks, and only
//! those that a rank then claims, by a cheap local fault, stay among the needs.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use pagemesh_pfs::{PageMask, Pages, Striping};

use super::history::{History, Outcome, Trust};
use super::needs::{Needs, StripeNeeds};
use super::turns::{Turn, Turns};
use super::{Guess, Loss};
use crate::arrays::ArrayTable;
use crate::paging::Cache;
use crate::{Access, EpochConfig, Rank};

/// Bounds the stripes that the histories of all arrays name, and so their memory, at about 4 MiB.
const MAX_REMEMBERED_STRIPES: usize = 1 << 16;
/// A phase went as expected if it differs from its plan in at most one page in this many.
const TOLERANCE: usize = 16;
/// A stripe with this many runs of withheld pages is claimed whole, since a fault for each run would
/// cost more than the pages.
const SCATTERED_RUNS: usize = 4;

/// One stripe in one phase.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct StripePlan {
    planned: StripeNeeds,
    trust: Trust,
    /// The planned pages that are to be asked for without waiting for a fault.
    due: PageMask,
    /// The pages that have been fetched for the phase.
    fetched: PageMask,
    /// The pages that the ranks are known to have needed, or that read-ahead has fetched for them.
    observed: StripeNeeds,
    /// The pages that a thread has waited for.
    awaited: PageMask,
}

impl StripePlan {
    fn new(planned: StripeNeeds, trust: Trust) -> Self {
        let (due, observed) = (planned.all() - planned.late, StripeNeeds::none(planned.rank));
        Self { planned, trust, due, fetched: PageMask::EMPTY, observed, awaited: PageMask::EMPTY }
    }

    fn unplanned(rank: Rank) -> Self {
        Self::new(StripeNeeds::none(rank), Trust::default())
    }

    fn outstanding(&self) -> PageMask {
        self.planned.all() - self.fetched
    }

    /// The pages that were fetched by the plan, and that nothing shows to have been used.
    fn unobserved(&self) -> PageMask {
        (self.planned.all() & self.fetched) - self.observed.all()
    }

    /// The needs of the phase once it has ended. With `is_trusted`, what was fetched counts as used.
    fn needs(&self, is_trusted: bool) -> StripeNeeds {
        let Self { planned, mut observed, .. } = *self;
        observed.assumed = self.outstanding() - planned.assumed - observed.all();
        let kept = observed.assumed | if is_trusted { self.fetched } else { PageMask::EMPTY };
        observed.add(planned.read & kept, Access::Read);
        observed.add(planned.write & kept, Access::Write);
        observed.late = (observed.late | planned.late) & observed.all();
        observed.contested = (observed.contested | (planned.contested & kept)) & observed.all();
        observed
    }

    /// Takes the lacking pages among `candidates`, as a guess for each access.
    fn take(&mut self, candidates: Pages, cache: &Cache) -> [Guess; 2] {
        [Access::Read, Access::Write].map(|access| {
            let planned = candidates.with(candidates.mask & self.planned.of(access));
            let pages = planned.with(cache.lacking(planned, access));
            self.due -= pages.mask;
            Guess { rank: self.planned.rank, pages, access }
        })
    }
}

type Plan = BTreeMap<usize, StripePlan>;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Replay {
    /// How many barriers this node's ranks have entered. A phase has the number of the one that ends it.
    phase: u64,
    /// By the array's first page.
    histories: BTreeMap<usize, History>,
    current: Plan,
    next: Plan,
    /// False while the ranks wait in the barrier that opens the current phase.
    has_begun: bool,
    /// By their first stripes, the arrays in which a fault has made the rest of the current plan due.
    triggered: BTreeSet<usize>,
    /// The first stripe of the current plan that may have due pages, once the phase has begun.
    due_from: Option<usize>,
}

/// Learning.
impl Replay {
    pub fn phase(&self) -> u64 {
        self.phase
    }

    pub fn has_begun(&self) -> bool {
        self.has_begun
    }

    /// Pages have been fetched for a fault or a hint in the current phase.
    pub fn on_demanded(&mut self, rank: Rank, pages: Pages, access: Access) {
        if let Some(plan) = self.observe(rank, pages, access) {
            // The plan had brought these already, so another node has taken them since.
            plan.observed.late |= pages.mask & plan.fetched & plan.planned.of(access);
            plan.fetched |= pages.mask;
            // The fetch may have been the one that was to bring them for the next phase.
            let renew = |next: &mut StripePlan| {
                next.due |= (next.planned.all() - next.planned.late) & pages.mask
            };
            self.next.entry(pages.stripe).and_modify(renew);
        }
    }

    fn observe(&mut self, rank: Rank, pages: Pages, access: Access) -> Option<&mut StripePlan> {
        if pages.mask.is_empty() {
            return None;
        }
        let plan = self.current.entry(pages.stripe).or_insert(StripePlan::unplanned(rank));
        plan.observed.add(pages.mask, access);
        plan.observed.rank = rank;
        Some(plan)
    }

    /// Pages have been fetched for the plan of `phase`. Returns whether they are to be withheld.
    pub fn on_replayed(&mut self, phase: u64, pages: Pages) -> bool {
        let plan = match phase.checked_sub(self.phase) {
            Some(0) => self.current.get_mut(&pages.stripe),
            Some(_) => self.next.get_mut(&pages.stripe),
            None => None,
        };
        plan.is_none_or(|plan| {
            plan.fetched |= pages.mask;
            plan.trust.is_check_due() && !plan.planned.is_turn
        })
    }

    /// A rank has faulted on `page`, one of the `withheld` pages of its stripe. Returns those that
    /// now count as used.
    ///
    /// Read-ahead overshoots at the end of a run. So a fault claims only half of what is left of a
    /// planned run that ends in this stripe, and the last page must be touched to stay.
    /// So must each page that another node wants in the same phase.
    pub fn claim(
        &mut self,
        rank: Rank,
        page: Pages,
        withheld: PageMask,
        access: Access,
        striping: Striping,
    ) -> Pages {
        let contested =
            self.current.get(&page.stripe).map_or(PageMask::EMPTY, |plan| plan.planned.contested);
        let withheld =
            if contested.intersects(page.mask) { page.mask } else { withheld - contested };
        let position = page.mask.first().unwrap_or(0);
        let run = withheld.runs().find(|run| run.contains(&position)).unwrap_or_default();
        let planned =
            |stripe| self.current.get(&stripe).map_or(PageMask::EMPTY, |plan| plan.planned.all());
        let goes_on = run.end == striping.stripe_pages() && planned(page.stripe + 1).contains(0);
        let claimed = page.with(if withheld.runs().count() >= SCATTERED_RUNS {
            withheld
        } else if goes_on || !planned(page.stripe).intersects(page.mask) {
            PageMask::span(run)
        } else {
            PageMask::span(run.start..position + (run.end - position).div_ceil(2))
        });
        self.observe(rank, claimed, access);
        claimed
    }

    /// Another node has taken pages from this one.
    pub fn on_lost(&mut self, Loss { pages, kept, is_with_barrier, .. }: Loss) {
        let lost = |plan: &StripePlan| {
            pages.mask & if kept.is_some() { plan.planned.write } else { plan.planned.all() }
        };
        if let Some(plan) = self.next.get_mut(&pages.stripe) {
            plan.fetched -= lost(plan);
        }
        let Some(plan) = self.current.get_mut(&pages.stripe) else { return };
        if self.has_begun || is_with_barrier {
            // The other node needs them in this very phase, so taking them back waits for a fault.
            plan.due -= lost(plan);
            plan.observed.contested |= lost(plan) | (pages.mask & plan.observed.all());
        } else {
            // The other node is still in the phase before.
            plan.fetched -= lost(plan);
        }
    }

    /// All this node's ranks have entered a barrier. Records the phase that it ends, and
    /// plans the one after the next.
    pub(super) fn on_ranks_arrived(
        &mut self,
        arrays: &ArrayTable,
        turns: &Turns,
        config: &EpochConfig,
    ) {
        let ended = std::mem::replace(&mut self.current, std::mem::take(&mut self.next));
        let (ended, striping) = (Vec::from_iter(ended), config.striping);
        let array_of = |stripe| arrays.open_around(striping.first_page(stripe)).map(|it| &it.pages);
        for stripes in ended.chunk_by(|one, other| array_of(one.0) == array_of(other.0)) {
            if let Some(array) = array_of(stripes[0].0) {
                let (needs, outcome) = review(stripes);
                let new = || History::new(array.clone());
                let history = self.histories.entry(array.start).or_insert_with(new);
                history.add(self.phase, needs, outcome, striping);
            }
        }
        (self.phase, self.has_begun, self.due_from) = (self.phase + 1, false, None);
        self.triggered.clear();
        self.limit_histories();
        self.plan_next(turns, config);
    }

    fn limit_histories(&mut self) {
        while self.histories.values().map(History::stripes).sum::<usize>() > MAX_REMEMBERED_STRIPES
            && let Some(largest) = self.histories.values_mut().max_by_key(|it| it.stripes())
        {
            largest.forget_oldest();
        }
        self.histories.retain(|_, history| !history.is_stale(self.phase));
    }

    fn plan_next(&mut self, turns: &Turns, config: &EpochConfig) {
        // More than this would push out the plan's own beginning, or the pages that are in use.
        let mut allowance = config.budget_pages / 2;
        let predict = |history: &History| {
            let (needs, trust) = history.predict(self.phase + 1, config.striping)?;
            let is_turn = needs.stripes().first().is_some_and(|(_, needs)| needs.is_turn);
            (!is_turn || turns.may_be_planned(history.array.start)).then_some((needs, trust))
        };
        for (needs, trust) in self.histories.values().filter_map(predict) {
            let Some(left) = allowance.checked_sub(needs.pages()) else { continue };
            allowance = left;
            for &(stripe, mut planned) in needs.stripes() {
                // The other node may have stopped using the late pages, and only a try can tell.
                if trust.is_check_due() && trust.is_established() {
                    planned.late = PageMask::EMPTY;
                }
                self.next.insert(stripe, StripePlan::new(planned, trust));
            }
        }
    }

    /// Puts a turn in the place of all that the phase has shown of its array. Unless it `has_ended_in_time`,
    /// nothing is learnt.
    pub(super) fn on_turn_ended(
        &mut self,
        turn: &Turn,
        has_ended_in_time: bool,
        striping: Striping,
    ) {
        self.current.extract_if(striping.stripes(&turn.array), |_, _| true).for_each(drop);
        for Pages { stripe, mask } in
            striping.split(turn.array.clone()).filter(|_| has_ended_in_time)
        {
            let late = if turn.is_first { PageMask::EMPTY } else { mask };
            let observed =
                StripeNeeds { write: mask, late, is_turn: true, ..StripeNeeds::none(turn.rank) };
            self.current
                .insert(stripe, StripePlan { observed, ..StripePlan::unplanned(turn.rank) });
        }
    }

    /// Forgets the arrays in `pages`.
    pub fn forget(&mut self, pages: &Range<usize>, striping: Striping) {
        self.histories.retain(|first_page, _| !pages.contains(first_page));
        for plan in [&mut self.current, &mut self.next] {
            plan.extract_if(striping.stripes(pages), |_, _| true).for_each(drop);
        }
    }
}

/// Compares one array's part of a phase that has ended with its plan.
fn review(stripes: &[(usize, StripePlan)]) -> (Needs, Outcome) {
    let count = |pages: fn(&StripePlan) -> PageMask| -> usize {
        stripes.iter().map(|(_, plan)| pages(plan).len()).sum()
    };
    let trust = stripes.iter().find(|(_, plan)| !plan.planned.all().is_empty());
    let trust = trust.map_or_else(Trust::default, |(_, plan)| plan.trust);
    let fetched = count(|plan| plan.planned.all() & plan.fetched);
    // A page that a thread has waited for needs no check, but one that read-ahead has guessed does.
    let unplanned = count(|plan| plan.observed.all() - plan.planned.all());
    let guessed = count(|plan| plan.observed.all() - plan.planned.all() - plan.awaited);
    // A phase that needed much outside its plan has probably moved on from it.
    let is_trusted = !trust.is_check_due() && unplanned <= 1 + fetched / 4;
    let unused = if is_trusted { 0 } else { count(StripePlan::unobserved) };
    // A page that another node has begun to take back may have come in the wrong phase.
    let doubtful = if is_trusted {
        count(|plan| (plan.observed.contested & plan.fetched) - plan.planned.contested)
    } else {
        0
    };
    let outcome = if fetched + unplanned == 0 {
        Outcome::Unneeded(trust)
    } else if fetched > 0 && (guessed + unused + doubtful) * TOLERANCE <= fetched {
        Outcome::Expected(trust)
    } else if 4 * unused > 3 * fetched {
        Outcome::Wasted
    } else {
        Outcome::Different
    };
    (stripes.iter().map(|(stripe, plan)| (*stripe, plan.needs(is_trusted))).collect(), outcome)
}

/// Proposing.
impl Replay {
    /// The first stripe, from `stripe` on, that the next phase has yet to ask for.
    pub fn next_early_stripe(&self, stripe: usize) -> Option<usize> {
        self.next.range(stripe..).find(|(_, plan)| !plan.due.is_empty()).map(|(&stripe, _)| stripe)
    }

    /// Takes the pages of a stripe that can be asked for now, to come with the barrier that opens
    /// `phase`. Takes none unless they are at most `limit`.
    pub fn take_early(
        &mut self,
        phase: u64,
        stripe: usize,
        limit: usize,
        cache: &Cache,
    ) -> Option<[Guess; 2]> {
        // A request would block the pages that the phase before has yet to get.
        let (plan, blocked) = if phase > self.phase {
            let outstanding = self.current.get(&stripe).map(StripePlan::outstanding);
            (self.next.get_mut(&stripe)?, outstanding.unwrap_or_default())
        } else {
            (self.current.get_mut(&stripe).filter(|_| !self.has_begun)?, PageMask::EMPTY)
        };
        // A request to write would drop a relay's copies at once, though the ranks may still read them.
        let mask = plan.due - blocked - cache.get(stripe).untracked;
        (mask.len() <= limit).then(|| plan.take(Pages { stripe, mask }, cache))
    }

    /// The collective call has ended, so the pages that did not come with it can be fetched. If the phase
    /// is to have a turn, returns a stripe of its array, its rank, and whether it is the first.
    pub(super) fn on_phase_begun(&mut self) -> Option<(usize, Rank, bool)> {
        (self.has_begun, self.due_from) = (true, self.current.keys().next().copied());
        let (&stripe, plan) = self.current.iter().find(|(_, plan)| plan.planned.is_turn)?;
        Some((stripe, plan.planned.rank, plan.planned.late.is_empty()))
    }

    pub(super) fn plans_turn(&self, phase: u64, stripe: usize) -> bool {
        let plan = if phase > self.phase { &self.next } else { &self.current };
        plan.get(&stripe).is_some_and(|plan| plan.planned.is_turn)
    }

    pub fn has_due_pages(&self) -> bool {
        self.due_from.is_some()
    }

    /// Takes the next stripe of the current plan that is due, with at most `limit` pages.
    pub fn take_due(&mut self, limit: usize, cache: &Cache) -> Option<[Guess; 2]> {
        let mut stripes = self.current.range_mut(self.due_from.take()?..);
        let (&stripe, plan) = stripes.find(|(_, plan)| !plan.due.is_empty())?;
        let mask = std::mem::take(&mut plan.due).lowest(limit);
        self.due_from = Some(stripe + 1);
        Some(plan.take(Pages { stripe, mask }, cache))
    }

    /// A thread of `rank` waits for `page`. If the plan has yet to bring it, makes all that the plan has left
    /// in the `array`'s stripes due, and takes the part in this stripe unless that exceeds `limit`.
    pub fn on_fault(
        &mut self,
        rank: Rank,
        page: Pages,
        access: Access,
        array: Range<usize>,
        limit: usize,
        cache: &Cache,
    ) -> Option<[Guess; 2]> {
        let plan = self.current.entry(page.stripe).or_insert(StripePlan::unplanned(rank));
        plan.awaited |= page.mask;
        let enough = plan.planned.write | plan.planned.of(access);
        let outstanding = page.with(plan.outstanding());
        if !(outstanding.mask & enough).intersects(page.mask) || outstanding.mask.len() > limit {
            return None;
        }
        let was_left = !plan.due.intersects(page.mask);
        let is_on_its_way = cache.get(page.stripe).pending.intersects(page.mask);
        let guesses = plan.take(if is_on_its_way { page } else { outstanding }, cache);
        // Only a page that was left for a fault sets the others off. A due one has merely had to wait.
        if !is_on_its_way && was_left && self.triggered.insert(array.start) {
            self.due_from = Some(self.due_from.map_or(array.start, |from| from.min(array.start)));
            self.current.range_mut(array).for_each(|(_, plan)| plan.due = plan.outstanding());
        }
        Some(guesses)
    }
}
