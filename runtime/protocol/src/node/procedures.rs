//! Carries out procedures: calls the parts of the node at the start of a procedure, in each of its
//! stages, and at its end.

use std::ops::Range;

use pagemesh_checkpoint::{EpochPlan, Level, MemoryMetadata};

use super::EpochState;
use crate::checkpointing::{BackgroundCopy, PrepareGoal, roll_back};
use crate::outbox::Outbox;
use crate::paging::{Paging, Restripe};
use crate::procedure::{EpochStart, Procedure, ProcedureStep, Stage};
use crate::{Action, CollectiveOp, EpochConfig, Failure};

impl EpochState {
    /// Rolls memory back to the plan's checkpoint, forgets all else, and starts the epoch's
    /// procedure.
    pub(super) fn begin_epoch(&mut self, plan: &EpochPlan, out: &mut Outbox) {
        let EpochStart { level, arrays, commits, planner, procedure } =
            EpochStart::new(plan, out.config);
        let before = std::mem::replace(self, Self { arrays, planner, ..Self::new(commits) });
        let Self { mut paging, mut checkpoint, commits, .. } = before;
        // Another node may have switched to a checkpoint that this one had only prepared.
        let counts = |metadata: Option<&MemoryMetadata>| metadata.map(|it| it.manifest.counts);
        let must_switch = level == Level::Memory
            && counts(commits.history.memory.as_deref()) != counts(plan.memory.as_deref());
        if must_switch {
            checkpoint.switch(Level::Memory, &mut paging.cache, out);
        }
        self.paging = roll_back(level, &self.arrays, &mut checkpoint, &paging, out);
        self.checkpoint = checkpoint;
        if must_switch {
            self.paging.storage.seal(&self.commits.draft, out);
        }
        self.foreground.start(procedure);
    }

    /// Moves the collective call on, or the procedure that follows it. Returns false if it has to
    /// wait.
    pub(super) fn advance_foreground(&mut self, out: &mut Outbox) -> Result<bool, Failure> {
        if self.foreground.is_idle() && !self.planner.have_all_exited {
            if self.held_back.is_none() {
                self.collectives.count_exits(out)?;
                if let Some(is_barrier) = self.collectives.take_arrival(out.config) {
                    // What this sends leaves before the node's own message for the round.
                    let (coherence, cx) = &mut self.split(out);
                    coherence.on_ranks_arrived(is_barrier, cx);
                    return Ok(true);
                }
                self.held_back = self.collectives.advance(out)?;
                if self.held_back.is_none() {
                    self.coherence.on_waiting_for_nodes(out);
                }
            }
            let is_free = self.background.is_idle();
            let Some(call) = self.held_back.take_if(|call| is_free || call.needs_no_stages())
            else {
                return Ok(false);
            };
            // A node without ranks learns only now which call it was.
            if out.config.local_ranks == 0 && call.op == CollectiveOp::Exchange {
                let (coherence, cx) = &mut self.split(out);
                coherence.on_ranks_arrived(true, cx);
            }
            let procedure =
                self.planner.plan(call, &mut self.arrays, &mut self.commits, out.config);
            self.begin_procedure(procedure, out.config)?;
        }
        let is_done = self.foreground.stage().is_some_and(|stage| self.is_done(stage, out.config));
        match self.foreground.advance(is_done, out)? {
            ProcedureStep::Wait => return Ok(false),
            ProcedureStep::StageEnded => {}
            ProcedureStep::Begin(stage) => self.begin_stage(stage, out),
            ProcedureStep::End(Procedure { frees, last_actions, sequel, .. }) => {
                self.paging.cache.is_frozen = false;
                frees.into_iter().for_each(|pages| self.free_array(pages, out));
                let (coherence, cx) = &mut self.split(out);
                coherence.on_phase_begun(cx);
                last_actions.into_iter().for_each(|action| out.act(action));
                sequel.into_iter().for_each(|sequel| self.background.start(*sequel));
            }
        }
        Ok(true)
    }

    /// Moves the checkpoint in the background on. Returns false if it has to wait, or there is
    /// none.
    pub(super) fn advance_background(&mut self, out: &mut Outbox) -> Result<bool, Failure> {
        let is_done = self.background.stage().is_some_and(|stage| self.is_done(stage, out.config));
        match self.background.advance(is_done, out)? {
            ProcedureStep::Wait => return Ok(false),
            ProcedureStep::StageEnded => {}
            ProcedureStep::Begin(stage) => self.begin_stage(stage, out),
            ProcedureStep::End(procedure) => {
                self.checkpoint.background = None;
                procedure.last_actions.into_iter().for_each(|action| out.act(action));
            }
        }
        Ok(true)
    }

