//! From a failure to the next epoch.
//!
//! The nodes halt and say how far they have come. With at most one of them gone, they roll back
//! among themselves. After more, or after a failure in the middle of that, all start again from the
//! store. While two hosts are out of reach, so are some pages, and the job waits.

use std::collections::BTreeSet;
use std::time::Duration;

use pagemesh_checkpoint::{CheckpointCounts, EpochPlan, Level, NodeChange};
use pagemesh_pfs::NodeId;

use super::{Director, NodeHealth};
use crate::announcements::describe_recovery;
use crate::failure_detector::Presence;
use crate::record::{Fallback, Pause, Recovery};
use crate::verdict::RESUME_HINT;
use crate::{
    Assignment, FolderState, JobStage, MemberReport, NodeError, OpenedStore, RollbackEntry,
    StoreOutcome, Verdict,
};

/// A crash uses up one retry, since it will probably happen again. A failure from outside, such as
/// SIGKILL, uses a tenth of one.
const COST_OF_CRASH: u64 = 10;
const MAX_LOGGED_ROLLBACKS: usize = 200;
/// When one rank fails for good, the others get this long to print what they have to say.
const GRACE_AFTER_FAILURE: Duration = Duration::from_millis(250);

impl<'a> Director<'a> {
    fn give_up(&mut self, reason: String) {
        self.conclude(Verdict::Error(NodeError::Other(reason)), Duration::ZERO);
    }

    /// Votes the node's process out, by raising its generation in the record. The vote is Raft's
    /// commit of that record: the node's agent then kills the process, and no later epoch has it.
    fn vote_out(&mut self, node: NodeId) {
        let agent = self.record.agent_of(node).id;
        let assignment = &mut self.record.assignments[node.0];
        (assignment.agent, assignment.generation) = (agent, assignment.generation + 1);
    }

