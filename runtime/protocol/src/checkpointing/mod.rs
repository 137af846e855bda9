//! Checkpointing: one node's part in taking checkpoints of both levels, and in rolling back to one.
//!
//! A checkpoint has two phases. In the first, each manager prepares its stripes. The
//! second switches to the new [`memory`] checkpoint, or commits the store for a
//! [`permanent`] one.
//!
//! Nothing here knows how pages are kept coherent. A coherence protocol has three obligations:
//!
//! - It calls [`MemoryCheckpoint::set_aside`] before a page is written or invalidated,
//!   [`MemoryCheckpoint::spill_readable`] before one is dropped by an eviction, and
//!   [`MemoryCheckpoint::spill_pure`] before it loads one from the checkpoint area.
//! - Asked by [`Prepare::advance`], it says as a [`StripePlan`] which node must do what with the
//!   stripes that it manages.
//! - After a rollback it starts empty, and learns where the pages are from `Register` messages.

mod background;
mod memory;
mod permanent;
mod prepare;
mod rollback;

pub(crate) use self::background::BackgroundCopy;
pub(crate) use self::memory::MemoryCheckpoint;
pub(crate) use self::permanent::Commits;
pub(crate) use self::prepare::{Prepare, PrepareGoal, PrepareTasks, StripePlan};
pub(crate) use self::rollback::roll_back;
