//! Real folders.

use std::collections::HashMap;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::names::Name;
use crate::{Disk, Disks, NodeId};

const MAX_OPEN_FILES: usize = 8;

struct Handle {
    file: File,
    is_writable: bool,
}

pub struct LocalDisk {
    path: PathBuf,
    handles: HashMap<String, Handle>,
    /// The kernel reports a failed write only once, so a later sync would seem to succeed.
    sync_failure: Option<String>,
}

impl LocalDisk {
    /// The folder of `node` in the store at `root`.
    pub fn new(root: &Path, node: NodeId) -> Self {
        Self {
            path: root.join(format!("node-{node}")),
            handles: HashMap::new(),
            sync_failure: None,
        }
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
                // As it is, the error would pass for damage to the file that is being opened.
                self.note_sync(written.try_for_each(|handle| handle.file.sync_data()))
                    .or_else(|_| self.check_synced())?;
            }
            let file = File::options()
                .read(true)
                .write(is_writable)
                .create(is_writable)
                .mode(0o600)
                .open(self.path.join(name))?;
            self.handles.insert(name.to_owned(), Handle { file, is_writable });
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
    fs::read_dir(folder)?
        .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
        .collect()
}

/// The folders `node-0`, `node-1` and so on, under one root.
pub struct LocalDisks {
    pub root: PathBuf,
}

impl LocalDisks {
    pub fn has_folder(&mut self, node: NodeId) -> bool {
        self.open(node).path.is_dir()
    }

    /// Whether the node's folder is there, with a catalogue in it.
    pub fn is_intact(&mut self, node: NodeId) -> bool {
        self.open(node).list().is_ok_and(|names| {
            names.iter().any(|name| matches!(Name::parse(name), Some(Name::Committed(_))))
        })
    }

    /// Gives a node that the store has lost a folder with nothing of ours in it.
    pub fn make_blank(&mut self, node: NodeId) -> io::Result<()> {
        self.create(node)?;
        let mut disk = self.open(node);
        disk.list()?
            .iter()
            .filter(|name| Name::parse(name).is_some())
            .try_for_each(|name| disk.remove(name))?;
        disk.sync_names().and_then(|()| self.sync())
    }
}

impl Disks for LocalDisks {
    type Disk = LocalDisk;

    fn present(&mut self) -> io::Result<Vec<NodeId>> {
        let node = |name: String| {
            let node = name.strip_prefix("node-")?.parse().ok()?;
            (name == format!("node-{node}") && self.root.join(name).is_dir())
                .then_some(NodeId(node))
        };
        Ok(names_in(&self.root)?.into_iter().filter_map(node).collect())
    }

    fn open(&mut self, node: NodeId) -> LocalDisk {
        LocalDisk::new(&self.root, node)
    }

    fn create(&mut self, node: NodeId) -> io::Result<()> {
        match DirBuilder::new().mode(0o700).create(self.open(node).path) {
            Err(error)
                if error.kind() == ErrorKind::AlreadyExists && !self.open(node).path.is_dir() =>
            {
                Err(io::Error::other("it is a broken link or a file"))
            }
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            result => result,
        }
    }

    fn sync(&mut self) -> io::Result<()> {
        File::open(&self.root)?.sync_all()?;
        // The root may be as new as its folders. Its parent need not be ours to read.
        let _ = File::open(self.root.join("..")).and_then(|parent| parent.sync_all());
        Ok(())
    }

    fn remove(&mut self, node: NodeId) {
        let _ = fs::remove_dir(self.open(node).path);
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
        disks.create(NodeId(0)).unwrap();
        let mut disk = disks.open(NodeId(0));
        // It takes writes, and cannot be synced.
        std::os::unix::fs::symlink("/dev/null", disk.path().join("0")).unwrap();
        (0..MAX_OPEN_FILES).for_each(|name| disk.write(&name.to_string(), 0, &[1]).unwrap());
        assert!(unless_lost(disk.read("other", 0, &mut [0])).is_err());
        disk.read("1", 0, &mut [0]).unwrap();
        assert!(disk.sync("1").unwrap_err().to_string().contains("has not reached the disk"));
    }
}
