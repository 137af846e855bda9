//! The simulated disks of all nodes, for the work that is done while no job runs.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;

use fastrand::Rng;
use pagemesh_pfs::{Catalogue, Disk, Disks, FolderId, Result, Store, Striping};

use crate::disk::SimDisk;
use crate::machine::PAGE_BYTES;

#[derive(Clone, Default)]
struct Rack {
    disks: BTreeMap<FolderId, SimDisk>,
    /// One fuse for all the disks.
    fuse: Option<usize>,
}

/// A clone is another handle on the same disks; [`copy`](Self::copy) makes new ones.
#[derive(Clone, Default)]
pub struct Shelf(Rc<RefCell<Rack>>);

/// Every file of a store, by name.
pub type Contents = BTreeMap<String, Vec<u8>>;

impl Shelf {
    /// The shape matters only if the shelf has no store yet.
    pub fn store(&self, nodes: usize, stripe_pages: usize) -> Result<Store<Self>> {
        Store::open(
            self.clone(),
            Catalogue::empty([7; 16], nodes, PAGE_BYTES, Striping::new(stripe_pages)),
        )
    }

    pub fn open_store(&self) -> Result<Store<Self>> {
        self.store(1, 1)
    }

    /// Reads every file, from a copy, so that no repair is made.
    pub fn contents(&self) -> Result<Contents> {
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

    pub fn nodes(&self) -> Vec<FolderId> {
        self.0.borrow().disks.keys().copied().collect()
    }

    pub fn disk(&self, node: FolderId) -> SimDisk {
        self.0.borrow().disks[&node].clone()
    }

    /// Puts a folder in, or with `None` takes it away.
    pub fn replace(&self, node: FolderId, disk: Option<SimDisk>) {
        let disks = &mut self.0.borrow_mut().disks;
        disks.remove(&node);
        disks.extend(disk.map(|disk| (node, disk)));
    }

    pub fn without(&self, node: FolderId) -> Self {
        let rest = self.copy();
        rest.replace(node, None);
        rest
    }

    pub fn set_fuse(&self, fuse: Option<usize>) {
        self.0.borrow_mut().fuse = fuse;
    }

    pub fn cut_power(&self, rng: &mut Rng) {
        self.set_fuse(None);
        self.0.borrow_mut().disks.values_mut().for_each(|disk| disk.cut_power(rng));
    }
}

impl Disks for Shelf {
    type Disk = Slot;

    fn present(&mut self) -> io::Result<Vec<FolderId>> {
        Ok(self.nodes())
    }

    fn open(&mut self, node: FolderId) -> Slot {
        Slot { shelf: self.clone(), node }
    }

    fn create(&mut self, node: FolderId) -> io::Result<()> {
        self.0.borrow_mut().disks.entry(node).or_default();
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn remove(&mut self, node: FolderId) {
        self.replace(node, None);
    }
}

/// One disk of a shelf.
pub struct Slot {
    shelf: Shelf,
    node: FolderId,
}

impl Slot {
    fn with<T>(&self, call: impl FnOnce(&mut SimDisk) -> T) -> T {
        let Rack { disks, fuse } = &mut *self.shelf.0.borrow_mut();
        let disk = disks.get_mut(&self.node).expect("only folders that are present are used");
        disk.fuse = *fuse;
        let result = call(disk);
        *fuse = disk.fuse.take();
        result
    }
}

impl Disk for Slot {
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
