//! One node's folder: the pages of its files, its swap area and its recovery copies.

mod commit;
mod maintenance;
mod versions;

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;

use serde::{Deserialize, Serialize};

pub(crate) use self::versions::Versions;
use crate::disk::read_whole;
use crate::index::{Index, IndexIdentity};
use crate::names::FileName;
use crate::page_file::PageFile;
use crate::{Catalogue, Disk, Error, FileId, FolderId, Layer, Pages, Payload, Result};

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
    id: FolderId,
    store: [u8; 16],
    page_bytes: usize,
    versions: Versions,
    in_use: BTreeMap<Area, PageFile>,
    /// The files that are known to have the marker [`FileName::Unchecked`].
    unchecked: BTreeSet<FileId>,
    spare_buffer: Vec<u8>,
}

impl<D: Disk> Folder<D> {
    /// `catalogue` is the store's last commit. Nothing is read until it is needed.
    pub fn new(disk: D, id: FolderId, catalogue: &Catalogue) -> Self {
        Self::with_versions(disk, id, catalogue, Versions::of(catalogue))
    }

    pub(crate) fn with_versions(
        disk: D,
        id: FolderId,
        catalogue: &Catalogue,
        versions: Versions,
    ) -> Self {
        let Catalogue { store, page_bytes, .. } = *catalogue;
        Self {
            disk,
            id,
            store,
            page_bytes,
            versions,
            in_use: BTreeMap::new(),
            unchecked: BTreeSet::new(),
            spare_buffer: Vec::new(),
        }
    }

    fn attempt<T>(&mut self, work: impl FnOnce(&mut Self) -> io::Result<T>) -> Result<T> {
        work(self).map_err(|error| Error::on_disk(self.id, error))
    }

    fn identity(&self, file: FileId, version: u64) -> IndexIdentity {
        IndexIdentity { store: self.store, folder: self.id, file, version }
    }

    fn open(&mut self, area: Area) -> io::Result<(&mut PageFile, &mut D)> {
        let (name, id) = match area {
            Area::Swap => (FileName::Swap, FileId(0)),
            Area::Recovery => (FileName::Recovery, FileId(0)),
            Area::File(id) => (FileName::Pages(id), id),
        };
        let identity = self.versions.get(id).map(|version| self.identity(id, version));
        let file = match self.in_use.entry(area) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let index = match identity {
                    Some(identity) => read_whole(&mut self.disk, &identity.file_name())?
                        .and_then(|bytes| Index::decode(&bytes, identity))
                        .unwrap_or_default(),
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

    /// Reads those of `pages` that are intact here.
    pub fn read(&mut self, area: Area, pages: Pages, layer: Option<Layer>) -> Result<Payload> {
        let buffer = std::mem::take(&mut self.spare_buffer);
        self.with_file(area, |file, disk| file.read(disk, pages, layer, buffer))
    }

    /// Takes back the bytes of a read, for the next one.
    pub fn recycle(&mut self, buffer: Vec<u8>) {
        self.spare_buffer = buffer;
    }

    /// Writes shadow pages. Later reads see them, but they last only if they are committed.
    pub fn write(&mut self, area: Area, stripe: usize, payload: Payload<&[u8]>) -> Result<()> {
        if let Area::File(file) = area {
            self.attempt(|folder| folder.mark_unchecked(file))?;
        }
        self.with_file(area, |file, disk| file.write(disk, stripe, payload))
    }

    pub fn repair(
        &mut self,
        file: FileId,
        stripe: usize,
        layer: Option<Layer>,
        payload: Payload<&[u8]>,
    ) -> Result<()> {
        self.attempt(|folder| folder.mark_unchecked(file))?;
        self.with_file(Area::File(file), |file, disk| file.repair(disk, stripe, layer, payload))
    }

    /// The first stripe from `stripe` on of which the layer has pages.
    pub(crate) fn next_stripe(
        &mut self,
        file: FileId,
        layer: Layer,
        stripe: usize,
    ) -> Result<Option<Pages>> {
        if layer == Layer::Sealed {
            let file = self.in_use.get(&Area::File(file));
            return Ok(file.and_then(|file| file.layer(layer).next_listed(stripe)));
        }
        // A restripe takes the pages that are not listed for zeros, so the list must be whole.
        if !self.has_whole_index(file)? {
            return Err(Error::IndexLost(self.id));
        }
        self.with_file(Area::File(file), |file, _| Ok(file.committed.next_listed(stripe)))
    }

    pub(crate) fn forget(&mut self, area: Area, stripes: Range<usize>) {
        if let Some(file) = self.in_use.get_mut(&area) {
            file.drop_shadows(stripes);
        }
    }

    /// Removes a file that no commit and no checkpoint has.
    pub(crate) fn abandon(&mut self, file: FileId) {
        self.in_use.remove(&Area::File(file));
        let _ = self.disk.remove(&FileName::Pages(file).to_string());
    }

    /// Makes the shadows part of the memory checkpoint, which has the files of `draft` alone.
    pub(crate) fn seal(&mut self, draft: &Catalogue) {
        let wanted = Versions::of(draft);
        let mut unwanted = Vec::new();
        for (area, file) in &mut self.in_use {
            if let Area::File(id) = *area {
                file.seal();
                unwanted.extend((!wanted.has(id) && !self.versions.has(id)).then_some(id));
            }
        }
        unwanted.into_iter().for_each(|id| self.abandon(id));
    }

    pub(crate) fn roll_back(&mut self, layer: Layer) {
        for (&area, file) in &mut self.in_use {
            if area != Area::Recovery || layer == Layer::Committed {
                file.roll_back(layer);
            }
        }
    }

    /// Records that a node which started blank has been sent all its pages.
    pub(crate) fn mark_all_whole(&mut self) -> Result<()> {
        self.versions.clone().iter().try_for_each(|(file, _)| self.mark_whole(file))
    }

    /// Whether this node knows where all its pages of the file are. It does not read them.
    fn has_whole_index(&mut self, file: FileId) -> Result<bool> {
        self.with_file(Area::File(file), |file, _| Ok(file.committed.is_complete))
    }

    /// Records that every page of the file that was lost here has been repaired.
    pub(crate) fn mark_whole(&mut self, file: FileId) -> Result<()> {
        self.with_file(Area::File(file), |file, _| {
            file.is_repaired |= !std::mem::replace(&mut file.committed.is_complete, true);
            Ok(())
        })
    }
}
