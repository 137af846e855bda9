//! The work that a running node gives its disk. Tasks are done one at a time, in order.

use std::ops::Range;

use crate::{Area, Catalogue, Disk, FileId, Folder, Layer, Pages, Payload, Result};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum DiskTask {
    Read(Area, Pages),
    Write(Area, Pages),
    /// Replaces bad pages with those of the other copy.
    Repair(FileId, Pages),
    /// Frees the uncommitted pages of these stripes.
    Forget(Area, Range<usize>),
    /// Removes a file that no commit and no checkpoint has.
    Abandon(FileId),
    SaveRepairs,

    /// This and the next two are the steps of a commit. See [`Folder::prepare`].
    Prepare(Catalogue),
    Commit(u64),
    Clean(Catalogue),
    /// In place of `Clean`, after a commit that changed no file.
    Supersede {
        catalogue: Catalogue,
        has_lost_stripes: bool,
    },

    /// Makes the shadows so far part of the memory checkpoint.
    Seal(Catalogue),
    RollBack(Layer),

    /// Finds the layer's first stripe from this one on. Its pages are named but not read.
    Scan(FileId, Layer, usize),
    ReadLayer(FileId, Layer, Pages),
    /// Takes pages that this node has become responsible for.
    Adopt(FileId, Layer, Pages),
    /// Records that a node which started blank has been sent all its pages.
    MarkWhole,
}

/// What a task has read.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct DiskOutput {
    pub stripe: usize,
    pub payload: Payload,
}

impl DiskOutput {
    pub fn pages(&self) -> Pages {
        Pages { stripe: self.stripe, mask: self.payload.mask }
    }
}

impl DiskTask {
    /// The pages whose bytes the task needs.
    pub fn payload(&self) -> Option<Pages> {
        match *self {
            Self::Write(_, pages) | Self::Repair(_, pages) | Self::Adopt(_, _, pages) => {
                Some(pages)
            }
            _ => None,
        }
    }

    /// Whether the job can go on if the task fails, because the other copy still serves.
    pub fn is_optional(&self) -> bool {
        matches!(self, Self::Repair(..) | Self::SaveRepairs)
    }

    /// Whether the task may leave something on the disk that is to be tidied after the job.
    pub fn may_leave_files(&self) -> bool {
        !matches!(self, Self::Read(..) | Self::Forget(..) | Self::SaveRepairs)
    }

    /// Does the task. The output of a read has only the pages that are intact.
    pub fn run<D: Disk>(
        &self,
        folder: &mut Folder<D>,
        payload: Payload<&[u8]>,
    ) -> Result<DiskOutput> {
        let found = |stripe, payload| Ok(DiskOutput { stripe, payload });
        match *self {
            Self::Read(area, pages) => return found(pages.stripe, folder.read(area, pages, None)?),
            Self::Write(area, pages) => folder.write(area, pages.stripe, payload)?,
            Self::Repair(file, pages) => folder.repair(file, pages.stripe, None, payload)?,
            Self::Forget(area, ref stripes) => folder.forget(area, stripes.clone()),
            Self::Abandon(file) => folder.abandon(file),
            Self::SaveRepairs => folder.save_repairs()?,
            Self::Prepare(ref next) => folder.prepare(next)?,
            Self::Commit(commit) => folder.commit(commit)?,
            Self::Clean(ref catalogue) => folder.clean(catalogue)?,
            Self::Supersede { ref catalogue, has_lost_stripes } => {
                folder.supersede(catalogue, has_lost_stripes)?
            }
            Self::Seal(ref draft) => folder.seal(draft),
            Self::RollBack(layer) => folder.roll_back(layer),
            Self::Scan(file, layer, from) => {
                if let Some(Pages { stripe, mask }) = folder.next_stripe(file, layer, from)? {
                    return found(stripe, Payload { mask, blank: mask, bytes: Vec::new() });
                }
            }
            Self::ReadLayer(file, layer, pages) => {
                return found(pages.stripe, folder.read(Area::File(file), pages, Some(layer))?);
            }
            Self::Adopt(file, layer, pages) => {
                folder.repair(file, pages.stripe, Some(layer), payload)?
            }
            Self::MarkWhole => folder.mark_all_whole()?,
        }
        Ok(DiskOutput::default())
    }
}
