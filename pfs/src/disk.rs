//! The interface between the store and a disk, real or simulated.

use std::io::{self, ErrorKind, Write};

use crate::FolderId;
use crate::names::FileName;

/// One folder of named files.
///
/// After a power cut, any part of what was written since a file's last `sync` may be there or not,
/// and so may each name that was made, changed or removed since the last `sync_names`.
pub trait Disk {
    fn list(&mut self) -> io::Result<Vec<String>>;
    fn length(&mut self, name: &str) -> io::Result<usize>;
    /// Fills `bytes`, or fails.
    fn read(&mut self, name: &str, offset: usize, bytes: &mut [u8]) -> io::Result<()>;
    /// Makes the file if there is none.
    fn write(&mut self, name: &str, offset: usize, bytes: &[u8]) -> io::Result<()>;
    fn truncate(&mut self, name: &str, length: usize) -> io::Result<()>;
    fn sync(&mut self, name: &str) -> io::Result<()>;
    /// Atomic, even across a power cut.
    fn rename(&mut self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&mut self, name: &str) -> io::Result<()>;
    fn sync_names(&mut self) -> io::Result<()>;
}

/// The folders of all nodes.
pub trait Disks {
    type Disk: Disk;
    fn present(&mut self) -> io::Result<Vec<FolderId>>;
    fn open(&mut self, folder: FolderId) -> Self::Disk;
    /// Does `work`, which must start by listing the folder, on each of these folders. That step is
    /// slow in a store of many files, so the folders take it at the same time where they can.
    fn map_folders<T: Send>(&mut self, ids: &[FolderId], work: fn(&mut Self::Disk) -> T) -> Vec<T> {
        ids.iter().map(|&id| work(&mut self.open(id))).collect()
    }
    fn create(&mut self, folder: FolderId) -> io::Result<()>;
    /// Makes the folders themselves durable.
    fn sync(&mut self) -> io::Result<()>;
    /// Removes a folder if it is empty.
    fn remove(&mut self, folder: FolderId);

    /// Whether the node's folder is there, with a catalogue in it.
    fn is_intact(&mut self, folder: FolderId) -> bool {
        list_names(&mut self.open(folder))
            .is_ok_and(|names| names.iter().any(|name| matches!(name, FileName::Committed(_))))
    }

    /// Gives a node that the store has lost a folder with nothing of ours in it.
    fn make_blank(&mut self, folder: FolderId) -> io::Result<()> {
        self.create(folder)?;
        let mut disk = self.open(folder);
        list_names(&mut disk)?.iter().try_for_each(|name| disk.remove(&name.to_string()))?;
        disk.sync_names().and_then(|()| self.sync())
    }
}

/// Turns an error that means that the data is gone into `None`. Data that is only out of reach for
/// the moment stays an error.
pub(crate) fn unless_lost<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    result.map(Some).or_else(|error| match (error.kind(), error.raw_os_error()) {
        (ErrorKind::NotFound | ErrorKind::UnexpectedEof, _) => Ok(None),
        // The last two are how file systems report that their own checksums fail.
        (_, Some(libc::EIO | libc::EBADMSG | libc::EUCLEAN)) => Ok(None),
        _ => Err(error),
    })
}

/// The store's files that the folder has, in no order.
pub(crate) fn list_names(disk: &mut impl Disk) -> io::Result<Vec<FileName>> {
    Ok(disk.list()?.iter().filter_map(|name| FileName::parse(name)).collect())
}

pub(crate) fn remove_if_present(disk: &mut impl Disk, name: FileName) -> io::Result<()> {
    match disk.remove(&name.to_string()) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        result => result,
    }
}

pub(crate) fn read_whole(disk: &mut impl Disk, name: &str) -> io::Result<Option<Vec<u8>>> {
    unless_lost(disk.length(name).and_then(|length| {
        let mut bytes = Vec::new();
        // A damaged file can claim any length.
        bytes.try_reserve_exact(length).map_err(|_| ErrorKind::UnexpectedEof)?;
        bytes.resize(length, 0);
        disk.read(name, 0, &mut bytes).map(|()| bytes)
    }))
}

/// Writes one file of a [`Disk`] from its start.
struct FileWriter<'a, D> {
    disk: &'a mut D,
    name: &'a str,
    offset: usize,
}

impl<D: Disk> Write for FileWriter<'_, D> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.disk.write(self.name, self.offset, bytes)?;
        self.offset += bytes.len();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Gives a file the contents that `fill` writes, and syncs it. Its name may not be durable yet.
pub(crate) fn write_whole(
    disk: &mut impl Disk,
    name: &str,
    fill: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> io::Result<()> {
    let mut writer = FileWriter { disk, name, offset: 0 };
    fill(&mut writer)?;
    let length = writer.offset;
    disk.truncate(name, length)?;
    disk.sync(name)
}

/// The first half of a commit on one disk: makes a file durable, with its name and the contents
/// that `fill` writes. Catalogues and a standing store's saves are both committed in this way.
pub fn prepare_file(
    disk: &mut impl Disk,
    name: &str,
    fill: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> io::Result<()> {
    write_whole(disk, name, fill)?;
    disk.sync_names()
}

/// The second half of a commit on one disk: durably renames the prepared file, unless that is done.
pub fn commit_file(disk: &mut impl Disk, prepared: &str, committed: &str) -> io::Result<()> {
    if disk.length(committed).is_err() {
        disk.rename(prepared, committed)?;
    }
    disk.sync_names()
}
