//! The launcher: starts the nodes, watches the job, and reports its end.

mod nodes;
mod verdict;
mod watch;

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Result;
use pagemesh_node::process::Supervisor;

use self::nodes::Plan;
use self::verdict::Verdict;
use self::watch::Watch;
use crate::arguments::JobOptions;
use crate::job_folder::JobFolder;
use crate::report::{self, Report};

/// What each rank runs, with its arguments.
pub enum Program {
    Users(Vec<OsString>),
    /// Says for itself why it fails.
    BuiltIn(Vec<OsString>),
}

pub fn run(options: &JobOptions, program: Program) -> Result<ExitCode> {
    options.report.as_deref().map_or(Ok(()), report::check_path)?;
    let (Program::Users(words) | Program::BuiltIn(words)) = &program;
    let plan = Plan::new(options, words)?;
    let supervisor = Supervisor::new()?;
    let folder = JobFolder::claim(options.dir.as_deref())?;

    let (status, verdict) = Watch::new(options, &supervisor, &folder).run(&plan);
    let speaks_for_itself =
        matches!((&program, &verdict), (Program::BuiltIn(_), Verdict::RankExited { code: 1, .. }));
    if let Some(reason) = status.reason.as_ref().filter(|_| !speaks_for_itself) {
        crate::say(reason);
    }
    let exit_code = verdict.exit_code();
    folder.close(exit_code == 0);
    let report = Report { status: &status, exit_code, resumed: false };
    if let Some(Err(error)) = options.report.as_ref().map(|path| report.write(path)) {
        crate::say(format_args!("{error:#}"));
        return Ok(exit_code.max(1).into());
    }
    Ok(exit_code.into())
}
