//! Verifying both copies of every page, and repairing one from the other.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use super::Store;
use super::inventory::FileParts;
use crate::collision::hash;
use crate::{
    Area, Catalogue, Disks, FileEntry, FileId, FolderId, PageMask, Pages, Payload, Result,
};

/// So many of the largest files are checked at every opening, and as many others, chosen anew each
/// time. Only reading a file's index shows that it is damaged, or that its pages are cut short, and
/// doing that for all files would make every job pay for the size of the store.
const SPOT_CHECKS: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CheckScope {
    EveryFile,
    /// Only the files that some node plainly lacks, as when its folder is new or old, and those in
    /// which a spot check finds a loss.
    MissingFiles,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct CheckReport {
    pub pages_checked: usize,
    pub copies_repaired: usize,
    /// For each file with pages that have no good copy: its name, the first one's offset, and how
    /// many there are.
    pub lost: Vec<(String, usize, usize)>,
}

impl<S: Disks> Store<S> {
    /// The files that a check would read. The store must be settled.
    pub fn files_to_check(&mut self, scope: CheckScope) -> Result<Vec<(String, FileEntry)>> {
        let mut lacking = BTreeSet::new();
        if scope == CheckScope::MissingFiles {
            let sample = self.spot_checks();
            let suspects = self.catalogue.files.values().flat_map(|&file| {
                let (is_sampled, may_lack) = (sample.contains(&file.id), self.may_lack(file));
                let folders = self.folders.keys().filter(move |&&id| is_sampled || may_lack(id));
                folders.map(move |&id| (id, file.id))
            });
            for (id, file) in suspects.collect::<Vec<_>>() {
                lacking.extend((!self.folder(id).is_complete(file)?).then_some(file));
            }
        }
        let files = self.catalogue.files.iter();
        Ok(files
            .filter(|(_, entry)| scope == CheckScope::EveryFile || lacking.contains(&entry.id))
            .map(|(name, &entry)| (name.to_owned(), entry))
            .collect())
    }

    fn spot_checks(&self) -> BTreeSet<FileId> {
        let mut files: Vec<_> = self.catalogue.files.values().collect();
        if files.len() > 2 * SPOT_CHECKS {
            let (.., others) =
                files.select_nth_unstable_by_key(SPOT_CHECKS - 1, |file| Reverse(file.bytes));
            others.select_nth_unstable_by_key(SPOT_CHECKS, |file| hash(0, self.author ^ file.id.0));
        }
        files.iter().take(2 * SPOT_CHECKS).map(|file| file.id).collect()
    }

    /// Whether the names in a folder suggest that it has lost its part of the file.
    fn may_lack(&self, entry: FileEntry) -> impl Fn(FolderId) -> bool {
        let parts = self.inventory.parts_of(entry);
        move |id| {
            let holds_a_stripe = || {
                let mut stripes = self.catalogue.stripes(entry);
                stripes.any(|pages| self.catalogue.copies(pages.stripe).any(|holder| holder == id))
            };
            // No folder has pages of a file of zeros.
            let is_stored = || self.folders.keys().any(|&other| parts(other).has_pages);
            let FileParts { has_index, has_pages } = parts(id);
            self.folders[&id].is_unchecked(entry.id)
                || !has_index
                || !has_pages && holds_a_stripe() && is_stored()
        }
    }

    pub fn check(
        &mut self,
        scope: CheckScope,
        on_progress: impl FnMut(usize),
    ) -> Result<CheckReport> {
        self.settle()?;
        let files = self.files_to_check(scope)?;
        self.check_files(files, on_progress)
    }

    /// Checks and repairs `files`, which come from [`files_to_check`](Self::files_to_check).
    pub fn check_files(
        &mut self,
        files: Vec<(String, FileEntry)>,
        mut on_progress: impl FnMut(usize),
    ) -> Result<CheckReport> {
        let mut report = CheckReport::default();
        let Catalogue { page_bytes, striping, .. } = self.catalogue;
        for (name, entry) in files {
            let mut lost: Option<(usize, usize)> = None;
            let mut folders_with_losses = BTreeSet::new();
            for pages in self.catalogue.stripes(entry) {
                let unrepairable = self.check_stripe(entry.id, pages, &mut report)?;
                if let Some(position) = unrepairable.first() {
                    let offset = (striping.first_page(pages.stripe) + position) * page_bytes;
                    lost.get_or_insert((offset, 0)).1 += unrepairable.len();
                    folders_with_losses.extend(self.catalogue.copies(pages.stripe));
                }
                on_progress(pages.mask.len() * page_bytes);
            }
            for (id, folder) in &mut self.folders {
                // In a folder with losses, a page that is not listed must go on counting as lost,
                // not as zeros.
                if !folders_with_losses.contains(id) {
                    folder.mark_whole(entry.id)?;
                }
                folder.save_repairs()?;
                folder.release_idle(true)?;
            }
            report.lost.extend(lost.map(|(offset, pages)| (name, offset, pages)));
        }
        Ok(report)
    }

    /// Repairs each copy of a stripe from the other. Returns the pages that have no good copy.
    fn check_stripe(
        &mut self,
        file: FileId,
        pages: Pages,
        report: &mut CheckReport,
    ) -> Result<PageMask> {
        let mut intact: Vec<(FolderId, PageMask)> = Vec::new();
        for id in self.catalogue.copies(pages.stripe).collect::<Vec<_>>() {
            intact.push((id, self.read_copy(id, file, pages)?.mask));
        }
        report.pages_checked += pages.mask.len();
        if let [one, other] = intact[..] {
            for ((bad, has), (good, spare)) in [(one, other), (other, one)] {
                let payload = self.read_copy(good, file, pages.with(spare - has))?;
                if !payload.mask.is_empty() {
                    self.folder(bad).repair(file, pages.stripe, None, payload.borrowed())?;
                    report.copies_repaired += payload.mask.len();
                }
                // A copy that was good a moment ago and is not now leaves the other unrepaired.
                if payload.mask != spare - has {
                    return Ok(pages.mask - has - payload.mask);
                }
            }
        }
        Ok(pages.mask - intact.into_iter().map(|(_, mask)| mask).collect())
    }

    fn read_copy(&mut self, id: FolderId, file: FileId, pages: Pages) -> Result<Payload> {
        self.folder(id).read(Area::File(file), pages, None)
    }
}
