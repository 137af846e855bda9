//! Keeps a built-in program that goes back to its start, or is resumed, from having other inputs
//! than at first.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Result, bail};
use xxhash_rust::xxh3::Xxh3Default;

use super::spec::BuiltInProgram;
use crate::overwrite;

/// This much of each end of an input is hashed. Every host reads it before the job can start.
const SAMPLE_BYTES: u64 = 1 << 18;

/// A regular file's inode, its length, and when it was last written.
type FileVersion = (u64, u64, SystemTime);

#[derive(Default)]
pub struct InputVersions {
    versions: Vec<(PathBuf, FileVersion)>,
    /// The input that is also the output, and that the result will replace.
    shared_with_output: Option<PathBuf>,
}

fn version_of(path: &Path) -> Option<FileVersion> {
    let file = path.metadata().ok().filter(|file| file.is_file())?;
    Some((file.ino(), file.len(), file.modified().ok()?))
}

impl InputVersions {
    /// Notes the present version of each input that is a regular file on this host.
    pub fn note(program: &BuiltInProgram) -> Self {
        let inputs = || program.inputs.iter().map(PathBuf::from);
        let with_version = |path: PathBuf| version_of(&path).map(|version| (path, version));
        let is_output = |path: &PathBuf| {
            program.output.as_ref().is_some_and(|output| overwrite::is_same(path, output.as_ref()))
        };
        Self {
            versions: inputs().filter_map(with_version).collect(),
            shared_with_output: inputs().find(is_output),
        }
    }

    /// A hash of both ends of each input, or zero if there is none. It tells apart inputs that have
    /// one size and were written in the same second, as those of a parameter sweep may be.
    pub fn digest(&self) -> u64 {
        let mut hasher = Xxh3Default::new();
        let mut add = |path, length: u64| -> io::Result<()> {
            let mut file = File::open(path)?;
            for start in [0, length.saturating_sub(SAMPLE_BYTES)] {
                file.seek(SeekFrom::Start(start))?;
                io::copy(&mut file.by_ref().take(SAMPLE_BYTES), &mut hasher)?;
            }
            Ok(())
        };
        for (path, (_, length, _)) in &self.versions {
            // The program itself reports an input that it cannot read.
            let _ = add(path, *length);
        }
        if self.versions.is_empty() { 0 } else { hasher.digest() }
    }

    pub fn check_unchanged(&self) -> Result<()> {
        let mut versions = self.versions.iter();
        let changed = versions.find(|(path, version)| version_of(path) != Some(*version));
        let Some((path, _)) = changed else { return Ok(()) };
        if self.shared_with_output.as_ref() == Some(path) {
            bail!(
                "the job cannot go back to its start: its input {path:?} has been replaced. That file \
                 is also --output, so it now holds the finished result, unless another program has \
                 written it. Check that before you run the job again"
            );
        }
        bail!(
            "the job cannot go back to its start: its input {path:?} has been changed or removed \
             since it started. Check that file, and run the job again"
        )
    }

    /// Says so if an earlier run may have replaced an input with its result. That matters when
    /// `--resume` finds a used store without a checkpoint.
    pub fn reason_not_to_start_over(&self) -> Option<String> {
        let path = self.shared_with_output.as_ref()?;
        Some(format!(
            "there is no checkpoint to resume, and an earlier run may have replaced the input \
             {path:?} with its result, since that file is also --output. If it still holds the input, \
             run the job without --resume"
        ))
    }
}
