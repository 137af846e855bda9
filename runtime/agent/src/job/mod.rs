//! A job's launcher and agents.
//!
//! A process becomes a member of a job in one of three ways: as its `launcher`, as an agent that the
//! launcher has started (`launched_agent`), or as one that mpirun or srun has started
//! (`external_agent`) and that finds the others at a `rendezvous`. After the `gathering`, each runs
//! the same `agent` until the job is over.

mod agent;
mod arrangement;
mod disk_thread;
mod external_agent;
mod gathering;
mod host_context;
mod hosted_node;
mod inputs;
mod launched_agent;
mod launcher;
mod lifecycle;
mod message;
mod publisher;
mod rendezvous;
mod spec;
mod stdin;
mod store_thread;
mod supervision;

use std::os::fd::RawFd;

use anyhow::Result;
use pagemesh_os::process::Supervisor;

pub use self::arrangement::ArrangementConfig;
pub use self::launched_agent::Identify;
pub use self::lifecycle::JobOutcome;
pub use self::spec::{BuiltInProgram, JobSpec, LaunchConfig, MAX_NODES};
use crate::bootstrap::ExternalLauncher;
use crate::event_loop::QuietExit;

/// Runs a job to its end: as its launcher, or under an `external` one as one of its agents.
pub fn run(
    spec: JobSpec,
    launch: LaunchConfig,
    external: Option<&ExternalLauncher>,
) -> Result<JobOutcome> {
    let supervisor = Supervisor::new()?;
    accept_quiet_exit(match external {
        Some(external) => external_agent::run(spec, &launch, external, &supervisor),
        None => {
            launcher::run(spec, launch, &supervisor).inspect_err(|_| supervisor.kill_descendants())
        }
    })
}

/// The work of an agent that a launcher has started. Its bootstrap message is on `descriptor`, or
/// under ssh on standard input. Returns the exit code.
pub fn run_launched_agent(descriptor: Option<RawFd>, identify: Identify) -> Result<u8> {
    Ok(accept_quiet_exit(launched_agent::run(descriptor, identify))?.exit_code)
}

fn accept_quiet_exit(result: Result<JobOutcome>) -> Result<JobOutcome> {
    let outcome = |QuietExit(exit_code)| JobOutcome { exit_code, ..JobOutcome::default() };
    result.or_else(|error| error.downcast().map(outcome))
}
