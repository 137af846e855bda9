//! From a verdict to the end of the job.

use std::time::Duration;

use super::{Director, NodeHealth};
use crate::{JobStage, StoreOutcome, Verdict};

impl Director<'_> {
    /// Sets the job's verdict. The first verdict stands, unless it was only a symptom of this one.
    pub(super) fn conclude(&mut self, verdict: Verdict, grace: Duration) {
        self.record.checkpoints = self.view.checkpoints(&self.record);
        match &self.record.verdict {
            None => {
                self.record.stage =
                    if grace.is_zero() { JobStage::Stopping } else { JobStage::Ending(grace) }
            }
            Some(first) if first.may_be_a_symptom() && verdict.is_root_cause() => {}
            Some(_) => return,
        }
        self.record.verdict = Some(verdict);
    }

    fn find_root_cause(&mut self) {
        for (_, health) in self.health_of_live_nodes() {
            if let NodeHealth::Absent(cause) | NodeHealth::Down(cause) = health {
                self.conclude(cause, Duration::ZERO);
            }
        }
    }

    pub(super) fn let_ranks_end(&mut self, grace: Duration) {
        self.find_root_cause();
        let reports = self.view.reports_of(self.record.epoch);
        let mut ranks = reports.flat_map(|report| &report.progress.ranks);
        if self.view.time_in_stage > grace || ranks.all(|rank| rank.ending.is_some()) {
            self.record.stage = JobStage::Stopping;
        }
    }

    /// Returns true once every node has stopped, if the store has yet to be tidied.
    pub(super) fn stop(&mut self) -> bool {
        self.find_root_cause();
        self.probe_all_if_a_disk_hangs();
        let mut places = (0..self.record.agents().len()).filter(|&place| self.is_present(place));
        let have_stopped = places.all(|place| {
            self.report_at(place).is_some_and(|report| report.has_seen_stop && !report.has_process)
        });
        if have_stopped && self.has_left_store_alone() {
            self.on_closed(&StoreOutcome::Closed);
            return false;
        }
        have_stopped
    }

    /// Whether no node has written to the store. There is then nothing to tidy, and the job is
    /// spared another listing of every folder.
    fn has_left_store_alone(&self) -> bool {
        let is_untouched = |place| {
            self.report_at(place).is_some_and(|report| report.is_finished && !report.has_used_disk)
        };
        self.record.epoch == 0 && (0..self.record.agents().len()).all(is_untouched)
    }

    pub(super) fn on_closed(&mut self, outcome: &StoreOutcome) {
        // Whatever came after the last commit came too late to matter, and must not invite a
        // second run.
        if matches!(outcome, StoreOutcome::Finished) {
            self.record.verdict = Some(Verdict::Success);
        }
        let witness = self.record.has_witness.then(|| self.record.agents().len());
        let mut places = witness.into_iter().chain(0..self.record.members.len());
        let reporter = places.find(|&place| self.is_present(place));
        self.record.stage = JobStage::Ended { reporter: reporter.unwrap_or(self.view.own_place) };
    }
}
