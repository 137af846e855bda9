//! The shape of a job, and the names of those who take part.

use std::fmt;
use std::ops::Range;

use pagemesh_pfs::{NodeId, Striping, placement};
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
    pub nodes: usize,
    pub ranks: usize,
    pub striping: Striping,
    pub page_bytes: usize,
    /// The size of the address range that all arrays share.
    pub space_pages: usize,
    /// The most pages that this node may hold.
    pub budget_pages: usize,
    /// Whether the last copy of a page goes to another node's memory rather than straight to disk.
    pub injects: bool,
}

impl Config {
    /// Neighbouring ranks share a node, since they are the likeliest to share pages.
    pub fn ranks_of(&self, node: NodeId) -> Range<usize> {
        let first = |node: usize| (node * self.ranks).div_ceil(self.nodes);
        first(node.0)..first(node.0 + 1)
    }

    pub fn local_ranks(&self) -> Range<usize> {
        self.ranks_of(self.id)
    }

    pub(crate) fn manager(&self, stripe: usize) -> NodeId {
        placement::primary(stripe, self.nodes)
    }
}
