//! Internal to pagemesh, with no stable interface: what checkpoints are made of, and how a job gets
//! back to one. The protocol carries out what is decided here.
//!
//! A **memory checkpoint** is the store's last commit, the shadows that were sealed since, and two
//! [`RecoveryCopies`] of every other page that has changed. A **permanent checkpoint** is a commit
//! of the store that has the job's arrays as files, and its [`Manifest`].

mod manifest;
mod reconfiguration;
mod recovery_copies;
mod rollback;
mod state_tables;

pub use manifest::{ArrayRecord, CheckpointCounts, Level, Manifest, ProgramIdentity};
pub use reconfiguration::{NodeChange, Reconfiguration, node_of_rank};
pub use recovery_copies::{CopyKind, RecoveryCopies, StripeCopies};
pub use rollback::{CheckpointHistory, EpochPlan, MemoryMetadata};
pub use state_tables::{
    CheckpointAction, PageState, RollbackAction, checkpoint_action, rollback_action,
};
