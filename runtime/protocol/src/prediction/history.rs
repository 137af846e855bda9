//! One array's history: what past phases needed of it, and the period with which that repeats.
//!
//! Nothing tells a node where a program's loop begins, so it compares the phases' needs. Whenever a
//! phase turns out otherwise than expected, the node looks for the distance at which the latest
//! phases have the longest match with earlier ones. That covers double buffers and any number of
//! barriers a step. A match may also be shifted by some pages, as when a pivot moves down a matrix.
//!
//! A period is kept until a better one is found, or until it has failed several times in a row. So
//! a pattern that jumps, or slips by one barrier, is followed again one period later.

use std::collections::VecDeque;
use std::ops::Range;

use pagemesh_pfs::Striping;

use super::needs::Needs;

/// The longest period, in phases.
const MAX_LAG: u64 = 1024;
/// The phases with needs that are remembered of an array.
const MAX_RECORDS: usize = 128;
/// A match this long is as good as any longer one.
const MAX_MATCH: usize = 16;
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
}

impl History {
    pub fn new(array: Range<usize>) -> Self {
        Self { array, records: VecDeque::new(), stripes: 0, period: None, failures: 0 }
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
        if !matches!(outcome, Outcome::Expected(_)) {
            self.period = self.find_period(striping).or(self.period);
        }
    }

    /// What `phase` will probably need. It must be at most two after the last that has ended.
    pub fn predict(&self, phase: u64, striping: Striping) -> Option<(Needs, Trust)> {
        let Period { lag, shift } = self.period?;
        // The phase just before has not ended yet, so a period of one is applied twice.
        let (lag, shift) = if lag == 1 { (2, 2 * shift) } else { (lag, shift) };
        let model = phase.checked_sub(lag)?;
        let index = self.records.binary_search_by(|record| model.cmp(&record.phase)).ok()?;
        let PhaseRecord { needs, trust, .. } = &self.records[index];
        Some((needs.shifted(shift, &self.array, striping), *trust))
    }

    /// The shortest of the periods that explain the latest phases best, if it is convincing and
    /// beats the present one.
    fn find_period(&self, striping: Striping) -> Option<Period> {
        let latest = self.records.front()?;
        let first_page = latest.first_page?;
        // One match is enough for a first period, but may be chance once there is or was another.
        let to_convince = usize::from(self.period.is_some()).max(self.failures.min(MAX_MATCH / 2));
        let present = self.period.map_or(0, |period| self.match_length(period, striping));
        let (mut best, mut to_beat) = (None, present.max(to_convince));
        let is_near = |record: &&PhaseRecord| record.phase + MAX_LAG >= latest.phase;
        for earlier in self.records.iter().skip(1).take_while(is_near) {
            let Some(earlier_page) = earlier.first_page.filter(|_| to_beat < MAX_MATCH) else {
                continue;
            };
            let distance = first_page.cast_signed() - earlier_page.cast_signed();
            let may_drift = distance != 0 && latest.needs.stripes().len() <= MAX_DRIFTING_STRIPES;
            for shift in [0].into_iter().chain(may_drift.then_some(distance)) {
                let period = Period { lag: latest.phase - earlier.phase, shift };
                let length = self.match_length(period, striping);
                if length > to_beat {
                    (best, to_beat) = (Some(period), length);
                }
            }
        }
        best
    }

    /// How many of the latest phases with needs follow the period, without a gap or an extra one.
    fn match_length(&self, Period { lag, shift }: Period, striping: Striping) -> usize {
        let records = self.records.iter().filter(|record| record.first_page.is_some());
        let now = self.records.front().map_or(0, |latest| latest.phase);
        let models = records.clone().skip_while(|model| model.phase + lag > now);
        let follows = |(record, model): &(&PhaseRecord, &PhaseRecord)| {
            model.phase + lag == record.phase
                && (shift == 0 || model.needs.stripes().len() <= MAX_DRIFTING_STRIPES)
                && record.needs.resembles(&model.needs.shifted(shift, &self.array, striping))
        };
        let length = records.zip(models).take(MAX_MATCH).take_while(follows).count();
        // Any two phases match under some shift, so the first match shows nothing.
        length.saturating_sub(usize::from(shift != 0))
    }
}
