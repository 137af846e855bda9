//! What keeps a folder sound between commits: saving repairs, finding incomplete files, and giving
//! back memory and disk space.

use std::io;

use super::{Area, Folder};
use crate::disk::{remove_if_present, write_whole};
use crate::names::FileName;
use crate::{Catalogue, Disk, FileId, Result};

impl<D: Disk> Folder<D> {
    /// Marks a committed file for the next command to look at. A file that no commit has needs no
    /// marker, since it is removed as a whole.
    pub(super) fn mark_unchecked(&mut self, file: FileId) -> io::Result<()> {
        if self.versions.has(file) && !self.unchecked.contains(&file) {
            self.disk.write(&FileName::Unchecked(file).to_string(), 0, &[])?;
            self.unchecked.insert(file);
        }
        Ok(())
    }

    /// Takes note of the markers among `names`, which are the folder's files.
    pub(crate) fn note_markers(&mut self, names: &[FileName]) {
        self.unchecked.extend(names.iter().filter_map(|&name| match name {
            FileName::Unchecked(file) if self.versions.has(file) => Some(file),
            _ => None,
        }));
    }

    pub(crate) fn is_unchecked(&self, file: FileId) -> bool {
        self.unchecked.contains(&file)
    }

    /// Writes the indexes that have repairs. That needs no commit, since each keeps its version.
    pub(crate) fn save_repairs(&mut self) -> Result<()> {
        self.attempt(|folder| {
            let repaired = folder.in_use.iter().filter_map(|(&area, file)| match area {
                Area::File(id) if file.is_repaired => Some((id, folder.versions.get(id)?)),
                _ => None,
            });
            for (id, version) in repaired.collect::<Vec<_>>() {
                let identity = folder.identity(id, version);
                let (file, disk) = folder.open(Area::File(id))?;
                file.sync(disk)?;
                let index = file.committed.encode(identity);
                let draft = FileName::Draft.to_string();
                write_whole(disk, &draft, |writer| writer.write_all(&index))?;
                disk.rename(&draft, &identity.file_name())?;
                disk.sync_names()?;
                file.is_repaired = false;
            }
            Ok(())
        })
    }

    /// Frees the memory of the files that have nothing unsaved, and the disk space past their ends.
    pub(crate) fn release_idle(&mut self, should_trim: bool) -> Result<()> {
        self.attempt(|Self { in_use, disk, unchecked, .. }| {
            let idle = in_use.extract_if(.., |_, file| !file.is_repaired && !file.has_shadows());
            // Without its index, nobody knows which of a file's slots are free.
            for (area, file) in idle.filter(|(_, file)| should_trim && file.committed.is_complete) {
                file.trim(disk)?;
                if let Area::File(id) = area
                    && unchecked.contains(&id)
                    && !file.is_cut_short(disk)?
                {
                    remove_if_present(disk, FileName::Unchecked(id))?;
                    unchecked.remove(&id);
                }
            }
            Ok(())
        })
    }

    /// Gives back the space that an interrupted job took inside the committed files.
    pub(crate) fn trim_unchecked(&mut self) -> Result<()> {
        self.unchecked.clone().into_iter().try_for_each(|file| {
            self.has_whole_index(file)?;
            self.release_idle(true)
        })
    }

    /// Removes those of `names` that `catalogue` does not need.
    pub(crate) fn remove_leftovers(
        &mut self,
        catalogue: &Catalogue,
        names: &[FileName],
    ) -> Result<()> {
        let is_used = catalogue.uses(self.id);
        self.unchecked.retain(|file| is_used && self.versions.has(*file));
        self.attempt(|Self { versions, in_use, disk, .. }| {
            let is_leftover = |name: &FileName| match *name {
                _ if !is_used => true,
                FileName::Committed(commit) => commit != catalogue.commit,
                FileName::Reserve => catalogue.files.is_empty(),
                FileName::Pages(file) | FileName::Unchecked(file) => !versions.has(file),
                FileName::Index { file, version } => versions.get(file) != Some(version),
                FileName::Swap => !in_use.contains_key(&Area::Swap),
                FileName::Recovery | FileName::Prepared(_) | FileName::Draft => true,
            };
            let mut leftovers = names.iter().copied().filter(is_leftover);
            leftovers.try_for_each(|name| remove_if_present(disk, name))
        })?;
        self.restore_reserve(catalogue);
        Ok(())
    }

    /// Whether this node has its index of a committed file, and the end of its pages. It reads no
    /// page. An incomplete file is marked, so that it is looked at until it has been repaired.
    pub(crate) fn is_complete(&mut self, id: FileId) -> Result<bool> {
        let is_complete = self.with_file(Area::File(id), |file, disk| {
            Ok(file.committed.is_complete && !file.is_cut_short(disk)?)
        })?;
        self.release_idle(false)?;
        if !is_complete {
            self.attempt(|folder| folder.mark_unchecked(id))?;
        }
        Ok(is_complete)
    }

    /// Removes this folder's copy of a committed file, which then counts as lost here.
    pub(crate) fn remove_copy(&mut self, file: FileId) -> Result<()> {
        self.in_use.remove(&Area::File(file));
        let index = self.versions.get(file).map(|version| FileName::Index { file, version });
        let mut names = index.into_iter().chain([FileName::Pages(file)]);
        self.attempt(|folder| names.try_for_each(|name| remove_if_present(&mut folder.disk, name)))
    }
}
