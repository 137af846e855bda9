//! Brings a member's own node in line with the record, and keeps the member's report.

use std::time::Duration;

use pagemesh_checkpoint::{CheckpointCounts, EpochPlan, Level, node_of_rank};
use pagemesh_pfs::NodeId;

use crate::disk_monitor::{DiskMonitor, DiskUser};
use crate::record::Pause;
use crate::report::EpochProgress;
use crate::schedule::CheckpointSchedule;
use crate::{
    Activity, FolderState, JobStage, MemberId, MemberReport, NodeError, NodeHost, NodeNotice,
    NodeOrder, ProcessExit, RankReport, Record, TICK, UserRequest, Verdict,
};

/// A node that has been told to stop is killed after this.
const GRACE_TO_STOP: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq, Eq)]
enum ProcessState {
    /// No process has been started in this generation.
    Unstarted,
    /// The process is between epochs. It listens for links of this epoch, or is about to.
    Waiting(u64),
    Serving,
    /// The process has been told to stop.
    Stopping,
    /// The process has ended, or has been voted out.
    Over,
}

pub(crate) struct Reconciler {
    pub report: MemberReport,
    pub disk: DiskMonitor,
    own: MemberId,
    node: Option<NodeId>,
    process: ProcessState,
    /// The time since the process last sent a notice, was killed, or was told to stop.
    silence: Duration,
    /// The peer that the node is trying to connect to, and for how long it has tried.
    calling: Option<(NodeId, Duration)>,
    schedule: CheckpointSchedule,
    /// The checkpoint that this epoch began at.
    origin: (Level, CheckpointCounts),
    /// What the node's earlier processes had seen.
    earlier_activity: Activity,
    checked_epoch: u64,
    signals_seen: usize,
    rejoins_seen: u64,
}

impl Reconciler {
    pub fn new(own: MemberId, record: &Record, now: Duration) -> Self {
        Self {
            report: MemberReport::default(),
            own,
            node: None,
            process: ProcessState::Unstarted,
            silence: Duration::ZERO,
            calling: None,
            disk: DiskMonitor::new(own.place),
            schedule: CheckpointSchedule::new(record.settings.intervals, now),
            origin: (Level::Permanent, CheckpointCounts::default()),
            earlier_activity: Activity::default(),
            checked_epoch: 0,
            signals_seen: record.signals.count,
            rejoins_seen: record.rejoin_requests,
        }
    }

    /// Whether this member asks for the timed checkpoints. Only the agent of rank 0's node does.
    fn schedules_checkpoints(&self, record: &Record) -> bool {
        let ranks = record.config.as_ref().map_or(1, |config| config.program.ranks);
        record.stage == JobStage::Running
            && self.process == ProcessState::Serving
            && self.node == Some(node_of_rank(&record.layout, ranks, 0))
    }

    pub fn deadline(&self, record: &Record) -> Option<Duration> {
        self.schedule.next_deadline().filter(|_| self.schedules_checkpoints(record))
    }

    fn fail(&mut self, cause: Verdict) {
        self.report.progress.failure.get_or_insert(cause);
    }

