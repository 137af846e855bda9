//! One node's folder, and its part in a commit.
//!
//! A commit has three steps, and no node starts one until all have ended the one before.
//!
//! 1. [`prepare`](Folder::prepare) makes the new pages, indexes and catalogue durable.
//! 2. [`commit`](Folder::commit) renames the catalogue. The first node to do so decides the matter.
//! 3. [`clean`](Folder::clean) frees the old state, to which the loss of no folder can now lead back.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::disk::{read_whole, write_whole};
use crate::index::{Identity, Index};
use crate::names::Name;
use crate::page_file::PageFile;
use crate::{Cargo, Catalogue, Disk, Error, FileEntry, FileId, Layer, NodeId, Pages, Result};

/// Where on a node's disk a page is kept. A file's stripes count from its start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Area {
    Swap,
    /// Recovery copies of the memory checkpoint, for which memory had no room.
    Recovery,
    File(FileId),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Folder<D> {
    pub disk: D,
    node: NodeId,
    store: [u8; 16],
    page_bytes: usize,
    /// The version of each committed file.
    versions: BTreeMap<FileId, u64>,
    in_use: BTreeMap<Area, PageFile>,
    spare_buffer: Vec<u8>,
}

fn versions(catalogue: &Catalogue) -> BTreeMap<FileId, u64> {
    catalogue.files.values().map(|entry| (entry.id, entry.version)).collect()
}

impl<D: Disk> Folder<D> {
    /// `catalogue` is the store's last commit. Nothing is read until it is needed.
    pub fn new(disk: D, node: NodeId, catalogue: &Catalogue) -> Self {
        let Catalogue { store, page_bytes, .. } = *catalogue;
        Self {
            disk,
            node,
            store,
            page_bytes,
            versions: versions(catalogue),
            in_use: BTreeMap::new(),
            spare_buffer: Vec::new(),
        }
    }

    fn attempt<T>(&mut self, work: impl FnOnce(&mut Self) -> io::Result<T>) -> Result<T> {
        work(self).map_err(|error| Error::Disk { node: self.node, error })
    }

    fn identity(&self, file: FileId, version: u64) -> Identity {
        Identity { store: self.store, node: self.node, file, version }
    }

