//! When the programs take checkpoints, and what they save.

use std::num::NonZeroUsize;
use std::time::Instant;

use anyhow::Result;
use pagemesh::{Job, Level};
use serde::{Deserialize, Serialize};

use super::input::InputHeader;

#[derive(clap::Args, Debug)]
pub struct CheckpointOptions {
    /// Take a memory checkpoint every K vectors (mgs) or rows of each rank (matmul)
    #[arg(long, value_name = "K")]
    checkpoint_every: Option<NonZeroUsize>,

    /// Take a permanent checkpoint every K vectors or rows
    #[arg(long, value_name = "K")]
    permanent_every: Option<NonZeroUsize>,
}

/// What a rank saves in a checkpoint: all that it needs, beside the arrays, to go on.
#[derive(Serialize, Deserialize)]
pub struct SavedState {
    pub inputs: Vec<InputHeader>,
    pub step: usize,
    pub seconds: f64,
}

/// Times the computation, across rollbacks, and takes its checkpoints.
pub struct Computation<'a> {
    job: Job,
    options: &'a CheckpointOptions,
    first: SavedState,
    start: Instant,
}

impl<'a> Computation<'a> {
    /// Starts the clock, from the `restored` time and step if there was a rollback. Collective.
    pub fn begin(
        job: Job,
        options: &'a CheckpointOptions,
        inputs: Vec<InputHeader>,
        restored: Option<&SavedState>,
    ) -> Result<Self> {
        let (step, seconds) = restored.map_or((0, 0.0), |state| (state.step, state.seconds));
        job.barrier()?;
        let first = SavedState { inputs, step, seconds };
        Ok(Self { job, options, first, start: Instant::now() })
    }

    fn seconds(&self) -> f64 {
        self.first.seconds + self.start.elapsed().as_secs_f64()
    }

    fn periods(&self) -> impl Iterator<Item = (Level, usize)> {
        let periods = [
            (Level::Permanent, self.options.permanent_every),
            (Level::Memory, self.options.checkpoint_every),
        ];
        periods.into_iter().filter_map(|(level, period)| Some((level, period?.get())))
    }

    /// Takes the checkpoint that is due, or else offers a safe point if `is_safe_point`. Collective.
    pub fn before_step(&self, step: usize, is_safe_point: bool) -> Result<()> {
        let state =
            || SavedState { inputs: self.first.inputs.clone(), step, seconds: self.seconds() };
        let is_due = |period| step > self.first.step && step.is_multiple_of(period);
        match self.periods().find(|&(_, period)| is_due(period)) {
            Some((level, _)) => self.job.checkpoint(level, &state())?,
            None if is_safe_point => _ = self.job.safe_point(&state())?,
            None => {}
        }
        Ok(())
    }

    /// The first step after `step` that is a multiple of `period` or has a checkpoint.
    pub fn next_stop(&self, step: usize, period: usize) -> usize {
        let next =
            |period: usize| (step + 1).checked_next_multiple_of(period).unwrap_or(usize::MAX);
        self.periods().map(|(_, period)| next(period)).fold(next(period), usize::min)
    }

    /// The time since the first `begin`, without what was rolled back. Collective.
    pub fn end(self) -> Result<f64> {
        self.job.barrier()?;
        Ok(self.seconds())
    }
}