    pub fn follow(&mut self, record: &Record, now: Duration, host: &mut impl NodeHost) {
        if self.report.epoch != record.epoch {
            // An error that no rollback can cure outlasts the epoch, since the node does nothing
            // more until it is stopped.
            let failure = self.report.progress.failure.take();
            let failure =
                failure.filter(|cause| matches!(cause, Verdict::Error(_)) && !cause.is_curable());
            (self.report.epoch, self.report.progress) =
                (record.epoch, EpochProgress { failure, ..EpochProgress::default() });
        }
        self.report.has_seen_stop =
            matches!(record.stage, JobStage::Stopping | JobStage::Ended { .. });
        self.node = record.node_at(self.own.place);
        let Some(node) = self.node else { return };
        let assignment = &record.assignments[node.0];
        if self.report.generation != assignment.generation {
            (self.report.generation, self.report.down) = (assignment.generation, None);
            (self.report.folder, self.report.progress.failure) = (FolderState::Locked, None);
            self.kill(host);
        }
        if std::mem::replace(&mut self.rejoins_seen, record.rejoin_requests)
            != record.rejoin_requests
            && !record.layout.has(node)
        {
            self.report.hung_disk = None;
        }
        if self.report.hung_disk.is_some() {
            // A look at the folder would hang this member too, and the job may need its vote.
            if self.process != ProcessState::Over {
                self.kill(host);
            }
            return;
        }
        if !self.report.has_process
            && self.report.down.is_none()
            && self.process == ProcessState::Over
        {
            self.process = ProcessState::Unstarted;
            self.report.folder = host.claim_folder(assignment.folder);
        }
        self.disk.probe(node, record, &mut self.report, host);
        for signal in record.signals.catch_up(&mut self.signals_seen) {
            host.order(NodeOrder::Signal(signal));
        }
        match (&record.stage, self.process) {
            (JobStage::Halting { .. }, ProcessState::Serving) => self.halt(record.epoch, host),
            (JobStage::Halting { .. }, ProcessState::Waiting(epoch)) if epoch != record.epoch => {
                self.halt(record.epoch, host)
            }
            (JobStage::Listening(plan), _)
                if record.layout.has(node) && assignment.agent == self.own =>
            {
                match self.prepare(node, record, plan, host) {
                    Ok(()) => {}
                    Err(NodeError::Resource(failure)) => {
                        self.report.down = Some(Verdict::Resource(failure))
                    }
                    Err(error) => self.fail(Verdict::Error(error)),
                }
            }
            (JobStage::Restoring { plan, addresses }, ProcessState::Waiting(_))
                if self.report.progress.failure.is_none() =>
            {
                // A member that lags may have missed `JobStage::Listening`, where this is checked.
                if let Err(error) = self.check_program_once(record, plan, host) {
                    return self.fail(Verdict::Error(error));
                }
                let checkpoint =
                    plan.checkpoint().map(|(level, manifest)| (level, manifest.counts));
                self.origin = checkpoint.unwrap_or((Level::Permanent, CheckpointCounts::default()));
                (self.process, self.calling) = (ProcessState::Serving, None);
                self.report.progress.history = None;
                host.order(NodeOrder::Begin { node, record, plan, addresses });
            }
            (JobStage::Stopping, ProcessState::Waiting(_) | ProcessState::Serving) => {
                (self.process, self.silence) = (ProcessState::Stopping, Duration::ZERO);
                host.order(NodeOrder::Stop);
            }
            _ => {}
        }
        if self.schedules_checkpoints(record) {
            let urgent =
                record.pause.filter(|&pause| self.report.progress.paused_for != Some(pause));
            let due = self.schedule.take_due(now, urgent.map(Pause::level));
            due.into_iter().for_each(|level| host.order(NodeOrder::RequestCheckpoint(level)));
        }
    }

    fn check_program_once(
        &mut self,
        record: &Record,
        plan: &EpochPlan,
        host: &mut impl NodeHost,
    ) -> Result<(), NodeError> {
        if std::mem::replace(&mut self.checked_epoch, record.epoch) == record.epoch {
            return Ok(());
        }
        host.check_program(plan).map_err(NodeError::Other)
    }

    fn prepare(
        &mut self,
        node: NodeId,
        record: &Record,
        plan: &EpochPlan,
        host: &mut impl NodeHost,
    ) -> Result<(), NodeError> {
        self.check_program_once(record, plan, host)?;
        let has_failed = self.report.progress.failure.is_some() || self.report.down.is_some();
        if self.process == ProcessState::Unstarted && !has_failed {
            self.report.pid = host.start_node(node, record, plan)?;
            (self.process, self.silence) = (ProcessState::Waiting(record.epoch), Duration::ZERO);
            self.report.has_process = true;
            self.disk.on_node_started();
            self.earlier_activity = self.report.activity.clone();
        }
        Ok(())
    }