    fn open(&mut self, area: Area) -> io::Result<(&mut PageFile, &mut D)> {
        let (name, id) = match area {
            Area::Swap => (Name::Swap, FileId(0)),
            Area::Recovery => (Name::Recovery, FileId(0)),
            Area::File(id) => (Name::Pages(id), id),
        };
        let identity = self.versions.get(&id).map(|&version| self.identity(id, version));
        let file = match self.in_use.entry(area) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let index = match identity {
                    Some(identity) => {
                        let bytes = read_whole(
                            &mut self.disk,
                            &Name::Index { file: id, version: identity.version }.to_string(),
                        )?;
                        bytes.and_then(|bytes| Index::decode(&bytes, identity)).unwrap_or_default()
                    }
                    None if id == FileId(0) => Index::default(),
                    None => Index::of_zeros(),
                };
                entry.insert(PageFile::new(name.to_string(), id, self.page_bytes, index))
            }
        };
        Ok((file, &mut self.disk))
    }

    fn with_file<T>(
        &mut self,
        area: Area,
        work: impl FnOnce(&mut PageFile, &mut D) -> io::Result<T>,
    ) -> Result<T> {
        self.attempt(|folder| folder.open(area).and_then(|(file, disk)| work(file, disk)))
    }

    /// Those of `pages` that are intact here.
    pub fn read(&mut self, area: Area, pages: Pages, layer: Option<Layer>) -> Result<Cargo> {
        let buffer = std::mem::take(&mut self.spare_buffer);
        self.with_file(area, |file, disk| file.read(disk, pages, layer, buffer))
    }

    /// Takes back the bytes of a read, for the next one.
    pub fn recycle(&mut self, buffer: Vec<u8>) {
        self.spare_buffer = buffer;
    }

    /// Later reads see the pages, but they last only if they are committed.
    pub fn write(&mut self, area: Area, stripe: usize, cargo: Cargo<&[u8]>) -> Result<()> {
        self.with_file(area, |file, disk| file.write(disk, stripe, cargo))
    }

    pub fn repair(
        &mut self,
        file: FileId,
        stripe: usize,
        layer: Option<Layer>,
        cargo: Cargo<&[u8]>,
    ) -> Result<()> {
        self.with_file(Area::File(file), |file, disk| file.repair(disk, stripe, layer, cargo))
    }

    /// The first stripe from `stripe` on of which the layer has pages.
    pub(crate) fn next_stripe(
        &mut self,
        file: FileId,
        layer: Layer,
        stripe: usize,
    ) -> Result<Option<Pages>> {
        if layer == Layer::Sealed {
            return Ok(self
                .in_use
                .get(&Area::File(file))
                .and_then(|file| file.layer(layer).next_listed(stripe)));
        }
        // Whoever copies the listed pages takes all the others for zeros.
        if !self.has_whole_index(file)? {
            return Err(Error::IndexLost(self.node));
        }
        self.with_file(Area::File(file), |file, _| Ok(file.committed.next_listed(stripe)))
    }

    pub(crate) fn forget(&mut self, area: Area, stripes: Range<usize>) {
        if let Some(file) = self.in_use.get_mut(&area) {
            file.drop_shadows(stripes);
        }
    }

    /// For a file that no commit and no checkpoint has.
    pub(crate) fn abandon(&mut self, file: FileId) {
        self.in_use.remove(&Area::File(file));
        let _ = self.disk.remove(&Name::Pages(file).to_string());
    }

    /// Makes the shadows part of the memory checkpoint, which has the files of `draft` alone.
    pub(crate) fn seal(&mut self, draft: &Catalogue) {
        let wanted = versions(draft);
        let mut unwanted = Vec::new();
        for (area, file) in &mut self.in_use {
            if let Area::File(id) = *area {
                file.seal();
                unwanted.extend(
                    (!wanted.contains_key(&id) && !self.versions.contains_key(&id)).then_some(id),
                );
            }
        }
        unwanted.into_iter().for_each(|id| self.abandon(id));
    }

    pub(crate) fn roll_back(&mut self, layer: Layer) {
        for (_, file) in self
            .in_use
            .iter_mut()
            .filter(|(area, _)| **area != Area::Recovery || layer == Layer::Committed)
        {
            file.roll_back(layer);
        }
    }

    /// For a node that started blank, and has been sent all its pages.
    pub(crate) fn mark_all_whole(&mut self) -> Result<()> {
        self.versions.clone().into_keys().try_for_each(|file| self.mark_whole(file))
    }

    /// Like [`clean`](Self::clean), for a commit that changed no file, and so leaves the shadows be.
    /// `has_shed` says that some of this node's stripes may now be another's.
    pub(crate) fn supersede(&mut self, catalogue: &Catalogue, has_shed: bool) -> Result<()> {
        if has_shed {
            self.versions
                .clone()
                .into_keys()
                .try_for_each(|file| self.has_whole_index(file).map(drop))?;
            let node = self.node;
            for (_, file) in
                self.in_use.iter_mut().filter(|(area, _)| matches!(area, Area::File(_)))
            {
                file.keep_only(|stripe| {
                    catalogue.layout.copies(stripe).any(|holder| holder == node)
                });
            }
            self.save_repairs()?;
        }
        self.attempt(|folder| {
            let is_old = |name: &String| matches!(Name::parse(name), Some(Name::Committed(commit) | Name::Prepared(commit)) if commit < catalogue.commit);
            folder.disk.list()?.iter().filter(|name| is_old(name)).try_for_each(|name| folder.disk.remove(name))
        })
    }

    /// Whether this node knows where all its pages of the file are. It does not read them.
    pub(crate) fn has_whole_index(&mut self, file: FileId) -> Result<bool> {
        self.with_file(Area::File(file), |file, _| Ok(file.committed.is_complete))
    }

    /// Records that every page of the file that was lost here has been repaired.
    pub(crate) fn mark_whole(&mut self, file: FileId) -> Result<()> {
        self.with_file(Area::File(file), |file, _| {
            file.is_repaired |= !std::mem::replace(&mut file.committed.is_complete, true);
            Ok(())
        })
    }

    /// Needs no other node, since each index keeps its version.
    pub(crate) fn save_repairs(&mut self) -> Result<()> {
        self.attempt(|folder| {
            let repaired = folder.in_use.iter().filter_map(|(&area, file)| match area {
                Area::File(id) if file.is_repaired => Some((id, *folder.versions.get(&id)?)),
                _ => None,
            });
            for (id, version) in repaired.collect::<Vec<_>>() {
                let identity = folder.identity(id, version);
                let (file, disk) = folder.open(Area::File(id))?;
                file.sync(disk)?;
                write_whole(disk, &Name::Draft.to_string(), &file.committed.encode(identity))?;
                disk.rename(
                    &Name::Draft.to_string(),
                    &Name::Index { file: id, version }.to_string(),
                )?;
                disk.sync_names()?;
                file.is_repaired = false;
            }
            Ok(())
        })
    }

    /// Frees the memory of the files that have nothing unsaved, and the disk space past their ends.
    pub(crate) fn put_away(&mut self, should_trim: bool) -> Result<()> {
        self.attempt(|folder| {
            let mut idle =
                folder.in_use.extract_if(.., |_, file| !file.is_repaired && !file.has_shadows());
            // Without its index, nobody knows which of a file's slots are free.
            idle.try_for_each(|(_, file)| {
                if should_trim && file.committed.is_complete {
                    file.trim(&mut folder.disk)
                } else {
                    Ok(())
                }
            })
        })
    }

    pub fn prepare(&mut self, next: &Catalogue) -> Result<()> {
        self.save_repairs()?;
        self.attempt(|folder| {
            let is_member = next.layout.has(folder.node);
            for &FileEntry { id, version, .. } in next.changed().filter(|_| is_member) {
                let identity = folder.identity(id, version);
                let (file, disk) = folder.open(Area::File(id))?;
                file.sync(disk)?;
                write_whole(
                    disk,
                    &Name::Index { file: id, version }.to_string(),
                    &file.next_index().encode(identity),
                )?;
            }
            write_whole(
                &mut folder.disk,
                &Name::Prepared(next.commit).to_string(),
                &next.encode(folder.node),
            )?;
            folder.disk.sync_names()
        })
    }

    /// Doing it twice does no harm.
    pub fn commit(&mut self, commit: u64) -> Result<()> {
        self.attempt(|folder| {
            let committed = Name::Committed(commit).to_string();
            if folder.disk.length(&committed).is_err() {
                folder.disk.rename(&Name::Prepared(commit).to_string(), &committed)?;
            }
            folder.disk.sync_names()
        })
    }

    pub(crate) fn sync_names(&mut self) -> Result<()> {
        self.attempt(|folder| folder.disk.sync_names())
    }

    /// `catalogue` must be committed on every node.
    pub fn clean(&mut self, catalogue: &Catalogue) -> Result<()> {
        self.versions = versions(catalogue);
        self.in_use.retain(|area, _| {
            matches!(area, Area::File(id) if self.versions.contains_key(id)) || *area == Area::Swap
        });
        for entry in catalogue.changed() {
            if let Some(file) = self.in_use.get_mut(&Area::File(entry.id)) {
                file.adopt_shadows();
                file.is_repaired = false;
            }
        }
        self.put_away(true)?;
        self.remove_leftovers(catalogue)
    }

    /// Removes every file of ours that `catalogue` does not need.
    pub(crate) fn remove_leftovers(&mut self, catalogue: &Catalogue) -> Result<()> {
        let is_member = catalogue.layout.has(self.node);
        self.attempt(|folder| {
            let mut names: Vec<_> =
                folder.disk.list()?.iter().filter_map(|name| Name::parse(name)).collect();
            names.retain(|name| match *name {
                _ if !is_member => true,
                Name::Committed(commit) => commit != catalogue.commit,
                Name::Pages(file) => !folder.versions.contains_key(&file),
                Name::Index { file, version } => folder.versions.get(&file) != Some(&version),
                Name::Swap => !folder.in_use.contains_key(&Area::Swap),
                Name::Recovery | Name::Prepared(_) | Name::Draft => true,
            });
            names.iter().try_for_each(|name| folder.disk.remove(&name.to_string()))
        })
    }

    /// The committed files of which this node has lost its index or the end of its pages. It reads
    /// no page.
    pub(crate) fn incomplete_files(&mut self) -> Result<BTreeSet<FileId>> {
        let mut incomplete = BTreeSet::new();
        for id in self.versions.clone().into_keys() {
            let is_whole = self.with_file(Area::File(id), |file, disk| {
                Ok(file.committed.is_complete && !file.is_cut_short(disk)?)
            })?;
            incomplete.extend((!is_whole).then_some(id));
            self.put_away(false)?;
        }
        Ok(incomplete)
    }
}
