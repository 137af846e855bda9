//! Carries out the leader's disk calls on one host.

use std::collections::BTreeMap;
use std::io;

use anyhow::Result;
use pagemesh_pfs::{Disk, Disks, FolderId, FolderSummary};

use super::disk_calls::{DiskAnswer, DiskCall, FileCall, FolderFacts, HostFacts};

/// What a disk server needs of its host, besides the disks.
pub trait FolderHost {
    /// Adds the host's resources and its program to the list of its folders.
    fn describe(&mut self, folders: io::Result<Vec<FolderFacts>>) -> Result<HostFacts>;
    /// Tries a write on the folder's disk, and leaves nothing there.
    fn probe(&mut self, folder: FolderId) -> io::Result<()>;
    /// Takes the folder's lock, which keeps other jobs out.
    fn lock(&mut self, folder: FolderId) -> Result<()>;
    /// Removes the folder with all the store's files in it, unless another job has its lock.
    fn discard(&mut self, folder: FolderId) -> Result<()>;
}

pub struct DiskServer<S: Disks, H> {
    pub host: H,
    disks: S,
    open: BTreeMap<FolderId, S::Disk>,
    /// The listings that were made ahead, and that the leader has yet to ask for.
    listings: BTreeMap<FolderId, io::Result<Vec<String>>>,
}

impl<S: Disks, H: FolderHost> DiskServer<S, H> {
    pub fn new(disks: S, host: H) -> Self {
        Self { host, disks, open: BTreeMap::new(), listings: BTreeMap::new() }
    }

    /// Gives `reply` the answer as soon as it is known, which may be before the work is done.
    pub fn serve(&mut self, call: DiskCall, reply: impl FnOnce(io::Result<DiskAnswer>)) {
        let to_list = if let DiskCall::StartListing(id) = call { Some(id) } else { None };
        reply(self.answer(call));
        if let Some(id) = to_list {
            let names = self.disk(id).list();
            self.listings.insert(id, names);
        }
    }

    /// Call it before the node starts: a file that is open here would keep its space after the node
    /// has removed it.
    pub fn close_files(&mut self) {
        self.open.clear();
    }

    fn disk(&mut self, id: FolderId) -> &mut S::Disk {
        self.open.entry(id).or_insert_with(|| self.disks.open(id))
    }

    fn answer(&mut self, call: DiskCall) -> io::Result<DiskAnswer> {
        let as_text = |error: anyhow::Error| io::Error::other(format!("{error:#}"));
        match call {
            DiskCall::Examine { wants_summaries } => {
                self.open.clear();
                self.listings.clear();
                let folders = self.find_folders(wants_summaries);
                let facts = self.host.describe(folders).map_err(as_text)?;
                return Ok(DiskAnswer::Facts(Box::new(facts)));
            }
            DiskCall::Probe(id) => self.host.probe(id)?,
            DiskCall::Claim(id) => self.host.lock(id).map_err(as_text)?,
            DiskCall::Create(id) => self.disks.create(id)?,
            DiskCall::Remove(id) => self.disks.remove(id),
            DiskCall::Discard(id) => self.host.discard(id).map_err(as_text)?,
            DiskCall::SyncRoot => self.disks.sync()?,
            DiskCall::StartListing(_) => {}
            DiskCall::List(id) => {
                let names = self.listings.remove(&id).unwrap_or_else(|| self.disk(id).list());
                return names.map(DiskAnswer::Names);
            }
            DiskCall::SyncNames(id) => self.disk(id).sync_names()?,
            DiskCall::File(id, name, call) => return on_file(self.disk(id), &name, call),
        }
        Ok(DiskAnswer::Done)
    }

    fn find_folders(&mut self, wants_summaries: bool) -> io::Result<Vec<FolderFacts>> {
        let folders = self.disks.present()?.into_iter();
        let mut summary =
            |id| wants_summaries.then(|| FolderSummary::take(&mut self.disks.open(id)))?;
        Ok(folders.map(|id| FolderFacts { id, summary: summary(id) }).collect())
    }
}

fn on_file(disk: &mut impl Disk, name: &str, call: FileCall) -> io::Result<DiskAnswer> {
    match call {
        FileCall::Length => return disk.length(name).map(DiskAnswer::Length),
        FileCall::Read(range) => {
            let mut bytes = vec![0; range.len()];
            disk.read(name, range.start, &mut bytes)?;
            return Ok(DiskAnswer::Bytes(bytes.into()));
        }
        FileCall::Write(offset, bytes) => disk.write(name, offset, &bytes),
        FileCall::Truncate(length) => disk.truncate(name, length),
        FileCall::Sync => disk.sync(name),
        FileCall::Rename(to) => disk.rename(name, &to),
        FileCall::Remove => disk.remove(name),
    }
    .map(|()| DiskAnswer::Done)
}
