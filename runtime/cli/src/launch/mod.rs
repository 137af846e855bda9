//! The launcher: starts the nodes, watches the job, and reports its end.

mod nodes;
mod verdict;
mod watch;

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::{Context, Result};
use nix::sys::signal::{SigSet, Signal, raise};
use pagemesh_node::process::{Supervisor, survive_size_limit};

use self::nodes::Plan;
use self::verdict::Verdict;
use self::watch::Watch;
use crate::arguments::JobOptions;
use crate::job_folder::JobFolder;
use crate::machine::Machine;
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
    let machine = Machine::examine().context("this machine cannot run a job")?;
    survive_size_limit()?;
    let folder = JobFolder::claim(options.dir.as_deref())?;
    let plan = Plan::new(options, words, machine, &folder)?;
    let supervisor = Supervisor::new()?;

    let (status, verdict) = Watch::new(&plan, &supervisor).run();
    let speaks_for_itself =
        matches!((&program, &verdict), (Program::BuiltIn(_), Verdict::RankExited { code: 1, .. }));
    if let Some(reason) = status.reason.as_ref().filter(|_| !speaks_for_itself) {
        crate::say(reason);
    }
    let exit_code = verdict.exit_code();
    crate::store::tidy_after(&folder.path, exit_code == 0);
    folder.close(exit_code == 0);
    let report = Report { status: &status, exit_code, resumed: false };
    if let Some(Err(error)) = options.report.as_ref().map(|path| report.write(path)) {
        crate::say(format_args!("{error:#}"));
        return Ok(exit_code.max(1).into());
    }
    if let Verdict::Interrupted(Signal::SIGINT) = verdict {
        // A shell stops its script or loop only if the command died of the interrupt.
        raise(Signal::SIGINT).and_then(|()| SigSet::from(Signal::SIGINT).thread_unblock())?;
    }
    Ok(exit_code.into())
}