    fn begin_procedure(
        &mut self,
        procedure: Procedure,
        config: &EpochConfig,
    ) -> Result<(), Failure> {
        if let Some(pages) = procedure.closes.clone() {
            self.coherence.close(&pages)?;
            self.predictor.forget(&pages, config);
            self.paging.cache.close(config.striping.stripes(&pages));
            self.arrays.close(pages);
        }
        self.paging.cache.is_frozen = procedure.freezes;
        if procedure.sequel.is_some() {
            self.checkpoint.background = Some(BackgroundCopy::default());
        }
        self.foreground.start(procedure);
        Ok(())
    }

    fn begin_stage(&mut self, stage: Stage, out: &mut Outbox) {
        let Self { prepare, checkpoint, commits, paging: Paging { cache, storage, .. }, .. } = self;
        match stage {
            Stage::Meet => {}
            Stage::Drain(_) => self.coherence.drain(out),
            Stage::PreparePages(pages, goal) => {
                if goal != PrepareGoal::Flush {
                    out.act(Action::ProtectAll);
                }
                prepare.begin(pages, goal, &self.arrays, out.config);
            }
            Stage::SendReplicas => {
                if let Some(copy) = &mut checkpoint.background {
                    copy.has_started = true;
                }
            }
            Stage::Switch(metadata) => {
                checkpoint.switch(Level::Memory, cache, out);
                commits.seal(metadata, storage, out);
            }
            Stage::PrepareCommit(next) => commits.prepare(&next, storage, out),
            Stage::DecideCommit(next) => commits.decide(next, storage, out),
            Stage::CleanCommit(committed) => {
                checkpoint.switch(Level::Permanent, cache, out);
                commits.clean(committed, &self.arrays, storage, out);
            }
            Stage::Register => prepare.register(checkpoint.copies_by_stripe(cache), out),
            Stage::Restripe(reconfiguration) => {
                let files = commits.files_to_restripe(reconfiguration.change);
                self.restripe = Some(Restripe::new(reconfiguration, files));
            }
            Stage::Disk(task) => storage.run(task, out),
        }
    }

    /// Takes one step in the stages whose work goes a few stripes at a time. Returns false if they
    /// all have to wait.
    pub(super) fn advance_stage_work(&mut self, out: &mut Outbox) -> bool {
        let Self { arrays, coherence, paging, prepare, checkpoint, restripe, .. } = self;
        let is_background = checkpoint.is_in_background();
        let plan = |stripes, goal, out: &mut Outbox| {
            coherence.directory().plan_checkpoint(stripes, goal, is_background, arrays, out)
        };
        prepare.advance(is_background, arrays, out, plan)
            || restripe.as_mut().is_some_and(|restripe| restripe.advance(&mut paging.storage, out))
            || checkpoint.advance_background(out)
    }

    /// Whether this node has done its part of a stage that it has begun.
    fn is_done(&self, stage: &Stage, config: &EpochConfig) -> bool {
        match stage {
            Stage::Meet | Stage::Switch(_) => true,
            Stage::Drain(pages) => {
                let stripes = config.striping.stripes(pages);
                self.coherence.is_drained(&stripes)
                    && self.paging.evictions.within(stripes).next().is_none()
            }
            Stage::PreparePages(..) | Stage::Register => self.prepare.is_done(),
            Stage::SendReplicas => {
                self.checkpoint.background.as_ref().is_none_or(BackgroundCopy::is_done)
            }
            Stage::Restripe(_) => self.restripe.as_ref().is_none_or(Restripe::is_done),
            Stage::PrepareCommit(_)
            | Stage::DecideCommit(_)
            | Stage::CleanCommit(_)
            | Stage::Disk(_) => self.paging.storage.is_idle(),
        }
    }

    /// Makes every part forget an array that all nodes have drained.
    fn free_array(&mut self, pages: Range<usize>, out: &mut Outbox) {
        let stripes = out.config.striping.stripes(&pages);
        self.checkpoint.on_array_freed(stripes.clone(), &mut self.paging.cache, out);
        self.arrays.remove(pages.clone());
        self.coherence.forget(stripes.clone());
        self.predictor.read_ahead.forget(pages.start, stripes.clone());
        self.paging.cache.forget(stripes.clone());
        self.paging.storage.forget(stripes.clone(), out);
        out.act(Action::DiscardRange { pages, stripes });
    }
}
