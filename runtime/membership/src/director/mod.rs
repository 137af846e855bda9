//! The leader's decisions: from the record and the members' reports to the next record.

mod disks;
mod ending;
mod recovery;

use std::time::Duration;

use pagemesh_checkpoint::CheckpointCounts;
use pagemesh_pfs::NodeId;

use crate::failure_detector::{FailureDetector, Presence};
use crate::record::Pause;
use crate::{
    JobStage, MemberInfo, MemberReport, Record, StoreOutcome, StoreWork, UserRequest, Verdict,
};

/// Ranks that handle a signal get this long to clean up; a second Ctrl-C cuts it short.
const GRACE_AFTER_SIGNAL: Duration = Duration::from_secs(5);

/// What the leader knows beside the record.
#[derive(Clone, Copy)]
pub(crate) struct LeaderView<'a> {
    pub reports: &'a [Option<(u64, MemberReport)>],
    pub detector: &'a FailureDetector,
    /// The time since the job entered its stage, or since this member took the lead if that is
    /// later.
    pub time_in_stage: Duration,
    pub term: u64,
    pub own_place: usize,
    pub now: Duration,
}

impl<'a> LeaderView<'a> {
    fn all_reports(self) -> impl Iterator<Item = &'a MemberReport> {
        self.reports.iter().flatten().map(|(_, report)| report)
    }

    fn reports_of(self, epoch: u64) -> impl Iterator<Item = &'a MemberReport> {
        self.all_reports().filter(move |report| report.epoch == epoch)
    }

    pub fn checkpoints(self, record: &Record) -> CheckpointCounts {
        let reported = self.reports_of(record.epoch).map(|report| report.progress.checkpoints);
        reported.chain([record.checkpoints]).max_by_key(|counts| counts.total()).unwrap_or_default()
    }
}

enum NodeHealth<'a> {
    /// The node's host cannot be reached, so the node cannot be restarted there.
    Absent(Verdict),
    /// The node's process has failed, and its agent can replace it.
    Down(Verdict),
    /// The node's agent has yet to answer the latest record.
    Unknown,
    Up(&'a MemberReport),
}

pub(crate) struct Director<'a> {
    pub record: Record,
    pub view: LeaderView<'a>,
}

impl<'a> Director<'a> {
    /// Moves the job on by at most one stage. Returns the work on the store that must be done
    /// before the next.
    pub fn direct(
        &mut self,
        joiner: Option<MemberInfo>,
        done: Option<(StoreWork, StoreOutcome)>,
    ) -> Option<StoreWork> {
        if matches!(self.record.stage, JobStage::Ended { .. }) {
            return None;
        }
        if let Some(info) = joiner
            && info.id > self.record.members[info.id.place].id
        {
            // Record the new agent, and decide nothing else yet: the report for its place came from
            // the agent that it replaces.
            let place = info.id.place;
            (self.record.requests_seen[place], self.record.members[place]) = (0, info);
            return None;
        }
        let stage = self.record.stage.clone();
        self.take_requests();
        if stage != self.record.stage {
            return None;
        }
        match stage {
            JobStage::Halting { dead } => self.halt(dead),
            JobStage::OpeningStore => {
                return self.stop_all_nodes().then(|| self.work_on_store(done))?;
            }
            JobStage::Listening(plan) => self.listen(plan),
            JobStage::Restoring { plan, .. } => self.restore(&plan),
            JobStage::Running => self.run(),
            JobStage::Ending(grace) => self.let_ranks_end(grace),
            JobStage::Stopping => return self.stop().then(|| self.work_on_store(done))?,
            JobStage::Ended { .. } => {}
        }
        None
    }

    /// Acts on the outcome of the work that the store needs now, if that is what has been `done`.
    /// Otherwise returns that work.
    fn work_on_store(&mut self, done: Option<(StoreWork, StoreOutcome)>) -> Option<StoreWork> {
        let places = 0..self.record.agents().len();
        let work = StoreWork {
            term: self.view.term,
            epoch: self.record.epoch,
            is_closing: self.record.stage == JobStage::Stopping,
            places: places.filter(|&place| self.is_present(place)).collect(),
        };
        match done.filter(|(finished, _)| *finished == work) {
            Some((_, outcome)) if work.is_closing => self.on_closed(&outcome),
            Some((_, outcome)) => self.on_opened(outcome),
            None => return Some(work),
        }
        None
    }

