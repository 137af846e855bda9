//! The report that `--report` asks for.

use std::fs::File;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::Serialize;

use crate::status::Status;

#[derive(Serialize)]
pub struct Report<'a> {
    #[serde(flatten)]
    pub status: &'a Status,
    pub exit_code: u8,
    pub resumed: bool,
}

/// Finds out before the job, rather than after it, whether the report can be written.
pub fn check_path(path: &Path) -> Result<()> {
    let is_json = path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("json"));
    ensure!(is_json, "cannot tell the format of the report {path:?}. End its name with .json");
    let existed = path.exists();
    File::options()
        .create(true)
        .append(true)
        .open(path)
        .with_context(|| format!("cannot write the report {path:?}"))?;
    if !existed {
        std::fs::remove_file(path)?;
    }
    Ok(())
}

impl Report<'_> {
    pub fn write(&self, path: &Path) -> Result<()> {
        std::fs::write(path, serde_json::to_string_pretty(self)? + "\n")
            .with_context(|| format!("cannot write the report {path:?}"))
    }
}
