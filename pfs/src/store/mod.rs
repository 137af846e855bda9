//! All the folders of a store together, while no job runs. The caller holds the store's lock.

mod check;
mod copy;
mod survey;

use std::collections::BTreeMap;

pub use self::check::{Findings, Scrutiny};
pub use self::survey::Glance;
use self::survey::{Survey, decide};
use crate::{Catalogue, Disks, Error, Folder, Layout, NodeId, Result};

pub struct Store<S: Disks> {
    disks: S,
    catalogue: Catalogue,
    /// Those that are present, even if the catalogue has no use for them.
    folders: BTreeMap<NodeId, Folder<S::Disk>>,
    /// Signs the commits made through this handle.
    author: u64,
    /// The highest commit that any folder has had a part in.
    highest: u64,
    /// Every node has committed the catalogue, so no later commit has been decided. Otherwise a
    /// slot that looks free may belong to a commit that only an absent folder knows to be decided.
    is_settled: bool,
}

impl<S: Disks> Store<S> {
    /// Finds the last commit, and changes nothing. If there is none, the store is `blank`.
    pub fn open(mut disks: S, blank: Catalogue) -> Result<Self> {
        let (mut surveys, mut unreadable) = (BTreeMap::new(), None);
        // A dead disk is no worse than a missing folder, until something must be written to it.
        for node in disks.present().map_err(Error::Listing)? {
            match Survey::take(&mut disks.open(node)) {
                Ok(survey) => drop(surveys.insert(node, survey)),
                Err(error) => unreadable = Some(Error::Disk { node, error }),
            }
        }
        // A blank catalogue's id is random, and new each time.
        let author = u64::from_le_bytes(*blank.store.first_chunk().expect("it has 16 bytes"));
        let catalogue = match (decide(&surveys), unreadable) {
            (Ok(None) | Err(Error::NoCatalogue), Some(error)) => return Err(error),
            (decided, _) => decided?.unwrap_or(blank),
        };
        let highest =
            surveys.values().map(|survey| survey.highest).fold(catalogue.commit, u64::max);
        let has_committed =
            |node| surveys.get(&node).and_then(Survey::commit) == Some(catalogue.commit);
        let is_settled = catalogue.layout.live().all(has_committed);
        let folders = surveys
            .keys()
            .map(|&node| (node, Folder::new(disks.open(node), node, &catalogue)))
            .collect();
        Ok(Self { disks, catalogue, folders, author, highest, is_settled })
    }

    pub fn catalogue(&self) -> &Catalogue {
        &self.catalogue
    }

    /// Whether anything has ever been committed.
    pub fn exists(&self) -> bool {
        self.catalogue.commit > 0
    }

    pub fn missing_folders(&self) -> Vec<NodeId> {
        self.catalogue.layout.live().filter(|node| !self.folders.contains_key(node)).collect()
    }

    fn create_folders(&mut self, nodes: impl Iterator<Item = NodeId>) -> Result<()> {
        for node in nodes {
            if !self.folders.contains_key(&node) {
                self.disks.create(node).map_err(|error| Error::Disk { node, error })?;
                self.folders
                    .insert(node, Folder::new(self.disks.open(node), node, &self.catalogue));
            }
        }
        Ok(())
    }

    /// Makes the store fit to be written: every node has a folder, all agree on the last commit,
    /// and what an interrupted job or command left behind is gone.
    pub fn settle(&mut self) -> Result<()> {
        self.settle_for(&self.catalogue.layout.clone())
    }

    /// Makes no folder that `wanted` has no use for: its host may be out of reach.
    fn settle_for(&mut self, wanted: &Layout) -> Result<()> {
        if self.is_settled {
            // A killed job may have left its commit visible but not yet durable.
            self.folders.values_mut().try_for_each(Folder::sync_names)?;
            return self.tidy();
        }
        let missing = self.missing_folders();
        if missing.len() > 1 && !self.catalogue.files.is_empty() {
            return Err(Error::FoldersMissing(missing));
        }
        // An undecided commit is outbid, not just dropped, in case an absent folder had decided it.
        self.commit_on(self.draft(), wanted)
    }

    /// The start of the next commit. Its number has never been used, even by one that failed.
    pub fn draft(&self) -> Catalogue {
        self.catalogue.numbered(self.highest + 1)
    }

    fn commit(&mut self, next: Catalogue) -> Result<()> {
        let layout = next.layout.clone();
        self.commit_on(next, &layout)
    }

    fn commit_on(&mut self, mut next: Catalogue, wanted: &Layout) -> Result<()> {
        next.sign(self.author);
        (self.highest, self.is_settled) = (next.commit, false);
        self.create_folders(next.layout.live().filter(|&node| wanted.has(node)))?;
        self.disks.sync().map_err(Error::Listing)?;
        self.folders.values_mut().try_for_each(|folder| folder.prepare(&next))?;
        self.folders.values_mut().try_for_each(|folder| folder.commit(next.commit))?;
        self.folders.values_mut().try_for_each(|folder| folder.clean(&next))?;
        (self.catalogue, self.is_settled) = (next, true);
        self.tidy()
    }

    fn tidy(&mut self) -> Result<()> {
        self.folders
            .values_mut()
            .try_for_each(|folder| folder.remove_leftovers(&self.catalogue))?;
        let surplus = self.folders.extract_if(.., |&node, _| !self.catalogue.layout.has(node));
        surplus.for_each(|(node, _)| self.disks.remove(node));
        Ok(())
    }

    /// Settles the store, and gives back the space that a failed job took inside its files.
    pub fn reclaim(&mut self) -> Result<()> {
        self.settle()?;
        for folder in self.folders.values_mut() {
            for entry in self.catalogue.files.values() {
                folder.has_whole_index(entry.id)?;
                folder.put_away(true)?;
            }
        }
        Ok(())
    }

    /// Gives up an unfinished job. Its files stay as its last checkpoint left them.
    pub fn drop_checkpoint(&mut self) -> Result<()> {
        self.settle()?;
        let mut next = self.draft();
        next.drop_checkpoint();
        self.commit(next)
    }

    pub fn remove(&mut self, name: &str) -> Result<()> {
        self.catalogue.get(name)?;
        self.settle()?;
        let mut next = self.draft();
        next.files.remove(name);
        self.commit(next)
    }
}
