//! What the job's memory must hold: the model that every access is checked against.

use std::collections::BTreeMap;

use crate::Kind;
use crate::machine::PageVersion;

/// The name of the store's one file.
pub(super) const FILE: &str = "file";

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Contents {
    /// What was opened last.
    pub kind: Kind,
    /// Where it begins in the address space.
    pub first_page: usize,
    /// The latest version of each page that is not zero.
    array: BTreeMap<usize, PageVersion>,
    file: BTreeMap<usize, PageVersion>,
}

impl Contents {
    /// Every fifth page of the file is a hole.
    pub fn at_start(pages: usize) -> Self {
        let file = (0..pages).zip((1000..).step_by(1000)).filter(|(page, _)| page % 5 != 4);
        Self { kind: Kind::Array, first_page: 0, array: BTreeMap::new(), file: file.collect() }
    }

    pub fn open(&mut self, kind: Kind, first_page: usize) {
        (self.kind, self.first_page) = (kind, first_page);
        if matches!(kind, Kind::Array | Kind::NewFile) {
            self.versions().clear();
        }
    }

    /// The pages of what was opened last.
    pub fn versions(&mut self) -> &mut BTreeMap<usize, PageVersion> {
        if self.kind == Kind::Array { &mut self.array } else { &mut self.file }
    }

    pub fn file_bytes(&self, pages: usize) -> Vec<u8> {
        (0..pages)
            .flat_map(|page| self.file.get(&page).copied().unwrap_or(0).to_le_bytes())
            .collect()
    }
}
