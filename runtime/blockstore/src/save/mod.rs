//! Saves: the files in which the nodes keep their copies while the store is down.
//!
//! One rule guards the last good copy. A file is removed only if the new save descends from it, and
//! has current contents for each of the file's groups that has not been freed. A group that a save
//! lists as lost comes back from the newest file that has a copy of it, marked as stale.

mod folders;
mod format;
mod loading;
mod startup;

use std::collections::BTreeSet;
use std::fmt;
use std::path::{Path, PathBuf};

use pagemesh_blockstore_client::GroupId;
use serde::{Deserialize, Serialize};

pub use self::folders::{SaveFolders, SaveWrite};
pub use self::format::SaveHead;
pub use self::loading::{LoadPlan, LoadReport, LoadedCopies, SavedCopy};
pub use self::startup::{SaveInventory, StartupPlan};
use crate::GroupSpec;

/// A file that is more saves back than this is no longer recognised, and so is never removed.
const MAX_ANCESTORS: usize = 1024;

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct SaveId {
    pub number: u64,
    /// Drawn when the store first comes up.
    pub store: u64,
    /// Drawn each time that the store comes up, and for each forced save.
    pub run: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum SaveStage {
    Prepared,
    /// The save is whole. Each file is renamed by its own agent, and any one renamed file proves
    /// it.
    Committed,
    /// A later save is whole, but this file may have the last copy of a lost group.
    Kept,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SaveFile {
    /// The number of the node's folder.
    pub folder: usize,
    pub save: SaveId,
    pub stage: SaveStage,
}

impl SaveFile {
    pub fn name(&self) -> String {
        let SaveId { number, store, run } = self.save;
        let stage = match self.stage {
            SaveStage::Prepared => "prepared",
            SaveStage::Committed => "committed",
            SaveStage::Kept => "kept",
        };
        format!("save-{number}-{store:016x}-{run:016x}.{stage}")
    }

    pub fn path_in(&self, store: &Path) -> PathBuf {
        store.join(self.to_string())
    }

    pub fn parse(folder: usize, name: &str) -> Option<Self> {
        let ["save", number, store, run, _] = name.split(['-', '.']).collect::<Vec<_>>()[..] else {
            return None;
        };
        let (store, run) = (GroupId::parse(store)?.0, GroupId::parse(run)?.0);
        let save = SaveId { number: number.parse().ok()?, store, run };
        let stages = [SaveStage::Prepared, SaveStage::Committed, SaveStage::Kept].into_iter();
        stages.map(|stage| Self { folder, save, stage }).find(|file| file.name() == name)
    }
}

/// The path within the store's folder.
impl fmt::Display for SaveFile {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "node-{}/{}", self.folder, self.name())
    }
}

/// The saves that a store's contents descend from. Only these show that a group has been freed: a
/// save from outside the lineage may have groups that the store has never known.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SaveLineage {
    /// The saves, oldest first. Each stands for the earlier attempts of its run too.
    saves: Vec<SaveId>,
    /// Format 1 records no lineage, so all saves below the last of that format count as ancestors.
    all_below: u64,
}

impl SaveLineage {
    pub(crate) fn followed_by(mut self, save: SaveId) -> Self {
        self.saves.push(save);
        self.saves.drain(..self.saves.len().saturating_sub(MAX_ANCESTORS));
        self
    }

    pub fn includes(&self, other: SaveId) -> bool {
        self.saves.iter().filter(|save| save.store == other.store).any(|save| {
            other.number < self.all_below || save.run == other.run && other.number <= save.number
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ListedGroup {
    pub id: GroupId,
    pub spec: GroupSpec,
    /// The save has no copy that is sure to be current. A forced save may have one that lags.
    pub is_lost: bool,
    /// For a lost group, the number of the newest save that is known to have a copy. It keeps an
    /// older copy from taking that one's place unnoticed while a folder is missing.
    pub newest_copy: Option<u64>,
}

/// What all the files of one save have in common, so that any one shows what is missing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SaveDescriptor {
    pub id: SaveId,
    /// The lineage, which ends with this save.
    pub lineage: SaveLineage,
    /// The save was forced without all the agents, so the listing itself may lag.
    pub is_partial: bool,
    /// All of the store's groups, in the order of their ids.
    pub listing: Vec<ListedGroup>,
}

impl SaveDescriptor {
    pub fn summary(&self) -> SaveSummary {
        let lost = self.listing.iter().filter(|listed| listed.is_lost);
        SaveSummary {
            id: self.id,
            lineage: self.lineage.clone(),
            is_partial: self.is_partial,
            lost: lost.map(|listed| listed.id).collect(),
        }
    }
}

/// The part of a [`SaveDescriptor`] that decides which other files are still needed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SaveSummary {
    pub id: SaveId,
    pub lineage: SaveLineage,
    pub is_partial: bool,
    pub lost: BTreeSet<GroupId>,
}

/// A save whose files are all written, and which the agents are to commit.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CompletedSave {
    pub summary: SaveSummary,
    /// The places whose nodes have written their file.
    pub writers: BTreeSet<usize>,
    /// What the operator should know: the disks that were left out, and what was not saved.
    pub warnings: Vec<String>,
}
