//! Prediction: proposes pages to fetch before a rank touches them.
//!
//! The [`Predictor`] only observes and proposes. It sends no message, emits no action and changes
//! no page's state, and what it proposes is fetched by an ordinary transfer. So a wrong guess costs
//! time and never a value. It has three sources: [`read_ahead`] follows runs of faults, the
//! [`forecast`] repeats what earlier phases read, and [`hints`] come from the program.

mod forecast;
mod hints;
mod read_ahead;

use pagemesh_pfs::{Pages, Striping};

use self::forecast::Forecast;
use self::hints::Hints;
use self::read_ahead::ReadAhead;
use crate::arrays::ArrayTable;
use crate::{EpochConfig, Rank, Transfer};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Predictor {
    pub read_ahead: ReadAhead,
    pub forecast: Forecast,
    pub hints: Hints,
}

impl Predictor {
    /// A fetch for a rank has ended. `was_forecast` says that the forecast had proposed it.
    pub fn on_fetched(
        &mut self,
        rank: Rank,
        transfer: &Transfer,
        was_forecast: bool,
        config: &EpochConfig,
    ) {
        if !was_forecast && config.layout.live_count() > 1 {
            let runs = config.striping.runs(transfer.asked.with(transfer.shared));
            runs.for_each(|run| self.forecast.on_fetched(rank, run));
        }
        self.read_ahead.on_fetched(rank, transfer, config.striping);
    }

    /// A collective call has ended, so the program may now use its pages differently.
    pub fn on_collective_ended(&mut self, is_barrier: bool, config: &EpochConfig) {
        self.read_ahead.on_new_phase();
        if is_barrier && config.layout.live_count() > 1 {
            self.forecast.on_barrier();
        }
    }

    /// The pages that ranks will probably read in the phase that is `phases` after the current one.
    pub fn forecast_pages<'a>(
        &self,
        phases: usize,
        arrays: &'a ArrayTable,
        striping: Striping,
    ) -> impl Iterator<Item = (Rank, Pages)> + use<'a> {
        self.forecast.ahead(phases).into_iter().flat_map(move |(rank, pages)| {
            let array_end = arrays.open_around(pages.start).map_or(0, |array| array.pages.end);
            striping.split(pages.start..pages.end.min(array_end)).map(move |pages| (rank, pages))
        })
    }
}
