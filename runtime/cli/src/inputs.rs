//! Keeps a built-in program that goes back to its start from reading other inputs than at first.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Result, bail};
use pagemesh_examples::command::LocalFiles;

use crate::overwrite;

/// A regular file's length, and when it was last written.
type Version = (u64, SystemTime);

#[derive(Default)]
pub struct Inputs {
    versions: Vec<(PathBuf, Version)>,
    output: Option<PathBuf>,
}

fn version_of(path: &Path) -> Option<Version> {
    let file = path.metadata().ok().filter(|file| file.is_file())?;
    Some((file.len(), file.modified().ok()?))
}

impl Inputs {
    /// Notes the present version of each input that is a regular file on this host.
    pub fn note(files: &LocalFiles) -> Self {
        let with_version = |path: &&Path| Some((path.to_path_buf(), version_of(path)?));
        Self {
            versions: files.inputs.iter().filter_map(with_version).collect(),
            output: files.output.map(Path::to_owned),
        }
    }

    pub fn check_unchanged(&self) -> Result<()> {
        let mut versions = self.versions.iter();
        let changed = versions.find(|(path, version)| version_of(path) != Some(*version));
        let Some((path, _)) = changed else { return Ok(()) };
        if self.output.as_ref().is_some_and(|output| overwrite::is_same(path, output)) {
            bail!(
                "the job cannot go back to its start: its input {path:?} has been replaced. That file \
                 is also --output, so it now holds the finished result, unless another program has \
                 written it. Check that before you run the job again"
            );
        }
        bail!(
            "the job cannot go back to its start: its input {path:?} has changed since it started. \
             Run it again"
        )
    }
}
