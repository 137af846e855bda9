//! The nodes' folders: finding, loading, writing and committing save files, through [`Disks`].
//!
//! A save commits as the file store does. Each node prepares its file, and once all have, each
//! renames its own. The first rename that reaches a disk decides the save.

use std::io::{self, BufReader, BufWriter, Read};
use std::path::PathBuf;

use anyhow::{Context, Result};
use pagemesh_blockstore_client::{Attachment, GroupId};
use pagemesh_pfs::{Disk, Disks, FolderId, commit_file, prepare_file};

use super::format::{self, SaveHead};
use super::{
    CompletedSave, LoadPlan, LoadReport, LoadedCopies, SaveDescriptor, SaveFile, SaveId,
    SaveInventory, SaveStage, SaveSummary,
};

/// The folders of a store that one host can reach.
pub struct SaveFolders<D> {
    pub disks: D,
    /// The folder that holds the nodes' folders. Only error messages use it.
    pub root: PathBuf,
}

/// One node's part of a save, which may be written on another thread.
pub struct SaveWrite {
    pub(crate) folder: usize,
    pub(crate) descriptor: SaveDescriptor,
    /// A snapshot of each copy to write, or which copy the node lacks.
    pub(crate) copies: Result<Vec<(GroupId, Attachment)>, String>,
    /// The save that this node has last tried to write, which cannot have counted.
    pub(crate) last_attempt: Option<SaveId>,
}

/// Reads one file of a [`Disk`] from its start.
struct FileReader<D> {
    disk: D,
    name: String,
    offset: usize,
    length: usize,
}

impl<D: Disk> Read for FileReader<D> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let count = bytes.len().min(self.length - self.offset);
        self.disk.read(&self.name, self.offset, &mut bytes[..count])?;
        self.offset += count;
        Ok(count)
    }
}

impl<D: Disks> SaveFolders<D> {
    fn disk(&mut self, folder: usize) -> D::Disk {
        self.disks.open(FolderId(folder))
    }

    fn open(&mut self, file: SaveFile) -> io::Result<FileReader<D::Disk>> {
        let (mut disk, name) = (self.disk(file.folder), file.name());
        Ok(FileReader { length: disk.length(&name)?, disk, name, offset: 0 })
    }

    /// Returns `None` if the head cannot be read, for any reason.
    pub fn read_head(&mut self, file: SaveFile) -> Option<SaveHead> {
        format::read_head(&mut self.open(file).ok()?, file.save).ok()
    }

    /// Whether a file may have the last copy of a group that `save` has lost.
    fn is_needed(&mut self, file: SaveFile, save: &SaveSummary) -> bool {
        let has_lost_group = |head: SaveHead| head.copies().any(|id| save.lost.contains(&id));
        !save.lost.is_empty() && self.read_head(file).is_none_or(has_lost_group)
    }

    /// The save files in the folder of this number.
    pub fn list(&mut self, folder: usize) -> Result<Vec<SaveFile>> {
        let names = self.disk(folder).list().with_context(|| {
            let path = self.root.join(FolderId(folder).to_string());
            format!("cannot look for a save in {path:?}. Make it readable, or move it away")
        })?;
        Ok(names.iter().filter_map(|name| SaveFile::parse(folder, name)).collect())
    }

    /// The save files in all the folders that can be listed.
    pub fn list_all(&mut self) -> Vec<SaveFile> {
        let folders = self.disks.present().unwrap_or_default().into_iter();
        folders.flat_map(|folder| self.list(folder.0).unwrap_or_default()).collect()
    }

    pub fn inventory(&mut self) -> Result<SaveInventory> {
        let mut inventory = SaveInventory::default();
        for folder in
            self.disks.present().with_context(|| format!("cannot list {:?}", self.root))?
        {
            match self.list(folder.0) {
                Ok(files) => {
                    files.into_iter().for_each(|file| inventory.add(file, || self.open(file)))
                }
                Err(error) => inventory.unlisted.push(format!("{error:#}")),
            }
        }
        Ok(inventory)
    }

    /// Loads one node's files. Format 1 does not record its time, so `changed_at` must tell when a
    /// file was last changed, in seconds since 1970.
    pub fn load(
        &mut self,
        plan: &LoadPlan,
        changed_at: impl Fn(SaveFile) -> io::Result<u64>,
    ) -> (LoadedCopies, LoadReport) {
        let (mut loaded, mut report) = (LoadedCopies::new(), LoadReport::default());
        for &file in &plan.files {
            let damaged = self.open(file).map(BufReader::new).and_then(|reader| {
                plan.load_file(file.save, reader, changed_at(file)?, &mut loaded, &mut report)
            });
            report.troubles.extend(match damaged {
                Ok(0) => None,
                Ok(damaged) => Some(format!("damaged copies in {file}: {damaged}")),
                Err(error) => Some(format!("cannot read {file}: {error}")),
            });
        }
        (loaded, report)
    }

    /// Writes one node's file, and makes it durable. `saved_at` is in seconds since 1970.
    pub fn prepare(&mut self, write: SaveWrite, saved_at: u64) -> Result<()> {
        let SaveWrite { folder, descriptor, copies, last_attempt } = write;
        let copies = copies.map_err(anyhow::Error::msg)?;
        // The files of failed attempts go first, since they may be what fills the disk.
        let (save, mut summary) = (descriptor.id, descriptor.summary());
        copies.iter().for_each(|(id, _)| _ = summary.lost.remove(id));
        for old in self.list(folder).unwrap_or_default() {
            let is_attempt =
                Some(old.save) == last_attempt || old.save.run == save.run && old.save < save;
            if is_attempt && old.stage == SaveStage::Prepared && !self.is_needed(old, &summary) {
                let _ = self.disk(folder).remove(&old.name());
            }
        }
        let file = SaveFile { folder, save, stage: SaveStage::Prepared };
        let mut write = || {
            self.disks.create(FolderId(folder))?;
            prepare_file(&mut self.disk(folder), &file.name(), |writer| {
                format::write(BufWriter::new(writer), &descriptor, saved_at, &copies)
            })?;
            self.disks.sync()
        };
        write()
            .inspect_err(|_| _ = self.disk(folder).remove(&file.name()))
            .with_context(|| format!("cannot write {:?}", file.path_in(&self.root)))
    }

    /// Marks one node's file as part of a whole save, and then removes the files that the save replaces.
    pub fn commit(&mut self, folder: usize, save: &CompletedSave) -> Result<()> {
        let CompletedSave { summary, writers, .. } = save;
        // The node was away or could not write, and has no part in the save.
        if !writers.contains(&folder) {
            return Ok(());
        }
        let [prepared, committed] = [SaveStage::Prepared, SaveStage::Committed]
            .map(|stage| SaveFile { folder, save: summary.id, stage });
        commit_file(&mut self.disk(folder), &prepared.name(), &committed.name()).with_context(|| {
            let path = prepared.path_in(&self.root);
            format!("the save is not marked as whole. Unless another node has marked it, rename {path:?} to end in .committed before the next `up`")
        })?;
        for old in self.list_all() {
            if old.save == summary.id || !summary.lineage.includes(old.save) {
                continue;
            }
            // A file that cannot be removed or renamed only takes room.
            if !self.is_needed(old, summary) {
                let _ = self.disk(old.folder).remove(&old.name());
            } else if old.stage != SaveStage::Kept {
                let kept = SaveFile { stage: SaveStage::Kept, ..old };
                let _ = self.disk(old.folder).rename(&old.name(), &kept.name());
            }
        }
        Ok(())
    }
}