    /// The reports of all live nodes, if they have all come and none has a failure to deal with.
    fn healthy_reports(&mut self) -> Option<Vec<&'a MemberReport>> {
        let (mut reports, mut causes, mut is_complete) = (Vec::new(), Vec::new(), true);
        for (_, health) in self.health_of_live_nodes() {
            match health {
                NodeHealth::Absent(cause) | NodeHealth::Down(cause) => causes.push(cause),
                NodeHealth::Unknown => is_complete = false,
                NodeHealth::Up(report) => reports.push(report),
            }
        }
        // A rank that dies while other nodes still restore has to wait for them.
        let is_due =
            |cause: &Verdict| self.record.stage == JobStage::Running || !cause.is_a_ranks_death();
        causes.extend(
            reports.iter().filter_map(|report| report.progress.failure.clone()).filter(is_due),
        );
        match causes.into_iter().min_by_key(|cause| !cause.is_curable()) {
            Some(cause) => self.on_failure(cause),
            None => return is_complete.then_some(reports),
        }
        None
    }

    fn has_finished(&mut self) -> bool {
        let has_finished = self.view.all_reports().any(|report| report.is_finished);
        if has_finished {
            self.conclude(Verdict::Success, Duration::ZERO);
        }
        has_finished
    }

    fn on_failure(&mut self, cause: Verdict) {
        if self.has_finished() {
            return;
        }
        if !cause.is_curable() {
            let has_more_to_say = matches!(cause, Verdict::RankExited { .. });
            return self.conclude(cause, GRACE_AFTER_FAILURE * u32::from(has_more_to_say));
        }
        self.reset_retries_if_progressed();
        self.record.retry_cost += if cause.is_crash() { COST_OF_CRASH } else { 1 };
        if self.record.has_used_up_retries() {
            return self.conclude(cause, GRACE_AFTER_FAILURE);
        }
        if self.record.stage == JobStage::Running {
            self.begin_halting(Some(cause));
        } else {
            let mut recovery = self.record.recovery.take().unwrap_or_else(|| self.new_recovery());
            // This is a further failure, so even a symptom of it is news.
            recovery.causes.extend(Some(cause).filter(|cause| !recovery.causes.contains(cause)));
            self.record.recovery = Some(recovery);
            self.begin_opening_store(Fallback::DuringRecovery);
        }
    }

    fn reset_retries_if_progressed(&mut self) {
        if self.view.reports_of(self.record.epoch).any(|report| report.progress.has_progressed) {
            self.record.retry_cost = 0;
        }
    }

    fn new_recovery(&self) -> Recovery {
        let report = self.record.layout.live().find_map(|node| self.report_of(node));
        let checkpointed_at = report.map(|report| report.checkpointed_at).unwrap_or_default();
        Recovery {
            causes: Vec::new(),
            newest: self.record.checkpoints,
            fallback: None,
            since: self.view.now,
            checkpointed_at,
        }
    }

    fn begin_halting(&mut self, cause: Option<Verdict>) {
        self.record.checkpoints = self.view.checkpoints(&self.record);
        self.record.recovery =
            Some(Recovery { causes: Vec::from_iter(cause), ..self.new_recovery() });
        self.record.epoch += 1;
        self.record.stage = JobStage::Halting { dead: BTreeSet::new() };
    }

    fn begin_opening_store(&mut self, fallback: Fallback) {
        for (node, health) in self.health_of_live_nodes() {
            if let NodeHealth::Absent(cause) | NodeHealth::Down(cause) = health {
                self.blame(node, cause);
            }
        }
        if let Some(recovery) = &mut self.record.recovery {
            recovery.fallback.get_or_insert(fallback);
        }
        (0..self.record.assignments.len()).for_each(|node| self.vote_out(NodeId(node)));
        self.record.epoch += 1;
        self.record.stage = JobStage::OpeningStore;
    }

    /// Records why a node is down or absent. A node that is down must then be voted out, or its
    /// failure would be counted again.
    fn blame(&mut self, node: NodeId, cause: Verdict) {
        if let Verdict::Resource(failure) = &cause {
            self.on_resource_failure(node, failure);
        }
        if let Some(Recovery { causes, .. }) = &mut self.record.recovery
            && !causes.contains(&cause)
        {
            // The failure of the node is the likely reason for whatever was noticed last.
            causes.pop_if(|last| last.may_be_a_symptom());
            causes.push(cause);
        }
    }

    pub(super) fn run(&mut self) {
        let Some(reports) = self.healthy_reports() else { return };
        let pause = self.record.pause;
        let has_paused = reports.iter().any(|report| report.progress.paused_for == pause);
        match pause {
            _ if reports.iter().all(|report| report.is_finished) => _ = self.has_finished(),
            Some(Pause::Suspend) if has_paused => self.conclude(Verdict::Suspended, Duration::ZERO),
            Some(Pause::Suspend) => {}
            Some(Pause::Rejoin(node)) if self.can_rejoin(node) => {
                if has_paused {
                    self.reset_retries_if_progressed();
                    self.begin_halting(None);
                }
            }
            _ => {
                let lost = self.record.layout.lost.iter().rev();
                self.record.pause =
                    lost.copied().find(|&node| self.can_rejoin(node)).map(Pause::Rejoin);
            }
        }
    }

    fn can_rejoin(&self, node: NodeId) -> bool {
        let assignment = &self.record.assignments[node.0];
        let is_free = |report: &MemberReport| {
            report.generation == assignment.generation
                && !report.has_process
                && report.folder != FolderState::Locked
        };
        assignment.is_rejoining
            && self.is_present(self.record.place_of(node))
            && self.report_of(node).is_some_and(is_free)
            && self.has_passed_probe(node) == Some(true)
    }

    pub(super) fn halt(&mut self, mut dead: BTreeSet<NodeId>) {
        if self.has_finished() {
            return;
        }
        let (mut histories, mut changes, mut absent) = (Vec::new(), Vec::new(), Vec::new());
        for (node, health) in self.health_of_live_nodes() {
            match health {
                NodeHealth::Absent(cause) => {
                    self.blame(node, cause);
                    absent.push(node);
                    changes.push(NodeChange::Lost(node));
                }
                NodeHealth::Down(cause) => {
                    self.blame(node, cause);
                    self.vote_out(node);
                    dead.insert(node);
                }
                NodeHealth::Up(report) if dead.contains(&node) && !report.has_process => {
                    let has_disk = report.folder == FolderState::Intact
                        && self.record.assignments[node.0].disk_failure.is_none();
                    let change = if has_disk { NodeChange::Restarted } else { NodeChange::Lost };
                    changes.push(change(node));
                }
                NodeHealth::Up(report) if !dead.contains(&node) => {
                    if let Some(error) = report.progress.failure.clone() {
                        return self.conclude(error, Duration::ZERO);
                    }
                    histories.extend(report.progress.history.clone());
                }
                NodeHealth::Up(_) | NodeHealth::Unknown => {}
            }
        }
        self.record.stage = JobStage::Halting { dead };
        if !self.can_go_on_without(&absent)
            || histories.len() + changes.len() < self.record.layout.live_count()
            || !self.can_cover_failed_disks()
        {
            return;
        }
        let change = changes.first().copied().or(match self.record.pause {
            Some(Pause::Rejoin(node)) if self.can_rejoin(node) => Some(NodeChange::Returned(node)),
            _ => None,
        });
        // The store knows best whether a last commit is whole, and can finish it.
        let is_possible =
            |plan: &EpochPlan| changes.len() < 2 && plan.committed.finished_run != self.record.run;
        let Some(plan) =
            EpochPlan::after_failure(self.record.epoch, &histories, change).filter(is_possible)
        else {
            return self.begin_opening_store(match changes.len() {
                0 | 1 => Fallback::NoOtherNode,
                _ => Fallback::SeveralAtOnce,
            });
        };
        if let Some(NodeChange::Lost(node) | NodeChange::Returned(node)) = change {
            // A node whose folder is gone waits for the user, who may have a disk to replace.
            let report = self.report_of(node);
            let is_blank = report.is_some_and(|report| report.folder == FolderState::Blank);
            let assignment = &mut self.record.assignments[node.0];
            assignment.is_rejoining =
                assignment.disk_failure.is_none() && (absent.contains(&node) || !is_blank);
            self.vote_out(node);
        }
        self.begin_listening(plan);
    }

    /// Whether the job can go on now without these nodes. If it needs them and has waited long
    /// enough, this ends the job.
    fn can_go_on_without(&mut self, absent: &[NodeId]) -> bool {
        if absent.len() < 2.min(self.record.layout.live_count()) {
            return absent.is_empty() || !self.view.detector.is_settling();
        }
        let places: Vec<_> = absent.iter().map(|&node| self.record.place_of(node)).collect();
        if self.end_if_disks_hang(&places) {
            return false;
        }
        let settings = &self.record.settings;
        let patience = match places.iter().all(|&place| self.presence(place) == Presence::Gone) {
            true if self.record.has_witness => settings.start_timeout,
            true => Duration::ZERO,
            false => settings.node_timeout + settings.partition_timeout,
        };
        if self.record.pause == Some(Pause::Suspend) {
            // No safe point will come.
            self.conclude(Verdict::Interrupted(libc::SIGTERM), Duration::ZERO);
        } else if self.view.time_in_stage >= patience {
            self.give_up(format!(
                "the job has lost {} at once, and some pages have no other copy. {RESUME_HINT}",
                self.record.hosts(places)
            ));
        }
        false
    }

    /// Returns true once no node runs, and enough hosts are present to open the store.
    pub(super) fn stop_all_nodes(&mut self) -> bool {
        if self.record.config.is_none() {
            let missing: Vec<_> =
                (0..self.record.agents().len()).filter(|&place| !self.is_present(place)).collect();
            if !missing.is_empty() && !self.end_if_disks_hang(&missing) {
                let hosts = self.record.hosts(&missing);
                self.give_up(format!("{hosts} dropped out while the job started"));
            }
            return missing.is_empty();
        }
        let (mut absent, mut have_all_stopped) = (Vec::new(), true);
        for node in (0..self.record.assignments.len()).map(NodeId) {
            match self.health(node) {
                NodeHealth::Absent(cause) if self.record.layout.has(node) => {
                    self.blame(node, cause);
                    absent.push(node);
                }
                NodeHealth::Absent(_) => {}
                NodeHealth::Up(report) => have_all_stopped &= !report.has_process,
                NodeHealth::Unknown => have_all_stopped = false,
                NodeHealth::Down(cause) => {
                    if self.record.layout.has(node) {
                        self.blame(node, cause);
                    }
                    self.vote_out(node);
                    have_all_stopped = false;
                }
            }
        }
        self.can_go_on_without(&absent) && have_all_stopped && self.can_cover_failed_disks()
    }

    pub(super) fn on_opened(&mut self, outcome: StoreOutcome) {
        let (store, config, node_places) = match outcome {
            StoreOutcome::Opened { store, config, node_places } => (store, config, node_places),
            // The last recovery gave a node up, but was cut short before the store recorded
            // that. With the store's layout, `stop_all_nodes` waits for either absent node.
            StoreOutcome::OutOfReach(layout) => {
                self.record.layout = layout;
                return;
            }
            StoreOutcome::Failed(reason) => return self.give_up(reason),
            StoreOutcome::Finished | StoreOutcome::Closed => {
                return self.conclude(Verdict::Success, Duration::ZERO);
            }
        };
        let OpenedStore { catalogue, next_commit, is_whole, disk_failure } = *store;
        let record = &mut self.record;
        if record.config.replace(config).is_none() {
            let assignment = |(place, folder): (usize, _)| Assignment {
                agent: record.members[place].id,
                folder,
                disk_failure: None,
                has_had_resource_failure: false,
                generation: 0,
                is_rejoining: false,
            };
            record.assignments =
                node_places.into_iter().zip(catalogue.folders()).map(assignment).collect();
        }
        if let Some((node, failure)) = disk_failure {
            record.assignments[node.0].disk_failure = Some(failure);
        }
        for node in &catalogue.layout.lost {
            let assignment = &mut record.assignments[node.0];
            assignment.is_rejoining = assignment.disk_failure.is_none();
        }
        record.is_store_whole = is_whole;
        self.begin_listening(EpochPlan::from_store(self.record.epoch, catalogue, next_commit));
    }

    fn begin_listening(&mut self, plan: EpochPlan) {
        self.record.layout = plan.layout().clone();
        self.record.checkpoints =
            plan.checkpoint().map_or(CheckpointCounts::default(), |(_, manifest)| manifest.counts);
        // The nodes may have finished a checkpoint that none of them had announced.
        if let Some(Recovery { newest, .. }) = &mut self.record.recovery {
            *newest =
                std::cmp::max_by_key(*newest, self.record.checkpoints, |counts| counts.total());
        }
        self.record.pause.take_if(|pause| *pause != Pause::Suspend);
        self.record.stage = JobStage::Listening(plan);
    }

    pub(super) fn listen(&mut self, plan: EpochPlan) {
        if let Some(reports) = self.healthy_reports()
            && reports.iter().all(|report| report.progress.address.is_some())
        {
            let mut addresses = vec![None; plan.layout().nodes];
            for (node, report) in plan.layout().live().zip(reports) {
                addresses[node.0] = report.progress.address;
            }
            self.record.stage = JobStage::Restoring { plan, addresses };
        }
    }

    pub(super) fn restore(&mut self, plan: &EpochPlan) {
        let reports = self.healthy_reports();
        if !reports.is_some_and(|all| all.iter().all(|report| report.progress.is_ready)) {
            return;
        }
        self.record.stage = JobStage::Running;
        if let Some(recovery) = self.record.recovery.take() {
            let Recovery { since, checkpointed_at, .. } = recovery;
            let level = plan.checkpoint().map_or(Level::Permanent, |(level, _)| level);
            let work_lost = since.saturating_sub(checkpointed_at[level as usize]);
            self.record.rollbacks += u64::from(!recovery.causes.is_empty());
            let log = &mut self.record.rollback_log;
            log.drain(..(log.len() + 1).saturating_sub(MAX_LOGGED_ROLLBACKS));
            log.push(RollbackEntry {
                at_seconds: since.as_secs_f64(),
                description: describe_recovery(&recovery, plan, &self.record.assignments),
                work_lost_seconds: work_lost.as_secs_f64(),
                recovery_seconds: self.view.now.saturating_sub(since).as_secs_f64(),
            });
        }
    }
}

impl crate::Record {
    pub(crate) fn has_used_up_retries(&self) -> bool {
        self.retry_cost > u64::from(self.settings.retries) * COST_OF_CRASH
    }
}
