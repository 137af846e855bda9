//! Verifying both copies of every page, and repairing one from the other.

use std::collections::BTreeSet;

use super::Store;
use crate::{Area, Cargo, Catalogue, Disks, FileEntry, FileId, NodeId, PageMask, Pages, Result};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scrutiny {
    EveryFile,
    /// Only the files that some node plainly lacks, as when its folder is new or old.
    MissingFiles,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Findings {
    pub pages_checked: usize,
    pub copies_repaired: usize,
    /// For each file with pages that have no good copy: its name, the first one's offset, and how
    /// many there are.
    pub lost: Vec<(String, usize, usize)>,
}

impl<S: Disks> Store<S> {
    /// The files that a check would read. The store must be settled.
    pub fn files_to_check(&mut self, scrutiny: Scrutiny) -> Result<Vec<(String, FileEntry)>> {
        let mut lacking: BTreeSet<FileId> = BTreeSet::new();
        for folder in self.folders.values_mut().filter(|_| scrutiny == Scrutiny::MissingFiles) {
            lacking.extend(folder.incomplete_files()?);
        }
        let files = self.catalogue.files.clone().into_iter();
        Ok(files
            .filter(|(_, entry)| scrutiny == Scrutiny::EveryFile || lacking.contains(&entry.id))
            .collect())
    }

    pub fn check(
        &mut self,
        scrutiny: Scrutiny,
        mut on_progress: impl FnMut(usize),
    ) -> Result<Findings> {
        self.settle()?;
        let mut findings = Findings::default();
        let Catalogue { page_bytes, striping, .. } = self.catalogue;
        for (name, entry) in self.files_to_check(scrutiny)? {
            let mut lost: Option<(usize, usize)> = None;
            let mut nodes_with_losses = BTreeSet::new();
            for pages in self.catalogue.stripes(entry) {
                let hopeless = self.check_stripe(entry.id, pages, &mut findings)?;
                if let Some(position) = hopeless.first() {
                    lost.get_or_insert((
                        (striping.first_page(pages.stripe) + position) * page_bytes,
                        0,
                    ))
                    .1 += hopeless.len();
                    nodes_with_losses.extend(self.catalogue.layout.copies(pages.stripe));
                }
                on_progress(pages.mask.len() * page_bytes);
            }
            for (node, folder) in &mut self.folders {
                // On the others, a page that is not listed must go on counting as lost, not as zeros.
                if !nodes_with_losses.contains(node) {
                    folder.mark_whole(entry.id)?;
                }
                folder.save_repairs()?;
                folder.put_away(true)?;
            }
            findings.lost.extend(lost.map(|(offset, pages)| (name, offset, pages)));
        }
        Ok(findings)
    }

    /// Returns the pages that have no good copy.
    fn check_stripe(
        &mut self,
        file: FileId,
        pages: Pages,
        findings: &mut Findings,
    ) -> Result<PageMask> {
        let mut intact: Vec<(NodeId, PageMask)> = Vec::new();
        for node in self.catalogue.layout.copies(pages.stripe) {
            intact.push((node, self.read_copy(node, file, pages)?.mask));
        }
        findings.pages_checked += pages.mask.len();
        if let [one, other] = intact[..] {
            for ((bad_node, has), (good_node, spare)) in [(one, other), (other, one)] {
                let cargo = self.read_copy(good_node, file, pages.with(spare - has))?;
                if !cargo.mask.is_empty() {
                    let folder = self.folders.get_mut(&bad_node).expect("every node has a folder");
                    folder.repair(file, pages.stripe, None, cargo.borrowed())?;
                    findings.copies_repaired += cargo.mask.len();
                }
                // A copy that was good a moment ago and is not now leaves the other unrepaired.
                if cargo.mask != spare - has {
                    return Ok(pages.mask - has - cargo.mask);
                }
            }
        }
        Ok(pages.mask - intact.into_iter().map(|(_, mask)| mask).collect())
    }

    fn read_copy(&mut self, node: NodeId, file: FileId, pages: Pages) -> Result<Cargo> {
        self.folders.get_mut(&node).expect("every node has a folder").read(
            Area::File(file),
            pages,
            None,
        )
    }
}
