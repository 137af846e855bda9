//! A standing store's own files in its folder. Jobs and `pagemesh fs` take no notice of them.

use std::fs::{DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use pagemesh_blockstore_client::Credentials;

use crate::atomic_file::{PRIVATE, draft};
use crate::lock_file::{LockMode, WHOLE_FILE, is_locked, try_lock};

/// Each agent and its node hold a lock on the byte of their place.
const LOCK_FILE: &str = "standing.lock";
/// Plain text: whatever the agents and nodes have had to say.
const LOG_FILE: &str = "standing.log";

pub fn create(dir: &Path) -> Result<()> {
    let created = DirBuilder::new().recursive(true).mode(0o700).create(dir);
    created.with_context(|| format!("cannot use {dir:?} as the store's folder; give --dir another"))
}

fn open(dir: &Path, name: &str) -> Result<File> {
    let file =
        File::options().create(true).read(true).append(true).mode(PRIVATE).open(dir.join(name));
    file.with_context(|| format!("cannot write in {dir:?}; give --dir another folder"))
}

pub fn open_log(dir: &Path) -> Result<File> {
    open(dir, LOG_FILE)
}

pub fn lock_place(dir: &Path, place: usize) -> Result<File> {
    let file = open(dir, LOCK_FILE)?;
    ensure!(
        try_lock(&file, LockMode::Exclusive, (place.try_into()?, 1), dir)?,
        "node {place} of the store in {dir:?} is still running. If it is frozen, continue or kill its processes"
    );
    Ok(file)
}

/// Whether a process of that place, or of any, has the folder. One on another host's disk is not seen.
pub fn is_running(dir: &Path, place: Option<usize>) -> bool {
    let byte = place.and_then(|place| place.try_into().ok());
    is_locked(&dir.join(LOCK_FILE), byte.map_or(WHOLE_FILE, |byte| (byte, 1)))
}

pub fn write_key(dir: &Path, credentials: &Credentials) -> Result<()> {
    if Credentials::read(dir).is_ok_and(|written| written.to_text() == credentials.to_text()) {
        return Ok(());
    }
    replace_private(&Credentials::path_in(dir), credentials.to_text().as_bytes())
}

/// Replaces a file with one that is its owner's alone, and whose bytes are on the disk first.
pub fn replace_private(path: &Path, bytes: &[u8]) -> Result<()> {
    let file = draft(path.parent().context("it is in no folder")?, bytes, PRIVATE)?;
    file.as_file().sync_all()?;
    Ok(file.persist(path).map(drop)?)
}

/// Removes the key file, unless it is that of a store which has come up since.
pub fn remove_key(dir: &Path, credentials: &Credentials) {
    if Credentials::read(dir).is_ok_and(|written| written.secret == credentials.secret) {
        let _ = std::fs::remove_file(Credentials::path_in(dir));
    }
}
