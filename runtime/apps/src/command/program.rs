//! What the `pagemesh` command needs of a built-in program.

use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Result;

pub trait Program {
    fn operands(&self) -> Operands<'_>;
    /// Makes the checks that the argument parser cannot.
    fn check(&self) -> Result<()>;
    /// Does the work of one rank.
    fn run(&self) -> Result<()>;
}

/// The matrices that a program reads and writes, as its command line gives them.
pub struct Operands<'a> {
    pub(super) program: &'static str,
    /// The size of the random matrices that take the place of `inputs`.
    pub(super) size: Option<usize>,
    pub(super) inputs: &'a [PathBuf],
    pub(super) output: Option<&'a Path>,
}

/// The name, if `path` is of the form `store:NAME`.
pub fn stored_name(path: &Path) -> Option<&str> {
    path.to_str()?.strip_prefix("store:")
}

pub fn is_local(path: &Path) -> bool {
    stored_name(path).is_none()
}

impl<'a> Operands<'a> {
    /// The inputs and the output that are files outside the store.
    pub fn local_files(&self) -> (Vec<&'a Path>, Option<&'a Path>) {
        let inputs = self.inputs.iter().map(PathBuf::as_path).filter(|path| is_local(path));
        (inputs.collect(), self.output.filter(|path| is_local(path)))
    }

    pub fn uses_store(&self) -> bool {
        !self.inputs.iter().map(PathBuf::as_path).chain(self.output).all(is_local)
    }

    /// Describes the program and the versions of its inputs. A checkpoint is resumed only by a job
    /// with the same description.
    pub fn identity(&self) -> Vec<OsString> {
        let mut words = vec![self.program.into()];
        words.extend(self.size.map(|size| format!("--size {size}").into()));
        for path in self.inputs {
            words.push(path.into());
            if let Some(file) = path.metadata().ok().filter(|metadata| metadata.is_file()) {
                words.push(format!("({} bytes, modified at {})", file.len(), file.mtime()).into());
            }
        }
        words
    }
}
