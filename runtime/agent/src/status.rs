//! A job's status, which its members keep in the job's folder, and the report that ends it.

use std::io::ErrorKind;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use pagemesh_checkpoint::CheckpointCounts;
use pagemesh_membership::RollbackEntry;
use pagemesh_node::TransportKind;
use pagemesh_protocol::Counters;
use serde::{Deserialize, Serialize};

use crate::atomic_file::draft;
use crate::console::say;
use crate::job_folder::JobFolder;
use crate::summary::ActivitySummary;

const FILE_NAME: &str = "status.json";
/// An empty file. The member that finds it removes it, and asks for lost nodes to be brought back.
pub const REJOIN_FILE: &str = "rejoin";
const FORMAT_VERSION: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RunState {
    Starting,
    Running,
    Recovering,
    /// A node whose folder or host is gone, and that the job goes on without.
    Lost,
    Finished,
    Failed,
    /// Ended from outside: by a signal, or because something else failed.
    Stopped,
}

impl RunState {
    pub fn is_live(self) -> bool {
        matches!(self, Self::Starting | Self::Running | Self::Recovering)
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct NodeStatus {
    pub id: usize,
    pub pid: u32,
    pub state: RunState,
    #[serde(default)]
    pub host: String,
    #[serde(default)]
    pub agent_pid: u32,
    pub counters: Counters,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct RankStatus {
    pub rank: usize,
    pub pid: u32,
    pub node: usize,
    pub state: RunState,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct JobStatus {
    format_version: u32,
    pub state: RunState,
    /// Why the job failed or stopped.
    pub reason: Option<String>,
    pub elapsed_seconds: f64,
    pub transport: TransportKind,
    pub page_bytes: usize,
    pub nodes: Vec<NodeStatus>,
    /// The ranks that have been started, in rank order.
    pub ranks: Vec<RankStatus>,
    pub checkpoints: CheckpointCounts,
    pub rollbacks: u64,
    /// The latest rollbacks.
    pub rollback_log: Vec<RollbackEntry>,
    pub redundant: bool,
    /// Set only once the job is ending: it is too large to pass round twice a second.
    #[serde(default)]
    pub activity: Option<ActivitySummary>,
}

/// What `--report` writes.
#[derive(Serialize, Deserialize)]
pub struct JobReport {
    #[serde(flatten)]
    pub status: JobStatus,
    pub exit_code: u8,
    pub resumed: bool,
}

impl JobStatus {
    pub fn starting(transport: TransportKind) -> Self {
        Self {
            format_version: FORMAT_VERSION,
            state: RunState::Starting,
            reason: None,
            elapsed_seconds: 0.0,
            transport,
            page_bytes: pagemesh_os::page_bytes(),
            nodes: Vec::new(),
            ranks: Vec::new(),
            checkpoints: CheckpointCounts::default(),
            rollbacks: 0,
            rollback_log: Vec::new(),
            redundant: false,
            activity: None,
        }
    }

    /// Marks the job as over, and whatever was still live in it as stopped.
    pub(crate) fn end(&mut self, state: RunState, reason: Option<String>) {
        (self.state, self.reason) = (state, reason);
        let nodes = self.nodes.iter_mut().map(|node| &mut node.state);
        let parts = nodes.chain(self.ranks.iter_mut().map(|rank| &mut rank.state));
        for part in parts.filter(|part| part.is_live()) {
            *part = if state == RunState::Finished { state } else { RunState::Stopped };
        }
    }

    pub(crate) fn save(&self, folder: &Path) -> Result<()> {
        draft(folder, &serde_json::to_vec(self)?, 0o666)?.persist(folder.join(FILE_NAME))?;
        Ok(())
    }

    pub fn load(folder: &Path) -> Result<Self> {
        let read = || match std::fs::read(folder.join(FILE_NAME)) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                bail!(
                    "no job has run in {folder:?}, and no store is up there. Give --dir the folder that either was given, or run `pagemesh up` if a store was taken down there"
                )
            }
            bytes => Self::parse(&bytes?)
                .with_context(|| format!("cannot read the status in {folder:?}")),
        };
        // Asked on both sides of the read, since a job may start or end in between.
        let was_in_use = JobFolder::is_in_use(folder);
        let mut status = read()?;
        if status.state.is_live() && !was_in_use && !JobFolder::is_in_use(folder) {
            status.end(RunState::Stopped, Some("the launcher was killed".to_owned()));
        }
        Ok(status)
    }

    fn parse(bytes: &[u8]) -> Result<Self> {
        let value: serde_json::Value = serde_json::from_slice(bytes)?;
        value["format_version"].as_u64().map(check_version).transpose()?;
        Ok(serde_json::from_value(value)?)
    }
}

/// Checks the format version of a status or a report.
pub(crate) fn check_version(version: u64) -> Result<()> {
    ensure!(
        version <= FORMAT_VERSION.into(),
        "it was written by a newer pagemesh. Upgrade this one"
    );
    Ok(())
}

/// Asks the job that runs in `folder` to bring back its lost nodes.
pub fn request_rejoin(folder: &Path) -> Result<()> {
    let status = JobStatus::load(folder)?;
    ensure!(
        status.state.is_live(),
        "no job is running in {folder:?}. The next one starts with all its nodes"
    );
    let lost = status.nodes.iter().filter(|node| node.state == RunState::Lost);
    let lost = Vec::from_iter(lost.map(|node| node.id.to_string()));
    ensure!(!lost.is_empty(), "the job in {folder:?} has lost no node");
    std::fs::write(folder.join(REJOIN_FILE), "")
        .with_context(|| format!("cannot write in {folder:?}"))?;
    say(format_args!(
        "at the job's next checkpoints, these nodes will rejoin, one at a time: {}",
        lost.join(", ")
    ));
    Ok(())
}
