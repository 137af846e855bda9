//! [`Disk`] and [`Disks`] on this machine's file system.

use std::collections::HashMap;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::panic::resume_unwind;
use std::path::{Path, PathBuf};
use std::thread;

use crate::{Disk, Disks, FolderId};

const MAX_OPEN_FILES: usize = 8;
const MAX_THREADS: usize = 8;

struct OpenFile {
    file: File,
    is_writable: bool,
}

pub struct LocalDisk {
    path: PathBuf,
    handles: HashMap<String, OpenFile>,
    /// Why a sync has failed. It is kept because the kernel reports a failed write only once, so a
    /// later sync would seem to succeed.
    sync_failure: Option<String>,
}

impl LocalDisk {
    /// One folder of the store at `root`.
    pub fn new(root: &Path, folder: FolderId) -> Self {
        Self { path: root.join(folder.to_string()), handles: HashMap::new(), sync_failure: None }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    fn note_sync(&mut self, result: io::Result<()>) -> io::Result<()> {
        result.inspect_err(|error| self.sync_failure = Some(error.to_string()))
    }

    fn check_synced(&self) -> io::Result<()> {
        let error = |cause| io::Error::other(format!("a write has not reached the disk: {cause}"));
        self.sync_failure.as_ref().map(error).map_or(Ok(()), Err)
    }

    fn file(&mut self, name: &str, is_writable: bool) -> io::Result<&File> {
        if self.handles.get(name).is_none_or(|handle| is_writable && !handle.is_writable) {
            if self.handles.len() >= MAX_OPEN_FILES {
                // The kernel may forget a failed write once nobody has the file open.
                let handles = std::mem::take(&mut self.handles).into_values();
                let mut written = handles.filter(|handle| handle.is_writable);
                // Unless it is reworded, the error would pass for damage to the file that is being
                // opened.
                self.note_sync(written.try_for_each(|handle| handle.file.sync_data()))
                    .or_else(|_| self.check_synced())?;
            }
            let file = File::options()
                .read(true)
                .write(is_writable)
                .create(is_writable)
                .mode(0o600)
                .open(self.path.join(name))?;
            self.handles.insert(name.to_owned(), OpenFile { file, is_writable });
        }
        Ok(&self.handles[name].file)
    }
}

impl Disk for LocalDisk {
    fn list(&mut self) -> io::Result<Vec<String>> {
        names_in(&self.path)
    }

    fn length(&mut self, name: &str) -> io::Result<usize> {
        fs::metadata(self.path.join(name))?.len().try_into().map_err(io::Error::other)
    }

    fn read(&mut self, name: &str, offset: usize, bytes: &mut [u8]) -> io::Result<()> {
        self.file(name, false)?.read_exact_at(bytes, offset as u64)
    }

    fn write(&mut self, name: &str, offset: usize, bytes: &[u8]) -> io::Result<()> {
        self.file(name, true)?.write_all_at(bytes, offset as u64)
    }

    fn truncate(&mut self, name: &str, length: usize) -> io::Result<()> {
        self.file(name, true)?.set_len(length as u64)
    }

    fn sync(&mut self, name: &str) -> io::Result<()> {
        self.check_synced()?;
        let result = self.file(name, false)?.sync_data();
        self.note_sync(result)
    }

    fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        self.handles.retain(|name, _| name != from && name != to);
        fs::rename(self.path.join(from), self.path.join(to))
    }

    fn remove(&mut self, name: &str) -> io::Result<()> {
        self.handles.remove(name);
        fs::remove_file(self.path.join(name))
    }

    fn sync_names(&mut self) -> io::Result<()> {
        File::open(&self.path)?.sync_all()
    }
}

fn names_in(folder: &Path) -> io::Result<Vec<String>> {
    // A name that is not UTF-8 is none of ours.
    fs::read_dir(folder)?
        .filter_map(|entry| entry.map(|entry| entry.file_name().into_string().ok()).transpose())
        .collect()
}

/// The folders `node-0`, `node-1` and so on, under one root.
pub struct LocalDisks {
    pub root: PathBuf,
}

impl LocalDisks {
    pub fn has_folder(&mut self, folder: FolderId) -> bool {
        self.open(folder).path.is_dir()
    }
}

impl Disks for LocalDisks {
    type Disk = LocalDisk;

    fn present(&mut self) -> io::Result<Vec<FolderId>> {
        let parse = |name: String| {
            let folder = FolderId(name.strip_prefix("node-")?.parse().ok()?);
            (name == folder.to_string() && self.root.join(name).is_dir()).then_some(folder)
        };
        Ok(names_in(&self.root)?.into_iter().filter_map(parse).collect())
    }

    fn open(&mut self, folder: FolderId) -> LocalDisk {
        LocalDisk::new(&self.root, folder)
    }

    fn map_folders<T: Send>(&mut self, ids: &[FolderId], work: fn(&mut LocalDisk) -> T) -> Vec<T> {
        let root = &self.root;
        let run = |ids: &[FolderId]| -> Vec<T> {
            ids.iter().map(|&id| work(&mut LocalDisk::new(root, id))).collect()
        };
        thread::scope(|scope| {
            let shares = ids.chunks(ids.len().div_ceil(MAX_THREADS).max(1));
            let spawn = |ids| (ids, thread::Builder::new().spawn_scoped(scope, move || run(ids)));
            let threads: Vec<_> = shares.map(spawn).collect();
            let results = threads.into_iter().flat_map(|(ids, thread)| match thread {
                Ok(thread) => thread.join().unwrap_or_else(|panic| resume_unwind(panic)),
                // The user may be at the limit on processes.
                Err(_) => run(ids),
            });
            results.collect()
        })
    }

    fn create(&mut self, folder: FolderId) -> io::Result<()> {
        match DirBuilder::new().mode(0o700).create(self.open(folder).path) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
            Err(_) if !self.has_folder(folder) => {
                Err(io::Error::other("it is a broken link or a file"))
            }
            _ => Ok(()),
        }
    }

    fn sync(&mut self) -> io::Result<()> {
        File::open(&self.root)?.sync_all()?;
        // The root may be as new as its folders. Its parent need not be ours to read.
        let _ = File::open(self.root.join("..")).and_then(|parent| parent.sync_all());
        Ok(())
    }

    fn remove(&mut self, folder: FolderId) {
        let _ = fs::remove_dir(self.open(folder).path);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::unless_lost;

    #[test]
    fn a_failed_sync_that_a_read_brings_about_fails_every_later_sync() {
        let root = tempfile::tempdir().unwrap();
        let mut disks = LocalDisks { root: root.path().to_owned() };
        disks.create(FolderId(0)).unwrap();
        let mut disk = disks.open(FolderId(0));
        // /dev/null takes writes, but cannot be synced.
        std::os::unix::fs::symlink("/dev/null", disk.path().join("0")).unwrap();
        (0..MAX_OPEN_FILES).for_each(|name| disk.write(&name.to_string(), 0, &[1]).unwrap());
        assert!(unless_lost(disk.read("other", 0, &mut [0])).is_err());
        disk.read("1", 0, &mut [0]).unwrap();
        assert!(disk.sync("1").unwrap_err().to_string().contains("has not reached the disk"));
    }
}
