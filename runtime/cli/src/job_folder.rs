//! The folder that a job runs in, which one job at a time may have.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{ErrorKind, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use pagemesh_pfs::{DiskError, FolderId, LocalDisk};

/// Empty. The kernel drops a process's locks on it once that and its node have ended, however they do.
const LOCK_FILE: &str = "lock";
/// The nodes of a killed launcher take a moment to end.
const PATIENCE: Duration = Duration::from_secs(1);

/// A write that has failed for lack of space leaves less than this free.
const PROBE_BYTES: usize = 1 << 20;

/// Bytes of the lock file. A length of zero reaches to its end.
const WHOLE: (i64, i64) = (0, 0);
const AGENTS_BYTE: i64 = 0;
const LAUNCHERS_BYTE: i64 = 1;
const FIRST_NODES_BYTE: i64 = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Holder {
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

pub fn region(kind: i32, (l_start, l_len): (i64, i64)) -> libc::flock {
    let l_type = kind.try_into().expect("a small constant");
    libc::flock { l_type, l_whence: 0, l_start, l_len, l_pid: 0 }
}

pub fn is_locked(file: &Path, bytes: (i64, i64)) -> bool {
    let mut lock = region(libc::F_WRLCK, bytes);
    let asked =
        File::open(file).is_ok_and(|file| fcntl(file, FcntlArg::F_OFD_GETLK(&mut lock)).is_ok());
    asked && i32::from(lock.l_type) != libc::F_UNLCK
}

fn node_region(kind: i32, folder: FolderId) -> libc::flock {
    region(kind, (FIRST_NODES_BYTE.saturating_add_unsigned(folder.0 as u64), 1))
}

impl JobFolder {
    pub fn claim(wanted: Option<&Path>, holder: Holder) -> Result<Self> {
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
        match holder {
            Holder::Agent => folder.take(region(libc::F_RDLCK, (AGENTS_BYTE, 1)))?,
            _ => folder.take(region(libc::F_WRLCK, WHOLE))?,
        }
        if holder == Holder::Launcher {
            folder.take(region(libc::F_UNLCK, (AGENTS_BYTE, 1)))?;
            folder.take(region(libc::F_UNLCK, (LAUNCHERS_BYTE + 1, 0)))?;
        }
        Ok(folder)
    }

    fn take(&self, region: libc::flock) -> Result<()> {
        let (deadline, path) = (Instant::now() + PATIENCE, &self.path);
        loop {
            match fcntl(&self.lock, FcntlArg::F_OFD_SETLK(&region)) {
                Ok(_) => return Ok(()),
                Err(Errno::EAGAIN | Errno::EACCES) if Instant::now() < deadline => {
                    std::thread::sleep(PATIENCE / 100)
                }
                Err(Errno::EAGAIN | Errno::EACCES) => bail!("{}", Self::busy(path)),
                Err(errno) => bail!(
                    "cannot lock {path:?} ({errno}). Give --dir a folder on a file system with locks"
                ),
            }
        }
    }

    pub fn lock_node(&self, folder: FolderId) -> Result<()> {
        self.take(node_region(libc::F_WRLCK, folder))
    }

    pub fn unlock_node(&self, folder: FolderId) {
        let _ = self.take(node_region(libc::F_UNLCK, folder));
    }

    pub fn try_lock_node(&self, folder: FolderId) -> bool {
        fcntl(&self.lock, FcntlArg::F_OFD_SETLK(&node_region(libc::F_WRLCK, folder))).is_ok()
    }

    /// Tries a write in a node's folder, and leaves nothing there. Free space would not show a
    /// quota, or a disk that has become read-only.
    pub fn probe_disk(&self, folder: FolderId) -> Result<(), DiskError> {
        let mut bytes = vec![0; PROBE_BYTES];
        fastrand::fill(&mut bytes);
        let file = tempfile::tempfile_in(LocalDisk::new(&self.path, folder).path());
        match file.and_then(|mut file| file.write_all(&bytes).and_then(|()| file.sync_data())) {
            // A folder that is gone is made anew.
            Err(error) if error.kind() != ErrorKind::NotFound => Err(DiskError { folder, error }),
            _ => Ok(()),
        }
    }

    pub fn busy(path: &Path) -> String {
        format!(
            "the store in {path:?} is in use by another job or command. Wait for it to end, or give --dir another folder"
        )
    }

    pub fn lock(&self) -> BorrowedFd<'_> {
        self.lock.as_fd()
    }

    /// Asks without taking the lock, so that a job which starts just then is not turned away.
    pub fn is_in_use(path: &Path) -> bool {
        is_locked(&path.join(LOCK_FILE), WHOLE)
    }

    fn has_node_folders(&self) -> bool {
        fs::read_dir(&self.path).is_ok_and(|mut entries| {
            entries.any(|entry| entry.is_ok_and(|entry| entry.path().is_dir()))
        })
    }

    /// A temporary folder is kept after a failure, if a node has used it. `host` is for a job that
    /// has more than one.
    pub fn close(&self, has_succeeded: bool, host: Option<&str>) {
        let is_wanted = || !has_succeeded && self.has_node_folders();
        if self.is_temporary && (is_wanted() || fs::remove_dir_all(&self.path).is_err()) {
            let place = host.map_or(String::new(), |host| format!(" on {host}"));
            crate::console::say(format_args!(
                "the job's folder is kept{place}: {}",
                self.path.display()
            ));
        }
    }
}

/// For a job that never started.
impl Drop for JobFolder {
    fn drop(&mut self) {
        if self.is_temporary && !self.has_node_folders() {
            let _ = fs::remove_dir_all(&self.path);
        }
    }
}