    fn report_at(&self, place: usize) -> Option<&'a MemberReport> {
        self.view.reports[place].as_ref().map(|(_, report)| report)
    }

    fn report_of(&self, node: NodeId) -> Option<&'a MemberReport> {
        self.report_at(self.record.place_of(node))
    }

    fn presence(&self, place: usize) -> Presence {
        let cannot_run_node = |report: &MemberReport| report.is_stuck || report.hung_disk.is_some();
        match self.view.detector.of(self.record.members[place].id) {
            Presence::Present if self.report_at(place).is_some_and(cannot_run_node) => {
                Presence::Silent
            }
            presence => presence,
        }
    }

    fn is_present(&self, place: usize) -> bool {
        self.presence(place) == Presence::Present
    }

    fn health(&self, node: NodeId) -> NodeHealth<'a> {
        let (assignment, agent) = (&self.record.assignments[node.0], self.record.agent_of(node));
        let gone = || Verdict::AgentGone { node: node.0, host: agent.host.clone() };
        match (self.presence(agent.id.place), self.report_of(node)) {
            (Presence::Gone, _) => NodeHealth::Absent(gone()),
            (Presence::Silent, Some(MemberReport { hung_disk: Some(failure), .. })) => {
                NodeHealth::Absent(Verdict::Resource(failure.clone()))
            }
            (Presence::Silent, _) => NodeHealth::Absent(Verdict::HostSilent {
                node: node.0,
                host: agent.host.clone(),
                seconds: self.record.settings.node_timeout.as_secs(),
            }),
            _ if assignment.agent != agent.id => NodeHealth::Down(gone()),
            (_, Some(report)) if report.generation == assignment.generation => match &report.down {
                Some(cause) => NodeHealth::Down(cause.clone()),
                None if report.epoch == self.record.epoch => NodeHealth::Up(report),
                None => NodeHealth::Unknown,
            },
            _ => NodeHealth::Unknown,
        }
    }

    fn health_of_live_nodes(&self) -> Vec<(NodeId, NodeHealth<'a>)> {
        self.record.layout.live().map(|node| (node, self.health(node))).collect()
    }

    fn take_requests(&mut self) {
        for place in 0..self.record.members.len() {
            let Some(report) = self.report_at(place) else { continue };
            for request in report.requests.catch_up(&mut self.record.requests_seen[place]) {
                match request {
                    UserRequest::Signal { number, should_forward } => {
                        if self.on_signal(number) && should_forward {
                            self.record.signals.push(number);
                        }
                    }
                    UserRequest::Rejoin => {
                        for node in &self.record.layout.lost {
                            let assignment = &mut self.record.assignments[node.0];
                            (assignment.is_rejoining, assignment.disk_failure) = (true, None);
                            assignment.has_had_resource_failure = false;
                        }
                        self.record.rejoin_requests += 1;
                        // Probe the disks first: a disk that failed while its node rejoined would
                        // force a rollback to the permanent checkpoint.
                        self.record.disk_probes += 1;
                    }
                }
            }
        }
    }

    /// Acts on a signal that a member has received. Returns true if the ranks should get it too.
    fn on_signal(&mut self, signal: i32) -> bool {
        let verdict = &self.record.verdict;
        match signal {
            libc::SIGUSR1 | libc::SIGUSR2 => {}
            libc::SIGTERM if verdict.is_some() => return false,
            libc::SIGTERM if self.view.all_reports().any(|report| report.has_safe_points) => {
                self.record.pause = Some(Pause::Suspend);
                return false;
            }
            // Under mpirun or srun, every agent reports the same signal, so a repeat is no second
            // Ctrl-C.
            _ if matches!(verdict, Some(Verdict::Interrupted(_))) && !self.record.has_witness => {
                return false;
            }
            libc::SIGINT if matches!(verdict, Some(Verdict::Interrupted(_))) => {
                self.record.stage = JobStage::Stopping
            }
            _ => self.conclude(Verdict::Interrupted(signal), GRACE_AFTER_SIGNAL),
        }
        true
    }
}
