//! The work that the leader does on the store as a whole, while no node runs.

use pagemesh_pfs::{Catalogue, Layout, NodeId};

use crate::{JobConfig, ResourceFailure};

/// Names one piece of work on the store. When it changes, the leader's agent abandons the running
/// task, which leaves the store as a crash would.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoreWork {
    /// Raft's term. A member serves disk calls only for the leader of the term that it is in.
    pub term: u64,
    pub epoch: u64,
    /// Tidy the store after the job, rather than open it for an epoch.
    pub is_closing: bool,
    /// The agents whose disks can be reached.
    pub places: Vec<usize>,
}

/// A store that is fit for a job's nodes to write.
#[derive(Debug)]
pub struct OpenedStore {
    pub catalogue: Catalogue,
    pub next_commit: u64,
    /// Whether the store's files have all their copies.
    pub is_whole: bool,
    /// A node that was left out because its disk failed during this work.
    pub disk_failure: Option<(NodeId, ResourceFailure)>,
}

#[derive(Debug)]
pub enum StoreOutcome {
    Opened {
        store: Box<OpenedStore>,
        config: JobConfig,
        /// The place of each node, if this is the job's first opening.
        node_places: Vec<usize>,
    },
    /// The job's last commit has been made.
    Finished,
    /// The store does not have the job's last commit, and needs no more work.
    Closed,
    /// The store has this layout, and cannot be written while two of its nodes are out of reach.
    OutOfReach(Layout),
    Failed(String),
}
