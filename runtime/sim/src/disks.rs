//! The simulated folders of a store, or those of them that one host can reach.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;

use fastrand::Rng;
use pagemesh_pfs::{Catalogue, Disk, Disks, FolderId, FolderSummary, Result, Store, Striping};

use crate::disk::SimDisk;
use crate::machine::PAGE_BYTES;

#[derive(Clone, Default)]
struct Folders {
    disks: BTreeMap<FolderId, SimDisk>,
    /// How many more changes and syncs work, on all the disks together, before they go dead.
    calls_left: Option<usize>,
}

/// A clone is another handle on the same disks; [`copy`](Self::copy) makes new ones.
#[derive(Clone, Default)]
pub struct SimDisks(Rc<RefCell<Folders>>);

/// Every file of a store, by name.
pub type StoredFiles = BTreeMap<String, Vec<u8>>;

impl SimDisks {
    /// Opens the store. `nodes` and `stripe_pages` matter only if there is no store yet.
    pub fn store(&self, nodes: usize, stripe_pages: usize) -> Result<Store<Self>> {
        let blank = Catalogue::empty([7; 16], nodes, PAGE_BYTES, Striping::new(stripe_pages));
        Store::open(self.clone(), blank)
    }

    pub fn open_store(&self) -> Result<Store<Self>> {
        self.store(1, 1)
    }

    /// Reads every file, from a copy, so that no repair is made.
    pub fn contents(&self) -> Result<StoredFiles> {
        let mut store = self.copy().open_store()?;
        let names: Vec<_> =
            store.catalogue().users_files().map(|(name, _)| name.to_owned()).collect();
        let read = |name: String| {
            let mut bytes = Vec::new();
            store.export(&name, &mut bytes, drop).map(|_| (name, bytes))
        };
        names.into_iter().map(read).collect()
    }

    pub fn copy(&self) -> Self {
        Self(Rc::new(self.0.as_ref().clone()))
    }

    pub fn folders(&self) -> Vec<FolderId> {
        self.0.borrow().disks.keys().copied().collect()
    }

    pub fn disk(&self, folder: FolderId) -> SimDisk {
        self.0.borrow().disks[&folder].clone()
    }

    pub fn has(&self, folder: FolderId) -> bool {
        self.0.borrow().disks.contains_key(&folder)
    }

    /// Calls `change` on a folder's disk, if the folder is there.
    pub fn with<T>(&self, folder: FolderId, change: impl FnOnce(&mut SimDisk) -> T) -> Option<T> {
        self.0.borrow_mut().disks.get_mut(&folder).map(change)
    }

    /// Copies of the folders, as on hosts that each have a disk of their own.
    pub(crate) fn one_for_each_folder(&self) -> Vec<Self> {
        let alone = |folder| {
            let disks = Self::default();
            disks.replace(folder, Some(self.disk(folder)));
            disks
        };
        self.folders().into_iter().map(alone).collect()
    }

    /// Copies the folders of all `hosts` to one place. Where two have the same, the newer is taken.
    pub(crate) fn gather(hosts: &[Self]) -> Self {
        let all = Self::default();
        let commit = |disk: &mut SimDisk| FolderSummary::take(disk).map(|summary| summary.commit);
        for (folder, mut disk) in hosts.iter().flat_map(|host| host.0.borrow().disks.clone()) {
            if all.with(folder, commit) < Some(commit(&mut disk)) {
                all.replace(folder, Some(disk));
            }
        }
        all
    }

    /// Puts a folder in, or with `None` takes it away.
    pub fn replace(&self, folder: FolderId, disk: Option<SimDisk>) {
        let disks = &mut self.0.borrow_mut().disks;
        disks.remove(&folder);
        disks.extend(disk.map(|disk| (folder, disk)));
    }

    pub fn without(&self, folder: FolderId) -> Self {
        let rest = self.copy();
        rest.replace(folder, None);
        rest
    }

    pub fn fail_after(&self, calls_left: Option<usize>) {
        self.0.borrow_mut().calls_left = calls_left;
    }

    pub fn cut_power(&self, rng: &mut Rng) {
        self.fail_after(None);
        self.0.borrow_mut().disks.values_mut().for_each(|disk| disk.cut_power(rng));
    }
}

impl Disks for SimDisks {
    type Disk = FolderDisk;

    fn present(&mut self) -> io::Result<Vec<FolderId>> {
        Ok(self.folders())
    }

    fn open(&mut self, folder: FolderId) -> FolderDisk {
        FolderDisk { disks: self.clone(), folder }
    }

    fn create(&mut self, folder: FolderId) -> io::Result<()> {
        self.0.borrow_mut().disks.entry(folder).or_default();
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn remove(&mut self, folder: FolderId) {
        self.replace(folder, None);
    }
}

/// One folder of a [`SimDisks`].
pub struct FolderDisk {
    disks: SimDisks,
    folder: FolderId,
}

impl FolderDisk {
    fn with<T>(&self, call: impl FnOnce(&mut SimDisk) -> io::Result<T>) -> io::Result<T> {
        let Folders { disks, calls_left } = &mut *self.disks.0.borrow_mut();
        let disk = disks.get_mut(&self.folder).ok_or(io::ErrorKind::NotFound)?;
        disk.calls_left = *calls_left;
        let result = call(disk);
        *calls_left = disk.calls_left.take();
        result
    }
}

impl Disk for FolderDisk {
    fn list(&mut self) -> io::Result<Vec<String>> {
        self.with(Disk::list)
    }

    fn length(&mut self, name: &str) -> io::Result<usize> {
        self.with(|disk| disk.length(name))
    }

    fn read(&mut self, name: &str, offset: usize, bytes: &mut [u8]) -> io::Result<()> {
        self.with(|disk| disk.read(name, offset, bytes))
    }

    fn write(&mut self, name: &str, offset: usize, bytes: &[u8]) -> io::Result<()> {
        self.with(|disk| disk.write(name, offset, bytes))
    }

    fn truncate(&mut self, name: &str, length: usize) -> io::Result<()> {
        self.with(|disk| disk.truncate(name, length))
    }

    fn sync(&mut self, name: &str) -> io::Result<()> {
        self.with(|disk| disk.sync(name))
    }

    fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        self.with(|disk| disk.rename(from, to))
    }

    fn remove(&mut self, name: &str) -> io::Result<()> {
        self.with(|disk| disk.remove(name))
    }

    fn sync_names(&mut self) -> io::Result<()> {
        self.with(Disk::sync_names)
    }
}
