//! The work that a running node gives its disk. Tasks are done one at a time, in order.

use std::ops::Range;

use crate::{Area, Cargo, Catalogue, Disk, FileId, Folder, Pages, Result};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Task {
    Read(Area, Pages),
    Write(Area, Pages),
    Repair(FileId, Pages),
    ForgetSwapped(Range<usize>),
    SaveRepairs,
    Prepare(Catalogue),
    Commit(u64),
    Clean(Catalogue),
}

impl Task {
    /// The pages whose bytes the task needs.
    pub fn cargo(&self) -> Option<Pages> {
        match *self {
            Self::Write(_, pages) | Self::Repair(_, pages) => Some(pages),
            _ => None,
        }
    }

    /// Whether the job can go on if the task fails: the other copy still serves, or the commit
    /// stands, and the next use of the store finishes the work.
    pub fn is_optional(&self) -> bool {
        matches!(self, Self::Repair(..) | Self::SaveRepairs | Self::Clean(_))
    }

    /// Returns the pages that a read found intact.
    pub fn run<D: Disk>(&self, folder: &mut Folder<D>, cargo: Cargo<&[u8]>) -> Result<Cargo> {
        match self {
            Self::Read(area, pages) => return folder.read(*area, *pages),
            Self::Write(area, pages) => folder.write(*area, pages.stripe, cargo)?,
            Self::Repair(file, pages) => folder.repair(*file, pages.stripe, cargo)?,
            Self::ForgetSwapped(stripes) => folder.forget_swapped(stripes.clone()),
            Self::SaveRepairs => folder.save_repairs()?,
            Self::Prepare(next) => folder.prepare(next)?,
            Self::Commit(commit) => folder.commit(*commit)?,
            Self::Clean(catalogue) => folder.clean(catalogue)?,
        }
        Ok(Cargo::default())
    }
}
