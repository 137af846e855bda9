//! Plans the procedure that follows a collective call, once all ranks have made it.

use std::sync::Arc;

use pagemesh_checkpoint::{CheckpointCounts, Level, Manifest, MemoryMetadata};
use pagemesh_pfs::{Catalogue, DiskTask};

use super::stage::{Procedure, Stage};
use crate::arrays::ArrayTable;
use crate::checkpointing::{Commits, PrepareGoal};
use crate::synchronisation::CompletedCall;
use crate::{
    Action, ArrayName, CollectiveOp, CollectiveResult, Contribution, EpochConfig, OpenMode,
};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct CallPlanner {
    counts: CheckpointCounts,
    /// The job may have read a file, and so may have repairs to save at its end.
    has_read_files: bool,
    pub have_all_exited: bool,
}

impl CallPlanner {
    /// For a job that goes on from a checkpoint, whose arrays are read from files.
    pub fn resuming(counts: CheckpointCounts) -> Self {
        Self { counts, has_read_files: true, have_all_exited: false }
    }

    /// Applies the call to the table of arrays and the draft, and returns what is left to do.
    pub fn plan(
        &mut self,
        call: CompletedCall,
        arrays: &mut ArrayTable,
        commits: &mut Commits,
        config: &EpochConfig,
    ) -> Procedure {
        let CompletedCall { op, threads, contributions, requested_level } = call;
        let mut procedure = Procedure::default();
        let outcome = match op {
            CollectiveOp::Exchange => CollectiveResult::Exchanged(contributions),
            CollectiveOp::Open { name, mode } => {
                self.has_read_files |= matches!(name, ArrayName::File(_));
                open(&name, mode, arrays, commits, &mut procedure, config)
            }
            CollectiveOp::Free { name } => free(&name, arrays, commits, &mut procedure),
            CollectiveOp::Checkpoint(_) | CollectiveOp::BackgroundCheckpoint => {
                let (asked, is_background) = match op {
                    CollectiveOp::Checkpoint(level) => (level, config.prefers_background),
                    _ => (Some(Level::Memory), true),
                };
                let level = asked.max(requested_level);
                if let Some(level) = level {
                    *self.counts.of(level) += 1;
                    let manifest = self.manifest(contributions, arrays, config);
                    let metadata = MemoryMetadata { draft: commits.draft.clone(), manifest };
                    procedure = checkpoint(level, is_background, metadata, config);
                }
                CollectiveResult::Checkpointed(level)
            }
            CollectiveOp::Exit => return self.finish(commits, config),
        };
        procedure.last_actions.push(Action::Complete { threads, outcome });
        procedure
    }

    fn manifest(
        &self,
        contributions: Vec<Contribution>,
        arrays: &ArrayTable,
        config: &EpochConfig,
    ) -> Manifest {
        let mut states = vec![Vec::new(); config.program.ranks];
        for Contribution { rank, payload } in contributions {
            if let Some(state) = states.get_mut(rank.0) {
                *state = payload;
            }
        }
        let (program, arrays) = (config.program.clone(), arrays.records());
        Manifest { program, counts: self.counts, arrays, states }
    }

    /// The last commit, if the job may have changed a file or has a checkpoint to clear away.
    fn finish(&mut self, commits: &Commits, config: &EpochConfig) -> Procedure {
        self.have_all_exited = true;
        let mut next = Catalogue::clone(&commits.draft);
        next.drop_checkpoint();
        next.finished_run = config.run;

        let all = 0..config.space_pages();
        let (closes, last_actions) = (Some(all.clone()), vec![Action::Finished]);
        let mut procedure = Procedure { closes, last_actions, ..Procedure::default() };
        if next.changed().next().is_some() || !commits.history.committed.checkpoint.is_empty() {
            let flush = Stage::PreparePages(all.clone(), PrepareGoal::Flush);
            procedure.stages.extend([Stage::Drain(all), flush]);
            procedure.stages.extend(commit_stages(next, config));
        } else if self.has_read_files {
            procedure.stages.extend([Stage::Drain(all), Stage::Disk(DiskTask::SaveRepairs)]);
        }
        procedure
    }
}

fn open(
    name: &ArrayName,
    mode: OpenMode,
    arrays: &mut ArrayTable,
    commits: &mut Commits,
    procedure: &mut Procedure,
    config: &EpochConfig,
) -> CollectiveResult {
    if matches!(name, ArrayName::File(_)) {
        // Any node may be asked for the file's pages, so all must know of it first.
        procedure.stages.push_back(Stage::Meet);
    }
    let replaced = commits.draft.files.get(&name.in_catalogue()).map(|entry| entry.id);
    let is_missing = replaced.is_none() && matches!(mode, OpenMode::Existing { .. });
    let result = match arrays.open(config, commits.draft_mut(), name, mode) {
        Ok(array) => CollectiveResult::Array { first_page: array.pages.start, bytes: array.bytes },
        Err(reason) if is_missing => CollectiveResult::NotFound(reason),
        Err(reason) => CollectiveResult::Refused(reason),
    };
    let abandoned = replaced.filter(|&id| !commits.needs_file(id));
    procedure.stages.extend(abandoned.map(|id| Stage::Disk(DiskTask::Abandon(id))));
    result
}

fn free(
    name: &ArrayName,
    arrays: &ArrayTable,
    commits: &mut Commits,
    procedure: &mut Procedure,
) -> CollectiveResult {
    let Some(array) = arrays.named(name) else {
        return CollectiveResult::Refused(format!("there is no {name} to free"));
    };
    procedure.stages.push_back(Stage::Drain(array.extent()));
    if !array.backing.is_mapped {
        commits.draft_mut().files.remove(&name.in_catalogue());
    } else if array.is_writable {
        procedure.stages.push_back(Stage::PreparePages(array.extent(), PrepareGoal::Flush));
    }
    (procedure.closes, procedure.frees) = (Some(array.extent()), Some(array.extent()));
    CollectiveResult::Exchanged(Vec::new())
}

fn checkpoint(
    level: Level,
    is_background: bool,
    metadata: MemoryMetadata,
    config: &EpochConfig,
) -> Procedure {
    let all = 0..config.space_pages();
    let prepare = Stage::PreparePages(all.clone(), PrepareGoal::Checkpoint(level));
    let stages = [Stage::Drain(all), prepare].into();
    let mut procedure = Procedure { freezes: true, stages, ..Procedure::default() };
    let last_actions = vec![Action::Checkpointed(level, metadata.manifest.counts)];
    match level {
        Level::Memory if is_background => {
            let stages = [Stage::SendReplicas, Stage::Switch(Arc::new(metadata))].into();
            let sequel = Procedure { stages, last_actions, ..Procedure::default() };
            return Procedure { sequel: Some(Box::new(sequel)), ..procedure };
        }
        Level::Memory => procedure.stages.push_back(Stage::Switch(Arc::new(metadata))),
        Level::Permanent => {
            let mut next = Catalogue::clone(&metadata.draft);
            next.checkpoint = metadata.manifest.encode();
            procedure.stages.extend(commit_stages(next, config));
        }
    }
    Procedure { last_actions, ..procedure }
}

fn commit_stages(mut next: Catalogue, config: &EpochConfig) -> [Stage; 3] {
    next.sign(config.run);
    let next = Arc::new(next);
    [
        Stage::PrepareCommit(next.clone()),
        Stage::DecideCommit(next.clone()),
        Stage::CleanCommit(next),
    ]
}
