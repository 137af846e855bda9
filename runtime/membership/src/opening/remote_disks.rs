//! Presents the folders on all hosts to the store as `Disks`, by sending each call to an agent.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use pagemesh_pfs::{Disk, Disks, FolderId};
use serde_bytes::ByteBuf;

use super::disk_calls::{DiskAnswer, DiskCall, DiskClient, FileCall};

const MAX_BYTES_PER_CALL: usize = 1 << 20;

#[derive(Clone)]
pub struct RemoteDisks<'a> {
    pub client: &'a dyn DiskClient,
    /// The place of the agent that has each folder, or is to have it. Other folders are out of
    /// reach.
    pub places: BTreeMap<FolderId, usize>,
    pub present: Vec<FolderId>,
}

pub struct RemoteDisk<'a> {
    client: &'a dyn DiskClient,
    folder: FolderId,
    place: Option<usize>,
}

fn out_of_turn() -> io::Error {
    io::Error::other("its agent gave the answer to another question")
}

impl RemoteDisk<'_> {
    fn call(&self, call: DiskCall) -> io::Result<DiskAnswer> {
        let place = self.place.ok_or_else(|| io::Error::other("its host cannot be reached"))?;
        self.client.call(place, call)
    }

    fn on_file(&self, name: &str, call: FileCall) -> io::Result<DiskAnswer> {
        self.call(DiskCall::File(self.folder, name.to_owned(), call))
    }
}

impl Disk for RemoteDisk<'_> {
    fn list(&mut self) -> io::Result<Vec<String>> {
        let DiskAnswer::Names(names) = self.call(DiskCall::List(self.folder))? else {
            return Err(out_of_turn());
        };
        Ok(names)
    }

    fn length(&mut self, name: &str) -> io::Result<usize> {
        let DiskAnswer::Length(length) = self.on_file(name, FileCall::Length)? else {
            return Err(out_of_turn());
        };
        Ok(length)
    }

    fn read(&mut self, name: &str, mut offset: usize, bytes: &mut [u8]) -> io::Result<()> {
        for piece in bytes.chunks_mut(MAX_BYTES_PER_CALL) {
            match self.on_file(name, FileCall::Read(offset..offset + piece.len()))? {
                DiskAnswer::Bytes(read) if read.len() == piece.len() => {
                    piece.copy_from_slice(&read)
                }
                _ => return Err(out_of_turn()),
            }
            offset += piece.len();
        }
        Ok(())
    }

    fn write(&mut self, name: &str, offset: usize, bytes: &[u8]) -> io::Result<()> {
        // Writing nothing still makes the file.
        (0..bytes.len().max(1)).step_by(MAX_BYTES_PER_CALL).try_for_each(|start| {
            let piece = &bytes[start..bytes.len().min(start + MAX_BYTES_PER_CALL)];
            self.on_file(name, FileCall::Write(offset + start, ByteBuf::from(piece))).map(drop)
        })
    }

    fn truncate(&mut self, name: &str, length: usize) -> io::Result<()> {
        self.on_file(name, FileCall::Truncate(length)).map(drop)
    }

    fn sync(&mut self, name: &str) -> io::Result<()> {
        self.on_file(name, FileCall::Sync).map(drop)
    }

    fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        self.on_file(from, FileCall::Rename(to.to_owned())).map(drop)
    }

    fn remove(&mut self, name: &str) -> io::Result<()> {
        self.on_file(name, FileCall::Remove).map(drop)
    }

    fn sync_names(&mut self) -> io::Result<()> {
        self.call(DiskCall::SyncNames(self.folder)).map(drop)
    }
}

impl RemoteDisks<'_> {
    /// Adds the folders that have been made since the hosts were examined.
    pub fn find_present(&mut self) {
        for folder in self.places.keys().copied().collect::<Vec<_>>() {
            if !self.present.contains(&folder) && self.open(folder).list().is_ok() {
                self.present.push(folder);
            }
        }
    }

    /// Whether the folder's disk takes a write.
    pub fn passes_probe(&self, folder: FolderId) -> bool {
        let place = self.places.get(&folder);
        place.is_some_and(|&place| self.client.call(place, DiskCall::Probe(folder)).is_ok())
    }
}

impl<'a> Disks for RemoteDisks<'a> {
    type Disk = RemoteDisk<'a>;

    fn present(&mut self) -> io::Result<Vec<FolderId>> {
        Ok(self.present.clone())
    }

    fn open(&mut self, folder: FolderId) -> RemoteDisk<'a> {
        RemoteDisk { client: self.client, folder, place: self.places.get(&folder).copied() }
    }

    fn map_folders<T: Send>(&mut self, ids: &[FolderId], work: fn(&mut Self::Disk) -> T) -> Vec<T> {
        for &id in ids {
            // The listing that follows meets the same error, and reports it.
            let _ = self.open(id).call(DiskCall::StartListing(id));
        }
        ids.iter().map(|&id| work(&mut self.open(id))).collect()
    }

    fn create(&mut self, folder: FolderId) -> io::Result<()> {
        self.open(folder).call(DiskCall::Create(folder)).map(drop)
    }

    fn sync(&mut self) -> io::Result<()> {
        let places: BTreeSet<_> = self.places.values().collect();
        places
            .into_iter()
            .try_for_each(|&place| self.client.call(place, DiskCall::SyncRoot).map(drop))
    }

    fn remove(&mut self, folder: FolderId) {
        let _ = self.open(folder).call(DiskCall::Remove(folder));
    }
}
