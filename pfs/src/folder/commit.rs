//! One folder's part in a commit.
//!
//! A commit has three steps, and no node starts one until all have ended the one before.
//!
//! 1. [`prepare`](Folder::prepare) makes the new pages, indexes and catalogue durable.
//! 2. [`commit`](Folder::commit) renames the catalogue. The first node to do so decides the commit.
//! 3. [`clean`](Folder::clean) frees the old state, which no loss of a folder can now bring back.

use std::io;

use xxhash_rust::xxh3::xxh3_64;

use super::{Area, Folder, Versions};
use crate::disk::{
    commit_file, list_names, prepare_file, remove_if_present, unless_lost, write_whole,
};
use crate::names::FileName;
use crate::record::{RecordKind, Writer};
use crate::{Catalogue, Disk, FileEntry, Result};

/// A commit that adds no file still makes the catalogue a few numbers longer.
const RESERVE_SLACK_BYTES: usize = 64;

impl<D: Disk> Folder<D> {
    /// Makes the pages, indexes and catalogue of `next` durable, without deciding it.
    pub fn prepare(&mut self, next: &Catalogue) -> Result<()> {
        self.save_repairs()?;
        self.attempt(|folder| {
            let catalogue = next.encode(folder.id);
            if next.uses(folder.id) && next.changed().next().is_some() {
                next.changed().try_for_each(|entry| folder.prepare_index(entry))?;
                folder.fill_reserve(catalogue.len())?;
            } else {
                // A commit that stores nothing may be the one that frees a full disk.
                remove_if_present(&mut folder.disk, FileName::Reserve)?;
            }
            let name = FileName::Prepared(next.commit).to_string();
            prepare_file(&mut folder.disk, &name, |writer| writer.write_all(&catalogue))
        })
    }

    fn prepare_index(&mut self, &FileEntry { id, version, .. }: &FileEntry) -> io::Result<()> {
        let identity = self.identity(id, version);
        let (file, disk) = self.open(Area::File(id))?;
        file.sync(disk)?;
        let index = file.next_index();
        let bytes = index.encode(identity);
        write_whole(disk, &identity.file_name(), |writer| writer.write_all(&bytes))?;
        if index.is_complete { Ok(()) } else { self.mark_unchecked(id) }
    }

    /// Makes the reserve large enough for the successor of a catalogue of this length.
    fn fill_reserve(&mut self, catalogue_bytes: usize) -> io::Result<()> {
        let (name, needed) = (FileName::Reserve.to_string(), catalogue_bytes + RESERVE_SLACK_BYTES);
        if unless_lost(self.disk.length(&name))? >= Some(needed) {
            return Ok(());
        }
        // An eighth more spares most later commits this write. Zeros would take no room on a file
        // system that compresses.
        let mut reserve = Writer::new(RecordKind::Reserve);
        for word in 0..(needed + needed / 8).div_ceil(size_of::<u64>()) {
            reserve.number(xxh3_64(&word.to_le_bytes()));
        }
        self.disk.write(&name, 0, &reserve.finish())
    }

    /// Brings back a reserve that a commit has used, if the store has a file that could be removed
    /// and the disk has room.
    pub(crate) fn restore_reserve(&mut self, catalogue: &Catalogue) {
        if catalogue.uses(self.id) && !catalogue.files.is_empty() {
            let length = self.disk.length(&FileName::Committed(catalogue.commit).to_string());
            let _ = length.and_then(|length| self.fill_reserve(length));
        }
    }

    /// Decides the commit, by renaming its prepared catalogue. Doing so twice does no harm.
    pub fn commit(&mut self, commit: u64) -> Result<()> {
        let (prepared, committed) = (FileName::Prepared(commit), FileName::Committed(commit));
        self.attempt(|folder| {
            commit_file(&mut folder.disk, &prepared.to_string(), &committed.to_string())
        })
    }

    pub(crate) fn sync_names(&mut self) -> Result<()> {
        self.attempt(|folder| folder.disk.sync_names())
    }

    /// Frees the state before `catalogue`, which must be committed on every node.
    pub fn clean(&mut self, catalogue: &Catalogue) -> Result<()> {
        self.switch_to(catalogue, Versions::of(catalogue))?;
        let names = self.attempt(|folder| list_names(&mut folder.disk))?;
        self.remove_leftovers(catalogue, &names)
    }

    /// Like [`clean`](Self::clean), for a folder whose only leftovers are among `superseded`. It
    /// does not list the folder, which takes long in a store of many files.
    pub(crate) fn clean_listed(
        &mut self,
        catalogue: &Catalogue,
        versions: Versions,
        superseded: &[FileName],
    ) -> Result<()> {
        self.switch_to(catalogue, versions)?;
        self.remove_leftovers(catalogue, superseded)
    }

    fn switch_to(&mut self, catalogue: &Catalogue, versions: Versions) -> Result<()> {
        self.versions = versions;
        self.in_use.retain(|area, _| {
            matches!(area, Area::File(id) if self.versions.has(*id)) || *area == Area::Swap
        });
        for entry in catalogue.changed() {
            if let Some(file) = self.in_use.get_mut(&Area::File(entry.id)) {
                file.adopt_shadows();
                file.is_repaired = false;
            }
        }
        self.release_idle(true)
    }

    /// Like [`clean`](Self::clean), for a commit that changed no file, and so leaves the shadows
    /// be. `has_lost_stripes` says that some of this node's stripes may now be another's.
    pub(crate) fn supersede(
        &mut self,
        catalogue: &Catalogue,
        has_lost_stripes: bool,
    ) -> Result<()> {
        if has_lost_stripes {
            // Only the indexes that are in memory can be changed, so read them all.
            for (file, _) in self.versions.clone().iter() {
                self.has_whole_index(file)?;
            }
            for (area, file) in &mut self.in_use {
                if matches!(area, Area::File(_)) {
                    file.keep_only(|stripe| catalogue.copies(stripe).any(|id| id == self.id));
                }
            }
            self.save_repairs()?;
        }
        self.attempt(|folder| {
            let mut names = list_names(&mut folder.disk)?;
            names.retain(|&name| match name {
                FileName::Committed(old) | FileName::Prepared(old) => old < catalogue.commit,
                _ => false,
            });
            names.into_iter().try_for_each(|name| remove_if_present(&mut folder.disk, name))
        })?;
        self.restore_reserve(catalogue);
        Ok(())
    }
}
