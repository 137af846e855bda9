//! The shape of a job, and the names of those who take part.

use std::fmt;

use pagemesh_checkpoint::{Program, node_of_rank};
use pagemesh_pfs::{Layout, NodeId, Striping};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Rank(pub usize);

impl fmt::Display for Rank {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// A thread of a rank.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Thread {
    pub rank: Rank,
    pub id: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Config {
    pub id: NodeId,
    /// Tells this run of the job from all others on its store.
    pub run: u64,
    pub program: Program,
    pub striping: Striping,
    pub page_bytes: usize,
    /// The most pages that this node may hold.
    pub budget_pages: usize,
    /// Whether the last copy of a page goes to another node's memory rather than straight to disk.
    pub injects: bool,
    /// Whether every memory checkpoint is taken in the background.
    pub prefers_background: bool,
}

impl Config {
    pub fn ranks_under(&self, layout: &Layout) -> Vec<Rank> {
        let ranks = self.program.ranks;
        (0..ranks).filter(|&rank| node_of_rank(layout, ranks, rank) == self.id).map(Rank).collect()
    }

    /// The size of the address range that all arrays share.
    pub fn space_pages(&self) -> usize {
        self.program.space_bytes / self.page_bytes
    }
}

/// A node's configuration, with what holds for one epoch.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Setting {
    config: Config,
    pub epoch: u64,
    pub layout: Layout,
    pub local_ranks: usize,
}

impl Setting {
    pub fn new(config: Config, epoch: u64, layout: Layout) -> Self {
        Self { local_ranks: config.ranks_under(&layout).len(), config, epoch, layout }
    }

    pub fn manager(&self, stripe: usize) -> NodeId {
        self.layout.manager(stripe)
    }
}

impl std::ops::Deref for Setting {
    type Target = Config;

    fn deref(&self) -> &Config {
        &self.config
    }
}
