//! Tables 1 and 2 of Kermarrec and Morin: what a checkpoint and a rollback do with each page.
//!
//! Arrays and mapped files have the same rows here, because every array has a file behind it, whose
//! primary and mirror are the paper's permanent area.

use crate::Level;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PageState {
    /// In memory, as it was at the last checkpoint, and no recovery copy.
    CleanActive,
    /// In memory, and changed since the last checkpoint.
    DirtyActive,
    /// Changed, and in a swap area alone.
    Swapped,
    ReadableRecovery,
    /// A recovery copy in memory, of a page that has changed since.
    PureRecovery,
    /// A recovery copy in the checkpoint area of a disk.
    ShelvedRecovery,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Treatment {
    Unchanged,
    /// Two copies in memory become readable recovery copies; one is made if there is only one.
    Replicate,
    /// Written to the primary and the mirror of its file. A copy in memory stays there.
    WriteBack,
    /// Dropped once the new checkpoint is whole.
    Discard,
}

/// Table 1, for the copies that have a page's latest contents or are pure.
pub fn treatment(level: Level, state: PageState) -> Treatment {
    match (state, level) {
        (PageState::CleanActive, _) => Treatment::Unchanged,
        (PageState::DirtyActive, Level::Memory) => Treatment::Replicate,
        (PageState::DirtyActive, Level::Permanent) | (PageState::Swapped, _) => {
            Treatment::WriteBack
        }
        (PageState::ReadableRecovery | PageState::ShelvedRecovery, Level::Memory) => {
            Treatment::Unchanged
        }
        (PageState::ReadableRecovery | PageState::ShelvedRecovery, Level::Permanent) => {
            Treatment::WriteBack
        }
        (PageState::PureRecovery, _) => Treatment::Discard,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Unchanged,
    Discarded,
    MadeReadable,
}

/// Table 2, for a rollback to the last checkpoint.
pub fn after_rollback(level: Level, state: PageState) -> Fate {
    match (state, level) {
        (PageState::CleanActive, _) => Fate::Unchanged,
        (PageState::DirtyActive | PageState::Swapped, _) | (_, Level::Permanent) => Fate::Discarded,
        (PageState::ReadableRecovery | PageState::ShelvedRecovery, Level::Memory) => {
            Fate::Unchanged
        }
        (PageState::PureRecovery, Level::Memory) => Fate::MadeReadable,
    }
}
