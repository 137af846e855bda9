//! What a member tells the leader.

use std::net::SocketAddr;
use std::time::Duration;

use pagemesh_checkpoint::{CheckpointCounts, CheckpointHistory};
use pagemesh_protocol::Counters;
use serde::{Deserialize, Serialize};

use crate::recent_events::RecentEvents;
use crate::record::Pause;
use crate::{Activity, CheckpointTimes, ProcessExit, ResourceFailure, Verdict};

/// What a user wants of the job.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum UserRequest {
    Signal { number: i32, should_forward: bool },
    Rejoin,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum FolderState {
    Intact,
    /// The folder is gone, or has no catalogue.
    Blank,
    /// A process that has been voted out still holds the folder's lock.
    #[default]
    Locked,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RankReport {
    pub rank: usize,
    pub pid: u32,
    pub ending: Option<ProcessExit>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct MemberReport {
    /// The id of the node's latest process.
    pub pid: u32,
    pub counters: Counters,
    /// The sum over all the processes that the node has had.
    pub activity: Activity,
    /// When checkpoints were committed, by level.
    pub checkpoint_times: [CheckpointTimes; 2],
    pub(crate) requests: RecentEvents<UserRequest>,
    /// The generation of the node's assignment, as the member last saw it.
    pub(crate) generation: u64,
    pub(crate) has_process: bool,
    /// Why the process of that generation should be voted out.
    pub(crate) down: Option<Verdict>,
    /// The node's process was killed, and has not ended.
    pub(crate) is_stuck: bool,
    /// The member's disk has left a call unanswered for too long. Nothing more is asked of that
    /// disk until the user wants lost nodes to rejoin.
    pub(crate) hung_disk: Option<ResourceFailure>,
    /// The state of the node's folder. It is updated only while the node has no process.
    pub(crate) folder: FolderState,
    /// The value of `Record::disk_probes` when the member last tried a write on its node's disk.
    pub(crate) disk_probes: u64,
    pub(crate) has_failed_probe: bool,
    pub(crate) has_used_disk: bool,
    pub(crate) has_safe_points: bool,
    pub(crate) is_finished: bool,
    pub(crate) has_seen_stop: bool,
    /// When a checkpoint of at least each level was last taken or gone back to.
    pub(crate) checkpointed_at: [Duration; 2],
    pub(crate) epoch: u64,
    pub(crate) progress: EpochProgress,
}

/// How far a node has come in one epoch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct EpochProgress {
    pub address: Option<SocketAddr>,
    /// The node's checkpoints and commits, as of the end of the epoch before.
    pub history: Option<CheckpointHistory>,
    pub is_ready: bool,
    pub ranks: Vec<RankReport>,
    pub checkpoints: CheckpointCounts,
    pub has_progressed: bool,
    /// The node has taken the checkpoint that this pause waits for.
    pub paused_for: Option<Pause>,
    /// The epoch's first failure, whether a rollback may cure it or it ends the job.
    pub failure: Option<Verdict>,
}

impl MemberReport {
    pub fn is_down(&self) -> bool {
        self.down.is_some()
    }

    pub fn is_ready(&self, epoch: u64) -> bool {
        self.epoch == epoch && self.progress.is_ready
    }

    pub fn ranks(&self, epoch: u64) -> &[RankReport] {
        if self.epoch == epoch { &self.progress.ranks } else { &[] }
    }
}
