//! What a job's members agree on.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Duration;

use pagemesh_checkpoint::{CheckpointCounts, EpochPlan, Level, ProgramIdentity};
use pagemesh_pfs::{FolderId, Layout, NodeId};
use serde::{Deserialize, Serialize};

use crate::recent_events::RecentEvents;
use crate::{JobSettings, ResourceFailure, Verdict};

/// Names one agent's process. Raft's state lives in that process's memory, so an agent that
/// replaces it is another member.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct MemberId {
    /// The agent's number among the processes that were launched. A replacement has the same.
    pub place: usize,
    /// How many agents have had that place before.
    // A standing store that an earlier release has brought up has this name in its overview.
    #[serde(rename = "life")]
    pub incarnation: u32,
}

impl MemberId {
    pub fn first_at(place: usize) -> Self {
        Self { place, incarnation: 0 }
    }

    /// Adds one to the place, since Raft takes the id zero to mean nobody.
    pub(crate) fn to_raft(self) -> u64 {
        u64::from(self.incarnation) << 32 | (self.place as u64 + 1)
    }

    pub(crate) fn from_raft(id: u64) -> Self {
        let place = usize::try_from(id % (1 << 32)).expect("it has 32 bits").wrapping_sub(1);
        Self { place, incarnation: (id >> 32).try_into().expect("it has 32 bits") }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MemberInfo {
    pub id: MemberId,
    pub host: String,
    pub address: SocketAddr,
    pub pid: u32,
    /// Identifies the member's set of processors. It is equal for members that share them.
    pub cores: u64,
}

/// What all nodes must have in common. The leader decides it when it first opens the store.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct JobConfig {
    pub program: ProgramIdentity,
    pub store: [u8; 16],
    pub node_memory_bytes: usize,
    pub capacity_bytes: usize,
    pub is_resumed: bool,
}

/// Which agent runs a node, and in which folder.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Assignment {
    pub agent: MemberId,
    pub folder: FolderId,
    /// Why the node must stay out of the job until the user asks for it to rejoin.
    pub disk_failure: Option<ResourceFailure>,
    pub(crate) has_had_resource_failure: bool,
    /// The leader raises this number to vote the node's process out. The node's agent kills that
    /// process whenever it learns of the change.
    pub(crate) generation: u64,
    /// The node is lost, and rejoins as soon as it can.
    pub(crate) is_rejoining: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum JobStage {
    /// The nodes halt and report their checkpoints and commits. The `dead` ones were voted out.
    Halting {
        dead: BTreeSet<NodeId>,
    },
    /// Every node is voted out, and the leader then opens the store. A job starts here.
    OpeningStore,
    /// New nodes are started.
    Listening(EpochPlan),
    Restoring {
        plan: EpochPlan,
        /// Every node's address, but for the lost ones.
        addresses: Vec<Option<SocketAddr>>,
    },
    Running,
    /// The verdict is in, and the ranks have this long to end by themselves.
    Ending(Duration),
    /// The nodes stop, and the leader then tidies the store.
    Stopping,
    Ended {
        /// The place of the member that tells the user how the job ended.
        reporter: usize,
    },
}

/// Why the job is to stop at its next checkpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Pause {
    Suspend,
    Rejoin(NodeId),
}

impl Pause {
    pub fn level(self) -> Level {
        if self == Self::Suspend { Level::Permanent } else { Level::Memory }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Recovery {
    /// Every failure since the job last ran. Empty when a node rejoins.
    pub causes: Vec<Verdict>,
    /// The newest checkpoint that the job had taken.
    pub newest: CheckpointCounts,
    pub fallback: Option<Fallback>,
    pub since: Duration,
    pub checkpointed_at: [Duration; 2],
}

/// Why a recovery starts again from the store, and so gives up the memory checkpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Fallback {
    SeveralAtOnce,
    NoOtherNode,
    DuringRecovery,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RollbackEntry {
    /// When the failure was noticed, from the start of the job.
    pub at_seconds: f64,
    pub description: String,
    /// The time from the checkpoint that the job went back to until the failure.
    pub work_lost_seconds: f64,
    pub recovery_seconds: f64,
}

/// The one value that a job's members replicate through Raft.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    /// Tells this run of the job from all others. Never zero.
    pub run: u64,
    pub settings: JobSettings,
    /// The members, by place. A witness, which runs no node, comes last.
    pub members: Vec<MemberInfo>,
    pub has_witness: bool,
    pub config: Option<JobConfig>,
    /// The assignment of each node. Empty until the store has first been opened.
    pub assignments: Vec<Assignment>,
    pub epoch: u64,
    pub layout: Layout,
    pub stage: JobStage,
    pub verdict: Option<Verdict>,
    /// The checkpoints taken as of the start or the end of the epoch. The members' reports have
    /// those in between.
    pub checkpoints: CheckpointCounts,
    /// Whether the store had two copies of everything when it was last opened.
    pub is_store_whole: bool,
    pub rollbacks: u64,
    /// The latest rollbacks, for the status and the report.
    pub rollback_log: Vec<RollbackEntry>,
    /// How often the user has asked for lost nodes to rejoin.
    pub rejoin_requests: u64,
    /// The leader raises this number to make every agent try a write on its node's disk.
    pub(crate) disk_probes: u64,
    /// The agents have been asked to probe their disks since the job began to stop.
    pub(crate) has_probed_to_stop: bool,
    pub(crate) recovery: Option<Recovery>,
    pub(crate) pause: Option<Pause>,
    /// What the failures since the job last reached a new checkpoint have cost, in tenths of a
    /// retry.
    pub(crate) retry_cost: u64,
    /// The signals that the agents pass on to the ranks.
    pub(crate) signals: RecentEvents<i32>,
    /// How many of the user's requests from each place the leader has acted on.
    pub(crate) requests_seen: Vec<usize>,
}

impl Record {
    pub fn founding(
        run: u64,
        settings: JobSettings,
        members: Vec<MemberInfo>,
        has_witness: bool,
    ) -> Self {
        Self {
            run,
            settings,
            requests_seen: vec![0; members.len()],
            members,
            has_witness,
            config: None,
            assignments: Vec::new(),
            epoch: 0,
            layout: Layout::full(0),
            stage: JobStage::OpeningStore,
            verdict: None,
            checkpoints: CheckpointCounts::default(),
            is_store_whole: true,
            rollbacks: 0,
            rollback_log: Vec::new(),
            rejoin_requests: 0,
            disk_probes: 0,
            has_probed_to_stop: false,
            recovery: None,
            pause: None,
            retry_cost: 0,
            signals: RecentEvents::default(),
        }
    }

    /// The members that run a node, by place.
    pub fn agents(&self) -> &[MemberInfo] {
        &self.members[..self.members.len() - usize::from(self.has_witness)]
    }

    pub fn has_member(&self, id: MemberId) -> bool {
        self.members.get(id.place).is_some_and(|member| member.id == id)
    }

    pub fn node_at(&self, place: usize) -> Option<NodeId> {
        self.assignments.iter().position(|assignment| assignment.agent.place == place).map(NodeId)
    }

    /// The place of the agent that runs the node.
    pub fn place_of(&self, node: NodeId) -> usize {
        self.assignments[node.0].agent.place
    }

    pub fn agent_of(&self, node: NodeId) -> &MemberInfo {
        &self.members[self.place_of(node)]
    }
}
