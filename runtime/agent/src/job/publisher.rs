//! Keeps the job's status current: the leader composes it, and every host keeps a copy in its folder.

use std::path::PathBuf;
use std::time::Instant;

use pagemesh_checkpoint::CheckpointCounts;
use pagemesh_membership::{JobStage, Member, MemberId, MemberReport, ProcessExit};
use pagemesh_node::TransportKind;
use pagemesh_pfs::NodeId;

use super::message::{AgentMessage, JobMesh, JobMessage};
use crate::status::{JobStatus, NodeStatus, RankStatus, RunState};
use crate::summary::ActivitySummary;

/// A status grows with the job, so in a large one the hosts take turns to be sent it.
const READERS_AT_ONCE: usize = 32;

pub struct StatusPublisher {
    pub status: JobStatus,
    own: MemberId,
    /// Where to save the status. `None` if another member saves it there.
    folder: Option<PathBuf>,
    started: Instant,
    /// What the status was last composed for: the record's revision, the permanent checkpoints, and
    /// whether there was a memory checkpoint. `None` if a new status is due anyway.
    published: Option<(u64, u64, bool)>,
    /// Which of the hosts were last sent it.
    turn: usize,
}

impl StatusPublisher {
    pub fn new(
        own: MemberId,
        transport: TransportKind,
        folder: Option<PathBuf>,
        started: Instant,
    ) -> Self {
        let status = JobStatus::starting(transport);
        Self { status, own, folder, started, published: None, turn: 0 }
    }

    pub fn mark_due(&mut self) {
        self.published = None;
    }

    /// On the leader, composes the status and sends it out, if it is due or has changed notably.
    pub fn publish(&mut self, member: &Member, mesh: &mut JobMesh) {
        if !member.is_leader() || !self.status.state.is_live() {
            return;
        }
        let checkpoints = member.checkpoints();
        let occasion = (member.revision(), checkpoints.permanent, checkpoints.memory > 0);
        if self.published == Some(occasion) || !compose(&mut self.status, member, checkpoints) {
            return;
        }
        self.published = Some(occasion);
        self.status.elapsed_seconds = self.started.elapsed().as_secs_f64();
        let (record, agents) = (member.record(), member.record().agents().len());
        // On one machine, send the status only to the launcher, which is the last member.
        let first_reader = if record.settings.is_cluster { 0 } else { agents };
        let turns = agents.div_ceil(READERS_AT_ONCE);
        self.turn = (self.turn + 1) % turns;
        for reader in record.members[first_reader..].iter().map(|reader| reader.id) {
            let is_due = matches!(record.stage, JobStage::Ended { .. })
                || reader.place == agents
                || reader.place % turns == self.turn;
            if is_due && reader != self.own && member.is_present(reader) {
                self.send(reader, member, mesh);
            }
        }
        self.save(member);
    }

    /// Sends the status to one member. In a large job, only whoever may write the report gets the activity.
    pub fn send(&mut self, reader: MemberId, member: &Member, mesh: &mut JobMesh) {
        let (record, agents) = (member.record(), member.record().agents().len());
        let is_whole = agents <= READERS_AT_ONCE
            || reader.place == agents
            || record.stage == JobStage::Ended { reporter: reader.place };
        let withheld = self.status.activity.take_if(|_| !is_whole);
        let message = JobMessage::Status(Box::new(self.status.clone()));
        mesh.send(reader, &AgentMessage::Job(record.run, message));
        self.status.activity = self.status.activity.take().or(withheld);
    }

    /// Takes the leader's status, unless this member has already recorded the job's end.
    pub fn on_status(&mut self, status: JobStatus, member: &Member) {
        if self.status.state.is_live() {
            self.status = status;
            self.save(member);
        }
    }

    pub fn save(&self, member: &Member) {
        // Until the store is open, an agent's folder may turn out to be another job's.
        let record = member.record();
        let is_own_folder = self.own.place == record.agents().len() || record.config.is_some();
        if let Some(folder) = self.folder.as_ref().filter(|_| is_own_folder) {
            // The job matters more than its status, so a full disk does not end it.
            let _ = self.status.save(folder);
        }
    }
}

/// Updates `status` from the members' reports. Returns false, and changes nothing, while a new leader
/// has yet to hear from a running node.
fn compose(status: &mut JobStatus, member: &Member, checkpoints: CheckpointCounts) -> bool {
    let record = member.record();
    let report_of = |node| member.report_at(record.place_of(node));
    let is_ready = |node| report_of(node).is_some_and(|report| report.is_ready(record.epoch));
    let has_begun = !record.assignments.is_empty() && record.layout.live().all(is_ready);
    let is_running = match record.stage {
        JobStage::Running if !has_begun => return false,
        JobStage::Running => true,
        JobStage::Ending(_) | JobStage::Stopping | JobStage::Ended { .. } => has_begun,
        _ => false,
    };
    let on_the_way = if record.epoch == 0 { RunState::Starting } else { RunState::Recovering };
    status.state = if is_running { RunState::Running } else { on_the_way };
    status.redundant = is_running && record.is_store_whole && record.layout.live_count() > 1;
    (status.checkpoints, status.rollbacks) = (checkpoints, record.rollbacks);
    status.rollback_log.clone_from(&record.rollback_log);
    (status.nodes, status.ranks) = (Vec::new(), Vec::new());
    for node in (0..record.assignments.len()).map(NodeId) {
        let (agent, report) = (record.agent_of(node), report_of(node));
        let state = match () {
            () if !record.layout.has(node) => RunState::Lost,
            () if !member.is_present(agent.id) || report.is_some_and(MemberReport::is_down) => {
                RunState::Failed
            }
            () if is_ready(node) => RunState::Running,
            () => RunState::Starting,
        };
        status.nodes.push(NodeStatus {
            id: node.0,
            pid: report.map_or(0, |report| report.pid),
            state,
            host: agent.host.clone(),
            agent_pid: agent.pid,
            counters: report.map(|report| report.counters.clone()).unwrap_or_default(),
        });
        let ranks = report.map_or(&[][..], |report| report.ranks(record.epoch));
        status.ranks.extend(ranks.iter().map(|rank| RankStatus {
            rank: rank.rank,
            pid: rank.pid,
            node: node.0,
            state: match rank.ending {
                None => RunState::Running,
                Some(ProcessExit::Exited(0)) => RunState::Finished,
                Some(_) => RunState::Failed,
            },
        }));
    }
    status.ranks.sort_by_key(|rank| rank.rank);
    if matches!(record.stage, JobStage::Ended { .. }) {
        let reports = (0..record.assignments.len()).map(NodeId).filter_map(report_of);
        status.activity = Some(ActivitySummary::new(reports, status.page_bytes));
    }
    true
}
