//! Replaces one of the agent's own files in one step, so that no reader sees a part of it. Unlike
//! `pagemesh_os::output`, which is for a user's results, it sets the mode and need not sync.

use std::fs::Permissions;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use tempfile::{Builder, NamedTempFile};

/// The mode of a file that is its owner's alone.
pub const PRIVATE: u32 = 0o600;

/// Writes a file that has `mode`, less the umask, from the start. The caller renames it with `persist`,
/// or else it is removed. Its name is random, since several hosts may share the folder.
pub fn draft(folder: &Path, bytes: &[u8], mode: u32) -> io::Result<NamedTempFile> {
    let permissions = Permissions::from_mode(mode);
    let mut file =
        Builder::new().prefix(".pagemesh-").permissions(permissions).tempfile_in(folder)?;
    file.write_all(bytes).map(|()| file)
}
