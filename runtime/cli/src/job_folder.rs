//! The folder that a job runs in, which one job at a time may have.

use std::fs::{self, DirBuilder, File, Permissions};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};

/// Empty. The kernel drops its lock once the launcher and all nodes have ended, however they do.
const LOCK_FILE: &str = "lock";
/// The nodes of a killed launcher take a moment to end.
const PATIENCE: Duration = Duration::from_secs(1);

pub struct JobFolder {
    pub path: PathBuf,
    is_temporary: bool,
    lock: File,
}

fn whole_file_lock() -> libc::flock {
    let l_type = libc::F_WRLCK.try_into().expect("a small constant");
    libc::flock { l_type, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 }
}

impl JobFolder {
    pub fn claim(wanted: Option<&Path>) -> Result<Self> {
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
        let lock = File::options().create(true).append(true).open(path.join(LOCK_FILE));
        let lock =
            lock.with_context(|| format!("cannot write in {path:?}; give --dir another folder"))?;
        let deadline = Instant::now() + PATIENCE;
        loop {
            match fcntl(&lock, FcntlArg::F_OFD_SETLK(&whole_file_lock())) {
                Ok(_) => return Ok(Self { path, is_temporary: wanted.is_none(), lock }),
                Err(Errno::EAGAIN | Errno::EACCES) if Instant::now() < deadline => {
                    std::thread::sleep(PATIENCE / 100)
                }
                Err(Errno::EAGAIN | Errno::EACCES) => bail!("{}", Self::busy(&path)),
                Err(errno) => bail!(
                    "cannot lock {path:?} ({errno}). Give --dir a folder on a file system with locks"
                ),
            }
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
        let mut lock = whole_file_lock();
        let asked = File::open(path.join(LOCK_FILE))
            .is_ok_and(|file| fcntl(file, FcntlArg::F_OFD_GETLK(&mut lock)).is_ok());
        asked && i32::from(lock.l_type) != libc::F_UNLCK
    }

    pub fn close(self, has_succeeded: bool) {
        if self.is_temporary && !(has_succeeded && fs::remove_dir_all(&self.path).is_ok()) {
            crate::say(format_args!("the job's folder is kept: {}", self.path.display()));
        }
    }
}
