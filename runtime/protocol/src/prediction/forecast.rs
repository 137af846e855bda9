//! Learns which pages a rank reads after each barrier, so that they can come with the barrier.
//!
//! A **phase** is the time between two barriers. When three phases have each had to fetch a run of
//! pages, and the runs lie on a line, the line is followed on: a stencil's halo stays where it is,
//! and MGS's pivot moves by a row. A page that was forecast causes no fault, so nothing shows that
//! it was used. A series therefore runs out, and the fault that follows renews it for twice as
//! long.

use std::collections::VecDeque;
use std::ops::Range;

use crate::Rank;

/// A phase that fetches more is streaming, which is read-ahead's business.
const MAX_RUNS_PER_PHASE: usize = 4;
const MAX_RUN_PAGES: usize = 256;
const MAX_REMEMBERED_RUNS: usize = 16;
const MAX_SERIES: usize = 8;
/// How many periods a series is followed for. It bounds what is fetched in vain when a pattern
/// ends.
const FIRST_LIFETIME: usize = 4;
const MAX_LIFETIME: usize = 128;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct FetchedRun {
    rank: Rank,
    phase: usize,
    pages: Range<usize>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Series {
    /// The latest run of the series that had to be fetched on a fault.
    origin: FetchedRun,
    /// How many phases lie between two runs.
    period: usize,
    /// How many pages the run moves by in each period.
    stride: isize,
    /// For how many periods after `origin` the series is followed.
    lifetime: usize,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Forecast {
    phase: usize,
    /// This phase's runs. If it has had too many, there is one more than the limit.
    current: Vec<FetchedRun>,
    /// The runs of earlier phases, the latest first.
    past: VecDeque<FetchedRun>,
    series: VecDeque<Series>,
}

impl Series {
    /// The series that three runs lie on, if any. `runs` has the earliest first.
    fn through(runs: [&FetchedRun; 3]) -> Option<Self> {
        let [first, second, last] = runs;
        let gaps = [second.phase.checked_sub(first.phase)?, last.phase.checked_sub(second.phase)?];
        // A node that owns every fourth pivot fetches with gaps of one and two phases.
        let period = Some(gaps[0].min(gaps[1])).filter(|&period| period > 0)?;
        let distance = second.pages.start.cast_signed() - first.pages.start.cast_signed();
        let stride = distance / (gaps[0] / period).cast_signed();
        let series = Self { origin: first.clone(), period, stride, lifetime: FIRST_LIFETIME };
        (series.has(second) && series.has(last)).then(|| Self { origin: last.clone(), ..series })
    }

    fn at(&self, phase: usize) -> Option<Range<usize>> {
        let since =
            phase.checked_sub(self.origin.phase).filter(|since| since % self.period == 0)?;
        let distance = self.stride.checked_mul((since / self.period).cast_signed())?;
        let start = self.origin.pages.start.checked_add_signed(distance)?;
        Some(start..start + self.origin.pages.len())
    }

    fn has(&self, run: &FetchedRun) -> bool {
        run.rank == self.origin.rank && self.at(run.phase).as_ref() == Some(&run.pages)
    }

    fn last_phase(&self) -> usize {
        self.origin.phase + self.lifetime * self.period
    }
}

impl Forecast {
    /// Records pages that a rank has read in this phase, and that were not forecast.
    pub fn on_fetched(&mut self, rank: Rank, mut pages: Range<usize>) {
        // What comes before the first barrier is set-up.
        if self.phase == 0 || self.current.len() > MAX_RUNS_PER_PHASE {
            return;
        }
        // Replies come in any order, so this may join two runs.
        self.current.retain(|run| {
            let is_adjacent =
                run.rank == rank && run.pages.start <= pages.end && pages.start <= run.pages.end;
            if is_adjacent {
                pages = run.pages.start.min(pages.start)..run.pages.end.max(pages.end);
            }
            !is_adjacent
        });
        self.current.push(FetchedRun { rank, phase: self.phase, pages });
    }

    pub fn on_barrier(&mut self) {
        let runs = std::mem::take(&mut self.current);
        if runs.len() <= MAX_RUNS_PER_PHASE {
            runs.into_iter()
                .filter(|run| run.pages.len() <= MAX_RUN_PAGES)
                .for_each(|run| self.learn(run));
        }
        self.phase += 1;
        self.series
            .retain(|series| self.phase <= series.last_phase() + FIRST_LIFETIME * series.period);
    }

    fn learn(&mut self, run: FetchedRun) {
        if let Some(series) = self.series.iter_mut().find(|series| series.has(&run)) {
            (series.origin, series.lifetime) = (run, MAX_LIFETIME.min(2 * series.lifetime));
            return;
        }
        let pairs = (0..self.past.len())
            .flat_map(|second| (second + 1..self.past.len()).map(move |first| (first, second)));
        let found = pairs.into_iter().find_map(|(first, second)| {
            Series::through([&self.past[first], &self.past[second], &run])
        });
        if let Some(series) = found {
            self.series.truncate(MAX_SERIES - 1);
            self.series.push_front(series);
        }
        self.past.truncate(MAX_REMEMBERED_RUNS - 1);
        self.past.push_front(run);
    }

    /// What will be read in the phase that is this many after the current one.
    pub fn ahead(&self, phases: usize) -> Vec<(Rank, Range<usize>)> {
        let phase = self.phase + phases;
        let current = self.series.iter().filter(|series| phase <= series.last_phase());
        let pages = |series: &Series| {
            let Range { start, end } = series.at(phase)?;
            // What reaches into the next run was read ahead, and has yet to be written.
            let next = start.checked_add_signed(series.stride).filter(|&next| next > start);
            Some((series.origin.rank, start..next.map_or(end, |next| next.min(end))))
        };
        current.filter_map(pages).collect()
    }
}
