//! The folder that a job runs in, which one job at a time may have.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{ErrorKind, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use pagemesh_pfs::{DiskError, FolderId, LocalDisk};

use crate::console::say;
use crate::lock_file::{LockMode, LockRange, WHOLE_FILE, is_locked, try_lock};

/// Has one byte for all agents, one for the launcher, and one for each node's folder.
const LOCK_FILE: &str = "lock";
/// How long to wait for a lock, since the nodes of a killed launcher take a moment to end.
const LOCK_TIMEOUT: Duration = Duration::from_secs(1);

/// A write that has failed for lack of space leaves less than this free.
const PROBE_BYTES: usize = 1 << 20;

const AGENTS_BYTE: i64 = 0;
const LAUNCHERS_BYTE: i64 = 1;
const FIRST_NODES_BYTE: i64 = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FolderUser {
    /// Has the folder to itself.
    Command,
    /// Finds it unused, and then shares it with agents.
    Launcher,
    /// Keeps commands and other launchers out. It must lock a node's folder before it writes there.
    Agent,
}

pub struct JobFolder {
    pub path: PathBuf,
    is_temporary: bool,
    lock: File,
}

fn node_byte(folder: FolderId) -> LockRange {
    (FIRST_NODES_BYTE.saturating_add_unsigned(folder.0 as u64), 1)
}

impl JobFolder {
    /// Makes the folder if need be, or a temporary one if none is `wanted`, and locks it for `user`.
    pub fn claim(wanted: Option<&Path>, user: FolderUser) -> Result<Self> {
        let path = match wanted {
            Some(path) => {
                let created = DirBuilder::new().recursive(true).mode(0o700).create(path);
                created.with_context(|| {
                    format!("cannot use {path:?} as the job's folder; give --dir another")
                })?;
                path.to_owned()
            }
            None => {
                let created = tempfile::Builder::new()
                    .prefix("pagemesh-")
                    .permissions(Permissions::from_mode(0o700))
                    .tempdir();
                created.context("cannot make a temporary folder; set TMPDIR, or give --dir")?.keep()
            }
        };
        let lock = File::options().create(true).read(true).append(true).open(path.join(LOCK_FILE));
        let lock =
            lock.with_context(|| format!("cannot write in {path:?}; give --dir another folder"))?;
        let folder = Self { path, is_temporary: wanted.is_none(), lock };
        match user {
            FolderUser::Agent => folder.take(LockMode::Shared, (AGENTS_BYTE, 1))?,
            _ => folder.take(LockMode::Exclusive, WHOLE_FILE)?,
        }
        if user == FolderUser::Launcher {
            folder.take(LockMode::Unlocked, (AGENTS_BYTE, 1))?;
            folder.take(LockMode::Unlocked, (LAUNCHERS_BYTE + 1, 0))?;
        }
        Ok(folder)
    }

    fn take(&self, mode: LockMode, range: LockRange) -> Result<()> {
        let deadline = Instant::now() + LOCK_TIMEOUT;
        while !try_lock(&self.lock, mode, range, &self.path)? {
            ensure!(Instant::now() < deadline, Self::busy(&self.path));
            std::thread::sleep(LOCK_TIMEOUT / 100);
        }
        Ok(())
    }

    pub(crate) fn lock_node(&self, folder: FolderId) -> Result<()> {
        self.take(LockMode::Exclusive, node_byte(folder))
    }

    pub(crate) fn unlock_node(&self, folder: FolderId) {
        let _ = self.take(LockMode::Unlocked, node_byte(folder));
    }

    pub(crate) fn try_lock_node(&self, folder: FolderId) -> bool {
        try_lock(&self.lock, LockMode::Exclusive, node_byte(folder), &self.path).unwrap_or(false)
    }

    /// Tries a write in a node's folder, and leaves nothing there. Free space would not show a
    /// quota, or a disk that has become read-only.
    pub(crate) fn probe_disk(&self, folder: FolderId) -> Result<(), DiskError> {
        let mut bytes = vec![0; PROBE_BYTES];
        fastrand::fill(&mut bytes);
        let file = tempfile::tempfile_in(LocalDisk::new(&self.path, folder).path());
        match file.and_then(|mut file| file.write_all(&bytes).and_then(|()| file.sync_data())) {
            // A folder that is gone is made anew.
            Err(error) if error.kind() != ErrorKind::NotFound => Err(DiskError { folder, error }),
            _ => Ok(()),
        }
    }

    /// The error for a folder that is in use.
    pub fn busy(path: &Path) -> String {
        format!(
            "the store in {path:?} is in use by another job or command. Wait for it to end, or give --dir another folder"
        )
    }

    /// The lock file, for a node to inherit.
    pub(crate) fn lock(&self) -> BorrowedFd<'_> {
        self.lock.as_fd()
    }

    /// Whether a job or a command has the folder. This takes no lock, so that a job which starts just
    /// then is not turned away.
    pub fn is_in_use(path: &Path) -> bool {
        is_locked(&path.join(LOCK_FILE), WHOLE_FILE)
    }

    fn has_node_folders(&self) -> bool {
        fs::read_dir(&self.path).is_ok_and(|mut entries| {
            entries.any(|entry| entry.is_ok_and(|entry| entry.path().is_dir()))
        })
    }

    /// Removes a temporary folder, but keeps it after a failure if a node has used it. `host` is named in
    /// the message, for a job on several hosts.
    pub fn close(&self, has_succeeded: bool, host: Option<&str>) {
        let is_wanted = || !has_succeeded && self.has_node_folders();
        if self.is_temporary && (is_wanted() || fs::remove_dir_all(&self.path).is_err()) {
            let place = host.map_or(String::new(), |host| format!(" on {host}"));
            say(format_args!("the job's folder is kept{place}: {}", self.path.display()));
        }
    }
}

/// Removes the temporary folder of a job that never started.
impl Drop for JobFolder {
    fn drop(&mut self) {
        if self.is_temporary && !self.has_node_folders() {
            let _ = fs::remove_dir_all(&self.path);
        }
    }
}
