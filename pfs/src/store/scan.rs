//! Finds a store's last commit from what its folders hold.

use std::collections::BTreeMap;
use std::io;

use serde::{Deserialize, Serialize};

use crate::catalogue::have_diverged;
use crate::disk::{list_names, read_whole};
use crate::names::FileName;
use crate::record::Unreadable;
use crate::{Catalogue, Disk, Error, FolderId, Result};

/// What one folder's names and catalogues say of the store.
#[derive(Default)]
pub(super) struct FolderScan {
    /// The folder's newest committed catalogue that can be read, and the folder that it was written
    /// for.
    committed: Option<(FolderId, Catalogue)>,
    /// The highest commit that the folder has had any part in.
    pub highest: u64,
    /// The highest commit that it has decided, whether or not that catalogue can be read.
    decided: u64,
    /// Whether it holds anything that a store without a commit would not.
    has_contents: bool,
    newer_format: Option<(u32, bool)>,
    pub names: Vec<FileName>,
    /// Why a catalogue could not be read. Its name still shows that its commit was decided.
    pub error: Option<io::Error>,
}

impl FolderScan {
    pub fn take(disk: &mut impl Disk) -> io::Result<Self> {
        let mut scan = Self::default();
        let names = list_names(disk)?;
        for &name in &names {
            scan.has_contents |= !matches!(
                name,
                FileName::Prepared(_) | FileName::Reserve | FileName::Swap | FileName::Recovery
            );
            if let FileName::Committed(commit)
            | FileName::Prepared(commit)
            | FileName::Index { version: commit, .. } = name
            {
                scan.highest = scan.highest.max(commit);
            }
            let FileName::Committed(commit) = name else { continue };
            scan.decided = scan.decided.max(commit);
            let bytes = read_whole(disk, &name.to_string());
            match bytes.map(|bytes| bytes.as_deref().map(Catalogue::decode)) {
                Ok(Some(Ok(found))) if found.1.commit == commit && scan.commit() < Some(commit) => {
                    scan.committed = Some(found)
                }
                Ok(Some(Err(Unreadable::Newer { version, is_intact }))) => {
                    scan.newer_format = Some((version, is_intact))
                }
                Ok(_) => {}
                Err(error) => scan.error = Some(error),
            }
        }
        Ok(Self { names, ..scan })
    }

    pub fn commit(&self) -> Option<u64> {
        self.committed.as_ref().map(|(_, catalogue)| catalogue.commit)
    }
}

/// Enough of a folder to compare it with others.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FolderSummary {
    pub store: [u8; 16],
    pub commit: u64,
    /// The highest commit that the folder has had any part in.
    pub highest: u64,
    /// The store has no file and no checkpoint, and the folder has no part of a later commit.
    pub is_empty: bool,
    /// The folder of each of the store's nodes.
    pub folders: Vec<FolderId>,
    pub lineage: Vec<(u64, u64)>,
}

impl FolderSummary {
    /// Returns `None` for a folder with no readable catalogue.
    pub fn take(disk: &mut impl Disk) -> Option<Self> {
        let scan = FolderScan::take(disk).ok()?;
        let (catalogue, highest) = (scan.committed?.1, scan.highest);
        let folders = catalogue.folders();
        let Catalogue { store, commit, files, checkpoint, lineage, .. } = catalogue;
        let is_empty = files.is_empty() && checkpoint.is_empty() && highest == commit;
        Some(Self { store, commit, highest, is_empty, folders, lineage })
    }

    /// Whether the two are states of one store, and one is an ancestor of the other.
    pub fn agrees_with(&self, other: &Self) -> bool {
        self.store == other.store && !have_diverged(&self.lineage, &other.lineage)
    }
}

/// The newest catalogue that any node has committed. All nodes had prepared it before that one did.
pub(super) fn decide(scans: &BTreeMap<FolderId, FolderScan>) -> Result<Option<Catalogue>> {
    let found: Vec<_> = scans
        .iter()
        .filter_map(|(&folder, scan)| Some((folder, scan.committed.as_ref()?)))
        .collect();
    for (&folder, scan) in scans {
        if let Some((version, _)) =
            scan.newer_format.filter(|&(_, is_intact)| is_intact || found.is_empty())
        {
            return Err(Error::NewerFormat { folder, version });
        }
    }
    let members_of =
        |store| found.iter().filter(|(_, (_, catalogue))| catalogue.store == store).count();
    let Some(&(usual, (_, newest))) = found
        .iter()
        .rev()
        .max_by_key(|(_, (_, catalogue))| (members_of(catalogue.store), catalogue.commit))
    else {
        let has_contents = scans.values().any(|scan| scan.has_contents);
        return if has_contents { Err(Error::NoCatalogue) } else { Ok(None) };
    };
    for &(folder, &(belongs_to, ref catalogue)) in &found {
        if catalogue.store != newest.store {
            return Err(Error::ForeignFolder { odd: folder, usual });
        } else if belongs_to != folder {
            return Err(Error::MisplacedFolder { found_at: folder, belongs_to });
        } else if have_diverged(&catalogue.lineage, &newest.lineage) {
            return Err(Error::Diverged(usual, folder));
        }
    }
    match scans.iter().find(|(_, scan)| scan.decided > newest.commit) {
        Some((&folder, scan)) => Err(Error::NewestUnreadable { folder, commit: scan.decided }),
        None => Ok(Some(newest.clone())),
    }
}
