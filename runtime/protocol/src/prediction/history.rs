//! One array's history: what past phases needed of it, and the period with which that repeats.
//!
//! Nothing tells a node where a program's loop begins, so it compares the phases' needs. When phases
//! turn out otherwise than expected, the node looks for the distance at which the latest ones are
//! most like earlier ones. That covers double buffers and any number of barriers a step. The likeness
//! may also be shifted by some pages, as when a pivot moves down a matrix.
//!
//! Which pages a phase lacks can depend on timing, so a period is judged by many phases, and is kept
//! until a clearly better one is found or it has failed several times in a row. A pattern that
//! jumps, or slips by one barrier, is thus followed again one period later.

use std::collections::VecDeque;
use std::ops::Range;

use pagemesh_pfs::Striping;

use super::needs::{Needs, SAME};

/// The longest period, in phases.
const MAX_LAG: u64 = 1024;
/// The phases with needs that are remembered of an array.
const MAX_RECORDS: usize = 128;
/// A period is judged by this many of the latest phases with needs.
const WINDOW: usize = 16;
/// A search that finds nothing new is not repeated for a while, up to this many records.
const MAX_SEARCH_PAUSE: usize = 16;
/// Larger needs are not tried for a shift. Read-ahead fetches them at little cost a page.
const MAX_DRIFTING_STRIPES: usize = 16;
/// A period is given up after this many phases in a row have not used what it fetched.
const MAX_FAILURES: usize = 3;
/// The most replays between two checks. It bounds what is fetched in vain after a pattern has ended.
const MAX_CHECK_INTERVAL: u8 = 64;

/// How often a phase's needs may be replayed before they are checked against the ranks' accesses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Trust {
    interval: u8,
    replays_left: u8,
}

impl Trust {
    pub fn is_check_due(self) -> bool {
        self.replays_left == 0
    }

    /// Whether the needs have passed a check since they last changed.
    pub fn is_established(self) -> bool {
        self.interval > 0
    }

    /// The trust after a replay that went as expected.
    fn confirmed(self) -> Self {
        if !self.is_check_due() {
            return Self { replays_left: self.replays_left - 1, ..self };
        }
        let interval = self.interval.saturating_mul(4).clamp(4, MAX_CHECK_INTERVAL);
        Self { interval, replays_left: interval }
    }
}

/// How a phase compared with what was expected of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    /// The phase needed what had been planned with this trust.
    Expected(Trust),
    /// The planned pages were here already, so the phase shows nothing new about them.
    Unneeded(Trust),
    Different,
    /// Most of what was fetched for the phase was not used.
    Wasted,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct PhaseRecord {
    phase: u64,
    needs: Needs,
    trust: Trust,
    /// The lowest page of the needs. A phase that has only assumed pages has none.
    first_page: Option<usize>,
}

/// A phase needs what the one `lag` phases before it needed, `shift` pages further on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Period {
    lag: u64,
    shift: isize,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct History {
    pub array: Range<usize>,
    /// The latest first.
    records: VecDeque<PhaseRecord>,
    /// How many stripes the records name, together.
    stripes: usize,
    period: Option<Period>,
    /// How many phases in a row have been `Wasted`.
    failures: usize,
    /// How many records are to be added before the next search, and after that one if it is in vain.
    until_search: usize,
    search_pause: usize,
}

impl History {
    pub fn new(array: Range<usize>) -> Self {
        let (records, [stripes, failures, until_search, search_pause]) = Default::default();
        Self { array, records, stripes, period: None, failures, until_search, search_pause }
    }

    /// Whether no later phase can be predicted from this history.
    pub fn is_stale(&self, phase: u64) -> bool {
        self.records.front().is_none_or(|latest| latest.phase + MAX_LAG < phase)
    }

    pub fn stripes(&self) -> usize {
        self.stripes
    }

    pub fn forget_oldest(&mut self) {
        self.stripes -= self.records.pop_back().map_or(0, |record| record.needs.stripes().len());
    }

