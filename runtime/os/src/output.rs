//! Writes a result so that an existing file is replaced whole, or not at all.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use atomic_write_file::AtomicWriteFile;

pub struct Output {
    /// The path with links followed, so that the file is replaced and not the link to it.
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
            AtomicWriteFile::open(&output.path).map(drop)
        };
        if !is_stream {
            check().with_context(|| {
                format!("cannot write {path:?}; name a file in a folder that you can write to")
            })?;
        }
        Ok(output)
    }

    /// If `fill` fails, or the process is killed, nothing is left behind.
    pub fn write(&self, fill: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<()> {
        let cannot_write = || format!("cannot write {:?}", self.path);
        let write_to = |file: &File| {
            let mut writer = BufWriter::with_capacity(1 << 18, file);
            fill(&mut writer).map_err(|error| {
                if error.is::<io::Error>() { error.context(cannot_write()) } else { error }
            })?;
            writer.flush().with_context(cannot_write)
        };
        if self.is_stream {
            let stream = File::options().write(true).open(&self.path).with_context(cannot_write)?;
            return write_to(&stream);
        }
        let draft = AtomicWriteFile::open(&self.path).with_context(cannot_write)?;
        write_to(draft.as_file())?;
        draft.commit().with_context(cannot_write)
    }
}