    fn halt(&mut self, epoch: u64, host: &mut impl NodeHost) {
        self.process = ProcessState::Waiting(epoch);
        host.order(NodeOrder::Halt(epoch));
    }

    fn kill(&mut self, host: &mut impl NodeHost) {
        (self.process, self.silence) = (ProcessState::Over, Duration::ZERO);
        host.order(NodeOrder::Kill);
    }

    /// Halts the node of a member that is cut off. The others may be going on without it, so its
    /// ranks must not run. Its memory stays, in case the others have waited.
    pub fn on_cut_off(&mut self, record: &Record, host: &mut impl NodeHost) {
        if let (ProcessState::Serving, Some(node)) = (self.process, self.node) {
            self.halt(record.epoch, host);
            self.fail(Verdict::CutOff { node: node.0 });
        }
    }

    pub fn on_tick(&mut self, record: &Record, is_beat: bool, host: &mut impl NodeHost) {
        self.disk.on_tick();
        let (Some(node), settings) = (self.node, &record.settings) else { return };
        let folder = record.assignments[node.0].folder;
        self.silence += TICK;
        let is_overdue = self.silence > settings.node_timeout;
        match self.process {
            ProcessState::Unstarted if is_beat => self.report.folder = host.claim_folder(folder),
            ProcessState::Unstarted => {}
            ProcessState::Over => self.report.is_stuck = is_overdue && self.report.has_process,
            ProcessState::Stopping if self.silence > GRACE_TO_STOP => self.kill(host),
            ProcessState::Stopping => {}
            _ if is_overdue => {
                let seconds = settings.node_timeout.as_secs();
                self.report.down.get_or_insert(Verdict::NodeSilent { node: node.0, seconds });
            }
            _ if is_beat && record.stage == JobStage::Running && !host.has_folder(folder) => {
                self.report.down.get_or_insert(Verdict::FolderGone { node: node.0 });
            }
            _ => {}
        }
        self.calling.iter_mut().for_each(|(_, time)| *time += TICK);
    }

    pub fn on_ended(&mut self, ending: ProcessExit) {
        let is_expected = self.process == ProcessState::Over
            || self.process == ProcessState::Stopping && ending == ProcessExit::Exited(0);
        if let Some(node) = self.node.filter(|_| !is_expected) {
            self.report.down.get_or_insert(Verdict::NodeDied { node: node.0, ending });
        }
        (self.process, self.report.has_process, self.report.is_stuck) =
            (ProcessState::Over, false, false);
    }