    /// Records a phase that has ended.
    pub fn add(&mut self, phase: u64, needs: Needs, outcome: Outcome, striping: Striping) {
        let mut trust = Trust::default();
        match outcome {
            Outcome::Expected(planned) => (trust, self.failures) = (planned.confirmed(), 0),
            Outcome::Unneeded(planned) => trust = planned,
            Outcome::Different => {}
            Outcome::Wasted => self.failures += 1,
        }
        if outcome == Outcome::Wasted && self.failures >= MAX_FAILURES {
            self.period = None;
        }
        if needs.stripes().is_empty() {
            return;
        }
        if self.records.len() == MAX_RECORDS {
            self.forget_oldest();
        }
        let first_page = needs.first_page(striping);
        self.stripes += needs.stripes().len();
        self.records.push_front(PhaseRecord { phase, needs, trust, first_page });
        self.until_search = self.until_search.saturating_sub(1);
        if matches!(outcome, Outcome::Different | Outcome::Wasted) && self.until_search == 0 {
            let found = self.find_period(striping);
            // A young history changes with every record, and is quick to search.
            let longest = if found.is_some() { 0 } else { self.records.len() / 4 };
            self.search_pause = (2 * self.search_pause + 1).min(longest).min(MAX_SEARCH_PAUSE);
            (self.period, self.until_search) = (found.or(self.period), self.search_pause);
        }
    }

    /// What `phase` will probably need. It must be at most two after the last that has ended.
    pub fn predict(&self, phase: u64, striping: Striping) -> Option<(Needs, Trust)> {
        let Period { lag, shift } = self.period?;
        // The phase just before has not ended yet, so a period of one is applied twice.
        let (lag, shift) = if lag == 1 { (2, 2 * shift) } else { (lag, shift) };
        let PhaseRecord { needs, trust, .. } = self.record_of(phase.checked_sub(lag)?)?;
        Some((needs.shifted(shift, &self.array, striping), *trust))
    }

    /// The shortest of the periods that explain the latest phases about as well as any, if it is
    /// convincing and clearly better than the present one.
    fn find_period(&self, striping: Striping) -> Option<Period> {
        let score = |period| self.score(period, striping);
        // One like phase is enough for a first period, but may be chance once another has failed.
        let convincing = SAME / 2 + SAME * self.failures.min(WINDOW / 2);
        let present = self.period.map_or(0, |period| score(period) * 5 / 4 + SAME / 2);
        let to_reach = convincing.max(present);
        if to_reach > WINDOW * SAME {
            return None;
        }
        let scored =
            Vec::from_iter(self.candidates(striping).map(|period| (period, score(period))));
        let best = scored.iter().map(|&(_, score)| score).max()?;
        let is_good = |&(_, score): &(Period, usize)| score >= to_reach.max(best * 7 / 8);
        scored.into_iter().find(is_good).map(|(period, _)| period)
    }

    /// The periods under which the latest phase is like an earlier one, the shortest first.
    fn candidates(&self, striping: Striping) -> impl Iterator<Item = Period> {
        let latest = &self.records[0];
        let is_near = |earlier: &&PhaseRecord| earlier.phase + MAX_LAG >= latest.phase;
        self.records.iter().skip(1).take_while(is_near).flat_map(move |earlier| {
            let distance = latest
                .first_page
                .zip(earlier.first_page)
                .map(|(page, before)| page.cast_signed() - before.cast_signed());
            let shifts = [0].into_iter().chain(distance.filter(|&distance| distance != 0));
            shifts
                .filter(move |&shift| self.likeness(latest, earlier, shift, striping) >= SAME / 2)
                .map(move |shift| Period { lag: latest.phase - earlier.phase, shift })
        })
    }

    /// How well the period would have foretold the latest phases with needs: the sum of their likeness
    /// to the ones `lag` before them.
    fn score(&self, Period { lag, shift }: Period, striping: Striping) -> usize {
        let likeness = |record: &PhaseRecord| {
            let model = self.record_of(record.phase.checked_sub(lag)?)?;
            Some(self.likeness(record, model, shift, striping))
        };
        let sum: usize = self.records.iter().take(WINDOW).filter_map(likeness).sum();
        // Any two runs of pages are alike under some shift, so one like pair shows nothing.
        sum.saturating_sub(if shift == 0 { 0 } else { SAME })
    }

    fn likeness(
        &self,
        record: &PhaseRecord,
        model: &PhaseRecord,
        shift: isize,
        striping: Striping,
    ) -> usize {
        if shift == 0 {
            return record.needs.likeness(&model.needs);
        }
        // A quick test first, since shifting takes time.
        let moved = model.first_page.map(|page| page.saturating_add_signed(shift));
        let is_near =
            moved.zip(record.first_page).is_some_and(|(moved, page)| moved.abs_diff(page) <= 1);
        if !is_near || model.needs.stripes().len() > MAX_DRIFTING_STRIPES {
            return 0;
        }
        record.needs.likeness(&model.needs.shifted(shift, &self.array, striping))
    }

    fn record_of(&self, phase: u64) -> Option<&PhaseRecord> {
        let index = self.records.binary_search_by(|record| phase.cmp(&record.phase)).ok()?;
        Some(&self.records[index])
    }
}
