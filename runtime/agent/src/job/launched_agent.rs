//! An agent that the launcher has started, here or through ssh.

use std::ffi::OsString;
use std::fs::File;
use std::os::fd::RawFd;
use std::path::Path;

use anyhow::{Context, Result};
use pagemesh_os::process::Supervisor;

use super::agent::MemberRole;
use super::gathering::{Joiner, MemberIdentity};
use super::host_context::{HostContext, prepare_host};
use super::lifecycle::{JobOutcome, run_member};
use super::message::JobAgentTask;
use super::stdin;
use crate::bootstrap::agent_process::{AgentSetup, read_setup};

/// Gives the identity of the built-in program that has these arguments, as it is on this host.
pub type Identify = fn(&[OsString]) -> Result<Vec<OsString>>;

pub fn run(descriptor: Option<RawFd>, identify: Identify) -> Result<JobOutcome> {
    let supervisor = Supervisor::new()?;
    let (setup, stream) = read_setup(descriptor)?;
    let context = format!("on {}", setup.host());
    join(setup, stream, identify, &supervisor).context(context)
}

fn join(
    setup: AgentSetup<JobAgentTask>,
    stream: File,
    identify: Identify,
    supervisor: &Supervisor,
) -> Result<JobOutcome> {
    let stdin = setup.login.is_some().then(|| stdin::receive(stream.try_clone()?)).transpose()?;
    let host = setup.host();
    let JobAgentTask { id, launcher_id, launcher, mut spec, working_folder, job_folder } =
        setup.task;
    if let Some(folder) = working_folder {
        std::env::set_current_dir(&folder).with_context(|| {
            format!("cannot enter the working folder {folder:?}. Start the job from one that all hosts have")
        })?;
    }
    if let Some(built_in) = &mut spec.built_in {
        // The identity has the inputs' sizes and times, and the launcher's host may not have them.
        built_in.identity = identify(&spec.program)?;
    }
    let prepared = prepare_host(job_folder.as_ref().map(Path::new).or(spec.dir()));
    let joiner = Joiner {
        // The launcher's secret is for this job alone, so the job needs no number.
        identity: MemberIdentity { id, host, job: 0 },
        coordinator: launcher_id,
        cluster: &setup.cluster,
        obstacle: prepared.as_ref().err().map(|error| format!("{error:#}")),
        supervisor,
    };
    let joined = joiner.join(|| vec![launcher.clone()], String::new())?;
    let (space, folder) = prepared?;
    let host = HostContext::new(spec, folder, Some(space));
    run_member(MemberRole::Launched { stdin }, host, joined, Some(stream.into()), supervisor)
}