    pub fn on_notice(
        &mut self,
        notice: NodeNotice,
        record: &Record,
        now: Duration,
        host: &mut impl NodeHost,
    ) {
        let Some(node) = self.node.filter(|_| self.process != ProcessState::Over) else { return };
        if self.process != ProcessState::Stopping {
            self.silence = Duration::ZERO;
        }
        let progress = &mut self.report.progress;
        match notice {
            NodeNotice::Counters(counters) => self.report.counters = *counters,
            NodeNotice::Activity(mut activity) => {
                activity.add(&self.earlier_activity, false);
                activity.trim();
                self.report.activity = *activity;
            }
            NodeNotice::Listening { epoch, address, history } if epoch == self.report.epoch => {
                (progress.address, progress.history) = (Some(address), history);
            }
            NodeNotice::Listening { .. } => {}
            NodeNotice::WaitsForDisk { answered } => {
                self.disk.on_pending_call(DiskUser::Node, answered, record, &mut self.report, host)
            }
            NodeNotice::UsesDisk => self.report.has_used_disk = true,
            NodeNotice::HasSafePoints => self.report.has_safe_points = true,
            NodeNotice::Terminated => {
                let request = UserRequest::Signal { number: libc::SIGTERM, should_forward: true };
                self.report.requests.push(request);
            }
            NodeNotice::Finished => self.report.is_finished = true,
            NodeNotice::Checkpointed { level, counts, is_new } => {
                self.on_checkpoint(level, counts, is_new, record, now)
            }
            NodeNotice::Failed(NodeError::Resource(failure)) => {
                let cause = match host.has_folder(record.assignments[node.0].folder) {
                    true => Verdict::Resource(failure),
                    false => Verdict::FolderGone { node: node.0 },
                };
                self.report.down.get_or_insert(cause);
            }
            NodeNotice::Failed(error @ (NodeError::CannotStart { .. } | NodeError::Other(_))) => {
                if host.claim_folder(record.assignments[node.0].folder) == FolderState::Intact {
                    progress.failure = Some(Verdict::Error(error));
                } else {
                    self.report.down.get_or_insert(Verdict::FolderGone { node: node.0 });
                }
            }
            // What the node says of its ranks and links is about an epoch that it was told to end.
            _ if matches!(self.process, ProcessState::Waiting(_)) => {}
            NodeNotice::Failed(error) => self.fail(Verdict::Error(error)),
            NodeNotice::Calling { peer, is_at_start } => {
                self.on_calling(node, peer, is_at_start, record)
            }
            NodeNotice::Ready => {
                progress.is_ready = true;
                self.schedule.on_rollback(self.origin.0, now);
                self.report.checkpointed_at = self.schedule.last;
            }
            NodeNotice::RankStarted { rank, pid } => {
                progress.ranks.push(RankReport { rank, pid, ending: None })
            }
            NodeNotice::RankEnded { rank, ending } => {
                let entries = progress.ranks.iter_mut().filter(|entry| entry.rank == rank);
                entries.for_each(|entry| entry.ending = Some(ending));
                Verdict::of_rank(rank, ending).into_iter().for_each(|cause| self.fail(cause));
            }
        }
    }

    fn on_calling(&mut self, node: NodeId, peer: NodeId, is_at_start: bool, record: &Record) {
        self.calling.take_if(|(called, _)| *called != peer);
        // After the job's start, wait longer than the failure detector does, so that a peer that is
        // frozen or cut off is named as such and not blamed on a firewall.
        let settings = &record.settings;
        let is_starting = record.epoch == 0 && is_at_start;
        let limit = if is_starting { settings.start_timeout } else { 3 * settings.node_timeout };
        if self.calling.get_or_insert((peer, Duration::ZERO)).1 > limit {
            let (caller, callee) = (record.agent_of(node), record.agent_of(peer));
            self.fail(Verdict::Error(NodeError::Other(format!(
                "node {node} on {} cannot reach node {peer} on {}, at {}. If a firewall is in the \
                 way, open a range for TCP and UDP and give it as --ports; if it blocks all UDP, \
                 use --transport tls",
                caller.host,
                callee.host,
                callee.address.ip()
            ))));
        }
    }

    fn on_checkpoint(
        &mut self,
        level: Level,
        counts: CheckpointCounts,
        is_new: bool,
        record: &Record,
        now: Duration,
    ) {
        self.schedule.on_checkpoint(level, now);
        self.report.checkpoint_times[level as usize].push(now.as_secs_f64());
        self.report.checkpointed_at = self.schedule.last;
        if self.process == ProcessState::Serving {
            let progress = &mut self.report.progress;
            progress.checkpoints = counts;
            // A restored program often saves itself again at once, perhaps at both levels, and
            // perhaps with a clock in its state. That is no progress.
            progress.has_progressed |=
                counts.total() > self.origin.1.total() + if is_new { 1 } else { 2 };
            if record.pause.is_some_and(|pause| pause.level() <= level) {
                progress.paused_for = record.pause;
            }
        }
    }
}
