//! Writes a result so that an existing file is replaced whole, or not at all.

use std::fs::{self, File, Permissions};
use std::io::{self, BufWriter};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tempfile::NamedTempFile;

use super::npy;

pub struct Output {
    /// With links followed, so that the file is replaced and not the link to it.
    path: PathBuf,
    /// A pipe or a device, which can only be written in place.
    is_stream: bool,
}

impl Output {
    /// Finds out now, rather than after the computation, whether the file can be written.
    pub fn prepare(path: &Path) -> Result<Self> {
        let is_stream =
            fs::metadata(path).is_ok_and(|metadata| !metadata.is_file() && !metadata.is_dir());
        let resolved = if is_stream { None } else { fs::canonicalize(path).ok() };
        let output = Self { path: resolved.unwrap_or_else(|| path.to_owned()), is_stream };
        let check = || {
            if output.path.exists() {
                File::options().write(true).open(&output.path)?;
            } else if path.as_os_str().as_encoded_bytes().ends_with(b"/") {
                return Err(io::ErrorKind::IsADirectory.into());
            }
            output.draft().map(drop)
        };
        if !is_stream {
            check().with_context(|| {
                format!(
                    "cannot write {path:?}; give --output a file in a folder that you can write to"
                )
            })?;
        }
        Ok(output)
    }

    fn draft(&self) -> io::Result<NamedTempFile> {
        let folder = self
            .path
            .parent()
            .filter(|folder| !folder.as_os_str().is_empty())
            .unwrap_or(Path::new("."));
        fs::metadata(folder)?;
        tempfile::Builder::new()
            .prefix(".pagemesh-")
            .permissions(Permissions::from_mode(0o666))
            .tempfile_in(folder)
    }

    pub fn write(&self, shape: &[usize], values: impl Iterator<Item = f64>) -> Result<()> {
        let write_to = |file: &File| {
            let mut writer = BufWriter::with_capacity(1 << 20, file);
            npy::write(&mut writer, shape, values)?;
            writer.into_inner().map(drop).map_err(io::IntoInnerError::into_error)
        };
        let replace = || {
            if self.is_stream {
                return write_to(&File::options().write(true).open(&self.path)?);
            }
            let draft = self.draft()?;
            write_to(draft.as_file())?;
            if let Ok(old) = fs::metadata(&self.path) {
                draft.as_file().set_permissions(old.permissions())?;
            }
            draft.as_file().sync_all()?;
            draft.persist(&self.path).map(drop).map_err(|error| error.error)
        };
        replace().with_context(|| format!("cannot write {:?}", self.path))
    }
}
