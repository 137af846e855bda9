//! What a procedure is made of.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use pagemesh_checkpoint::{MemoryMetadata, Reconfiguration};
use pagemesh_pfs::{Catalogue, DiskTask};

use crate::Action;
use crate::checkpointing::PrepareGoal;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Stage {
    /// Nothing but the wait for all nodes.
    Meet,
    /// Let every transfer and eviction of these closed or frozen pages end.
    Drain(Range<usize>),
    /// Replicate or write back those of these pages that have changed.
    PreparePages(Range<usize>, PrepareGoal),
    /// Send the replicas of a checkpoint in the background.
    SendReplicas,
    /// Make the prepared memory checkpoint the standing one.
    Switch(Arc<MemoryMetadata>),
    /// The three steps of a commit of the store.
    PrepareCommit(Arc<Catalogue>),
    DecideCommit(Arc<Catalogue>),
    CleanCommit(Arc<Catalogue>),
    /// Tell the managers what this node has kept through a rollback.
    Register,
    Restripe(Reconfiguration),
    Disk(DiskTask),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Procedure {
    /// The pages of the arrays that are to be closed before the first stage.
    pub closes: Option<Range<usize>>,
    /// Whether no fetch or eviction may start until the procedure ends.
    pub freezes: bool,
    pub stages: VecDeque<Stage>,
    /// The pages of an array that is to be forgotten after the last stage.
    pub frees: Option<Range<usize>>,
    pub last_actions: Vec<Action>,
    /// The rest of a checkpoint, which goes on in the background while the ranks run.
    pub sequel: Option<Box<Procedure>>,
}
