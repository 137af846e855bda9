//! Plans the start of an epoch: a rollback, a reconfiguration, or simply the start of the job.
//!
//! If another node fails during this procedure, the job starts again from the store. So only what
//! is on disk has to stay whole at every stage.

use std::sync::Arc;

use pagemesh_checkpoint::{CheckpointHistory, EpochPlan, Level, MemoryMetadata, NodeChange};
use pagemesh_pfs::{Catalogue, DiskTask, Layer};

use super::calls::CallPlanner;
use super::stage::{Procedure, Stage};
use crate::arrays::ArrayTable;
use crate::checkpointing::{Commits, PrepareGoal};
use crate::{Action, EpochConfig};

/// The state that a node starts an epoch with, and the procedure that ends in the start of its
/// ranks.
pub(crate) struct EpochStart {
    /// The level of the checkpoint to go back to. The start of the job counts as a permanent one.
    pub level: Level,
    pub arrays: ArrayTable,
    pub commits: Commits,
    pub planner: CallPlanner,
    pub procedure: Procedure,
}

impl EpochStart {
    pub fn new(plan: &EpochPlan, config: &EpochConfig) -> Self {
        let (level, manifest) = plan.checkpoint().unzip();
        let level = level.unwrap_or(Level::Permanent);
        let (mut stages, committed, next_commit) = disk_stages(plan, level, config);

        let mut draft = committed.numbered(next_commit);
        if let Some(metadata) = &plan.memory {
            draft.take_files_of(&metadata.draft);
        }
        let records = manifest.as_ref().map_or(&[][..], |manifest| &manifest.arrays);
        let arrays = ArrayTable::restore(config, &mut draft, records);
        let draft = Arc::new(draft);

        let mut planner = CallPlanner::default();
        if let Some(manifest) = &manifest {
            planner = CallPlanner::resuming(manifest.counts);
            stages.push(Stage::Register);
            if level == Level::Memory {
                // This is a checkpoint like any other, of the pages that have only one copy left.
                let metadata = MemoryMetadata { draft: draft.clone(), manifest: manifest.clone() };
                stages.extend([
                    Stage::PreparePages(0..config.space_pages(), PrepareGoal::Checkpoint(level)),
                    Stage::Switch(Arc::new(metadata)),
                ]);
            }
        }
        let history = CheckpointHistory::at(Arc::new(committed), next_commit);
        let last_actions = vec![Action::StartRanks(manifest.map(|manifest| manifest.states))];
        let procedure = Procedure { stages: stages.into(), last_actions, ..Procedure::default() };
        Self { level, arrays, commits: Commits { history, draft }, planner, procedure }
    }
}

/// The stages that bring the disks to the checkpoint, with two copies of everything. Also returns
/// the commit that they are then at, and the number of the next.
fn disk_stages(
    plan: &EpochPlan,
    level: Level,
    config: &EpochConfig,
) -> (Vec<Stage>, Catalogue, u64) {
    let (mut stages, mut committed, mut next_commit) =
        (Vec::new(), Catalogue::clone(&plan.committed), plan.next_commit);
    let mut renumber = |committed: &mut Catalogue| {
        committed.commit = next_commit;
        committed.sign(config.run);
        next_commit += 1;
    };
    let returned = match plan.reconfiguration.as_ref().map(|new| new.change) {
        Some(NodeChange::Returned(node)) => Some(node),
        _ => None,
    };
    // A returning node has a blank disk, and so only meets the others while they work on theirs.
    let is_returning = returned == Some(config.id);
    let unless_returning = |stage| if is_returning { Stage::Meet } else { stage };
    if plan.must_finish_commit {
        let tasks = [DiskTask::Commit(committed.commit), DiskTask::Clean(committed.clone())];
        stages.extend(tasks.map(Stage::Disk).map(unless_returning));
    }
    if plan.must_outbid {
        renumber(&mut committed);
        stages.extend(recommit(committed.clone(), false));
    }
    if plan.epoch > 0 {
        let layer = if level == Level::Memory { Layer::Sealed } else { Layer::Committed };
        stages.push(Stage::Disk(DiskTask::RollBack(layer)));
    }
    if let Some(reconfiguration) = &plan.reconfiguration {
        stages.push(unless_returning(Stage::Restripe(reconfiguration.clone())));
        if reconfiguration.after != reconfiguration.before {
            stages.push(if is_returning { Stage::Disk(DiskTask::MarkWhole) } else { Stage::Meet });
            renumber(&mut committed);
            committed.layout = reconfiguration.after.clone();
            stages.extend(recommit(committed.clone(), returned.is_some()));
        }
    }
    (stages, committed, next_commit)
}

/// A commit that changes no file, and leaves the shadows as they are.
fn recommit(catalogue: Catalogue, has_lost_stripes: bool) -> [Stage; 3] {
    [
        DiskTask::Prepare(catalogue.clone()),
        DiskTask::Commit(catalogue.commit),
        DiskTask::Supersede { catalogue, has_lost_stripes },
    ]
    .map(Stage::Disk)
}
