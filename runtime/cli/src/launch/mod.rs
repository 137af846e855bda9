//! The launcher: starts the nodes, watches the job, brings it back after failures, and reports its end.

mod job;
mod resume;
mod schedule;
mod verdict;
mod watch;

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::{Context, Result};
use nix::sys::signal::{SigSet, Signal, raise};
use pagemesh_node::process::{Supervisor, survive_size_limit};

use self::job::Job;
use self::verdict::Verdict;
use self::watch::Watch;
use crate::arguments::JobOptions;
use crate::job_folder::JobFolder;
use crate::machine::Machine;
use crate::report::{self, Report};
use crate::{say, store};

pub struct Program {
    /// What each rank runs, with its arguments.
    pub words: Vec<OsString>,
    /// What a checkpoint must have been taken by, to be resumed.
    pub identity: Vec<OsString>,
    /// It says for itself why it fails.
    pub is_built_in: bool,
}

pub fn run(options: &JobOptions, program: &Program) -> Result<ExitCode> {
    options.report.as_deref().map_or(Ok(()), report::check_path)?;
    let machine = Machine::examine().context("this machine cannot run a job")?;
    survive_size_limit()?;
    let folder = JobFolder::claim(options.dir.as_deref())?;
    let start = resume::prepare_store(options, program, &machine, &folder.path)?;
    let (job, resumed) = (Job::new(options, program, &folder, &start)?, start.is_resumed);
    let supervisor = Supervisor::new()?;

    let (mut status, mut verdict) = Watch::new(&job, &supervisor).run(start);
    let store = store::open(&folder.path, None).ok();
    // Whatever came after the last commit came too late to matter, and must not invite a second run.
    let has_committed =
        store.as_ref().is_some_and(|store| store.catalogue().finished_run == job.run);
    if has_committed {
        verdict = Verdict::Success;
    }
    status.end(verdict.state(), verdict.reason());
    let _ = status.save(&folder.path);

    let speaks_for_itself =
        program.is_built_in && matches!(verdict, Verdict::RankExited { code: 1, .. });
    if let Some(reason) = status.reason.as_ref().filter(|_| !speaks_for_itself) {
        say(reason);
    }
    match store.filter(|store| has_committed && store.catalogue().changed().next().is_some()) {
        Some(_) if options.dir.is_none() => {
            say("the job's files go with its temporary folder. Give --dir to keep them")
        }
        Some(store) => crate::fs::warn_if_single(&store),
        None => {}
    }
    let exit_code = verdict.exit_code();
    store::tidy_after(&folder.path, exit_code == 0);
    drop(job);
    folder.close(exit_code == 0);
    let report = Report { status: &status, exit_code, resumed };
    if let Some(Err(error)) = options.report.as_ref().map(|path| report.write(path)) {
        say(format_args!("{error:#}"));
        return Ok(exit_code.max(1).into());
    }
    if let Verdict::Interrupted(Signal::SIGINT) = verdict {
        // A shell stops its script or loop only if the command died of the interrupt.
        raise(Signal::SIGINT).and_then(|()| SigSet::from(Signal::SIGINT).thread_unblock())?;
    }
    Ok(exit_code.into())
}
