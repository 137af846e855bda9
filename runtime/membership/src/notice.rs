//! What a node tells its agent.

use std::net::SocketAddr;

use pagemesh_checkpoint::{CheckpointCounts, CheckpointHistory, Level};
use pagemesh_os::process::ProcessExit;
use pagemesh_pfs::{DiskError, NodeId};
use pagemesh_protocol::Counters;
use serde::{Deserialize, Serialize};

use crate::Activity;

#[derive(Debug, Serialize, Deserialize)]
pub enum NodeNotice {
    /// The node can begin `epoch`. A new process has no history.
    Listening {
        epoch: u64,
        address: SocketAddr,
        history: Option<CheckpointHistory>,
    },
    /// Sent with each heartbeat, for as long as this peer has not accepted the node's connection.
    Calling {
        peer: NodeId,
        is_at_start: bool,
    },
    /// Sent with each heartbeat while the node's disk has a task. `answered` counts the earlier
    /// tasks.
    WaitsForDisk {
        answered: u64,
    },
    Ready,
    /// The node is about to write to its disk for the first time.
    UsesDisk,
    /// The program has reached a safe point or a checkpoint, and so may reach another.
    HasSafePoints,
    /// The node has committed a checkpoint. `is_new` is true if one of its ranks has saved another
    /// state than it was restored with.
    Checkpointed {
        level: Level,
        counts: CheckpointCounts,
        is_new: bool,
    },
    RankStarted {
        rank: usize,
        pid: u32,
    },
    RankEnded {
        rank: usize,
        ending: ProcessExit,
    },
    /// The node's heartbeat. It is also the last notice before the node exits.
    Counters(Box<Counters>),
    /// What the node has seen of the program since its process started.
    Activity(Box<Activity>),
    /// Someone has sent the node SIGTERM.
    Terminated,
    /// All ranks of the job have ended well.
    Finished,
    Failed(NodeError),
}

/// Why a node cannot go on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum NodeError {
    #[error("{message}")]
    CannotStart { message: String, exit_code: u8 },
    /// A broken link is usually only a symptom of the peer's failure, which is then named instead.
    #[error("node {node} lost its connection to node {peer}: {reason}")]
    LinkLost { node: usize, peer: usize, reason: String },
    #[error("{0}")]
    Other(String),
    /// The other nodes may be able to go on without this one.
    #[error(transparent)]
    Resource(ResourceFailure),
}

/// A failure of one node's disk, or of its supply of memory or descriptors, in the words that the
/// user reads.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{cause}. {remedy}")]
pub struct ResourceFailure {
    pub cause: String,
    pub remedy: String,
    /// The disk is full or refuses calls, as opposed to having lost or damaged some data.
    pub is_unusable: bool,
}

impl ResourceFailure {
    /// The kernel has refused a node memory or descriptors. That is handled like damage: a new
    /// process may fare better, and otherwise the other nodes may.
    pub fn exhaustion(node: NodeId, message: &str) -> Self {
        let cause = format!("node {node} has run out of memory or descriptors ({message})");
        let remedy = "Check its host's free memory and limits, and run the job again".to_owned();
        Self { cause, remedy, is_unusable: false }
    }

    pub fn damage(cause: String) -> Self {
        let remedy = "Check its disk, and run the job again".to_owned();
        Self { cause, remedy, is_unusable: false }
    }
}

impl From<&DiskError> for ResourceFailure {
    fn from(error: &DiskError) -> Self {
        Self { cause: error.cause(), remedy: error.remedy().to_owned(), is_unusable: true }
    }
}
