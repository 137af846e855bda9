//! The report that `--report` asks for, as JSON or as a page.

mod charts;
mod page;
mod timeline;

use std::fs::File;
use std::path::Path;

use anyhow::{Context, Result, bail};
use pagemesh_agent::overwrite;
use pagemesh_agent::status::JobReport;
use serde::Serialize;

pub use self::timeline::{DrillRecord, TimelineEvent};

enum ReportFormat {
    Json,
    Html,
}

fn format_of(path: &Path) -> Result<ReportFormat> {
    match path.extension().unwrap_or_default().to_ascii_lowercase().to_str() {
        Some("json") => Ok(ReportFormat::Json),
        Some("html" | "htm") => Ok(ReportFormat::Html),
        _ => {
            bail!("cannot tell the format of the report {path:?}. End its name with .html or .json")
        }
    }
}

/// Finds out before the job, rather than after it, whether the report can be written.
pub fn check_path(path: &Path) -> Result<()> {
    format_of(path)?;
    let existed = path.exists();
    let file = File::options().create(true).append(true).open(path);
    file.with_context(|| format!("cannot write the report {path:?}"))?;
    if !existed {
        // If the path is a link, the new file is where it leads.
        std::fs::remove_file(overwrite::resolve(path))?;
    }
    Ok(())
}

fn write(path: &Path, fields: &impl Serialize, page: impl FnOnce() -> String) -> Result<()> {
    let text = match format_of(path)? {
        ReportFormat::Json => serde_json::to_string_pretty(fields)?,
        ReportFormat::Html => page(),
    };
    std::fs::write(path, text + "\n").with_context(|| format!("cannot write the report {path:?}"))
}

pub fn write_job(path: &Path, title: &str, report: &JobReport) -> Result<()> {
    write(path, report, || page::of_job(title, report))
}

pub fn write_drills(path: &Path, drills: &[DrillRecord]) -> Result<()> {
    #[derive(Serialize)]
    struct Fields<'a> {
        #[serde(flatten)]
        last: Option<&'a JobReport>,
        drills: &'a [DrillRecord],
    }
    let last = drills.last().and_then(|drill| drill.job.as_ref());
    write(path, &Fields { last, drills }, || page::of_drills(drills))
}
