//! Rollback: decides, from what the surviving nodes know, which checkpoint a job goes back to.

use std::sync::Arc;

use pagemesh_pfs::{Catalogue, Layout};
use serde::{Deserialize, Serialize};

use crate::{Level, Manifest, NodeChange, Reconfiguration};

/// A memory checkpoint, without its pages.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct MemoryMetadata {
    /// The store's next commit, as it stood at the checkpoint.
    pub draft: Arc<Catalogue>,
    pub manifest: Manifest,
}

/// How far one node has come with checkpoints and commits.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CheckpointHistory {
    /// The last commit that the node knows to be on every node.
    pub committed: Arc<Catalogue>,
    /// The latest memory checkpoint since that commit.
    pub memory: Option<Arc<MemoryMetadata>>,
    /// The number of the node's next commit.
    pub next_commit: u64,
    /// Whether the node has begun to prepare the next commit.
    pub has_prepared: bool,
    /// The next commit, once all nodes have prepared it.
    pub decided: Option<Arc<Catalogue>>,
}

impl CheckpointHistory {
    pub fn at(committed: Arc<Catalogue>, next_commit: u64) -> Self {
        Self { committed, memory: None, next_commit, has_prepared: false, decided: None }
    }
}

/// How every node starts an epoch.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct EpochPlan {
    pub epoch: u64,
    pub committed: Arc<Catalogue>,
    /// Some nodes may have yet to commit that catalogue, or to clean up after it.
    pub must_finish_commit: bool,
    /// A later commit is being dropped, which a dead node's disk may have decided. It is *outbid*:
    /// the nodes commit `committed` again under a higher number, so that the dropped one can never
    /// win.
    pub must_outbid: bool,
    /// No node has used this number or a higher one.
    pub next_commit: u64,
    pub memory: Option<Arc<MemoryMetadata>>,
    pub reconfiguration: Option<Reconfiguration>,
}

impl EpochPlan {
    /// The plan for nodes that are all new, on a store that is settled.
    pub fn from_store(epoch: u64, committed: Catalogue, next_commit: u64) -> Self {
        let committed = Arc::new(committed);
        Self {
            epoch,
            committed,
            must_finish_commit: false,
            must_outbid: false,
            next_commit,
            memory: None,
            reconfiguration: None,
        }
    }

    /// `survivors` has the history of every node but the changed one, each taken after it halted.
    /// A node takes a step only when all have taken the one before. So whatever the furthest has
    /// begun, the others can finish.
    pub fn after_failure(
        epoch: u64,
        survivors: &[CheckpointHistory],
        change: Option<NodeChange>,
    ) -> Option<Self> {
        let catalogues =
            survivors.iter().map(|history| history.decided.as_ref().unwrap_or(&history.committed));
        let committed = catalogues.max_by_key(|catalogue| catalogue.commit)?.clone();
        let is_current =
            |history: &&CheckpointHistory| history.committed.commit == committed.commit;
        let candidates =
            survivors.iter().filter(is_current).filter_map(|history| history.memory.clone());
        Some(Self {
            epoch,
            must_finish_commit: !survivors.iter().all(|history| is_current(&history)),
            must_outbid: survivors.iter().filter(is_current).any(|history| history.has_prepared),
            next_commit: survivors.iter().map(|history| history.next_commit).max()? + 1,
            memory: candidates.max_by_key(|metadata| metadata.manifest.counts.total()),
            reconfiguration: change.map(|change| Reconfiguration::new(&committed.layout, change)),
            committed,
        })
    }

    pub fn layout(&self) -> &Layout {
        self.reconfiguration
            .as_ref()
            .map_or(&self.committed.layout, |reconfiguration| &reconfiguration.after)
    }

    /// The checkpoint that the ranks go on from; `None` for the start.
    pub fn checkpoint(&self) -> Option<(Level, Manifest)> {
        match &self.memory {
            Some(metadata) => Some((Level::Memory, metadata.manifest.clone())),
            None => Manifest::decode(&self.committed.checkpoint)
                .map(|manifest| (Level::Permanent, manifest)),
        }
    }
}
