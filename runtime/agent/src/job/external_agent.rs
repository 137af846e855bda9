//! An agent that mpirun or srun has started. The first gathers the others, and is then one of them.

use std::hash::Hash;

use anyhow::{Context, Result, ensure};
use pagemesh_membership::MemberId;
use pagemesh_os::process::Supervisor;
use xxhash_rust::xxh3::Xxh3Default;

use super::agent::MemberRole;
use super::gathering::MemberIdentity;
use super::host_context::{HostContext, prepare_host};
use super::lifecycle::{JobOutcome, run_member};
use super::rendezvous::Rendezvous;
use super::spec::{JobSpec, LaunchConfig, MAX_NODES};
use crate::bootstrap::ExternalLauncher;
use crate::machine::host_name;

pub fn run(
    spec: JobSpec,
    launch: &LaunchConfig,
    launcher: &ExternalLauncher,
    supervisor: &Supervisor,
) -> Result<JobOutcome> {
    check_config(launch, launcher)?;
    let (id, host) = (MemberId::first_at(launcher.place), host_name());
    let context = format!("on {host}");
    let rendezvous = Rendezvous {
        launcher,
        identity: MemberIdentity { id, host, job: job_number(&spec, launcher) },
        config: &launch.rendezvous,
        cluster: &launch.cluster,
        store: spec.dir(),
        supervisor,
    };
    let prepared = prepare_host(spec.dir());
    let joined = match prepared {
        Err(error) if launcher.place == 0 => return Err(error.context(context)),
        Ok(_) if launcher.place == 0 => launch
            .settings(&spec, launcher.size)
            .and_then(|settings| rendezvous.coordinate(settings)),
        _ => rendezvous.join(prepared.as_ref().err().map(|error| format!("{error:#}"))),
    };
    let (joined, (space, folder)) = (joined.context(context)?, prepared?);
    let host = HostContext::new(spec, folder, Some(space));
    run_member(MemberRole::External, host, joined, None, supervisor)
}

/// Every process checks this, because mpirun may kill the first before it has said what is wrong.
fn check_config(launch: &LaunchConfig, launcher: &ExternalLauncher) -> Result<()> {
    let ExternalLauncher { name, size, .. } = launcher;
    ensure!(
        !launch.cluster.names_hosts(),
        "{name} has chosen the hosts. Leave --hosts and --hostfile out, or run without {name}"
    );
    ensure!(
        launch.nodes.is_none_or(|nodes| nodes == *size),
        "{name} has started {size} processes, and each is one node. Leave -n out"
    );
    ensure!(
        *size <= MAX_NODES,
        "a job can have {MAX_NODES} nodes, and {name} has started {size}. Start one process on \
         each host, and use --ranks for more ranks"
    );
    Ok(())
}

/// A number that all processes of this start compute alike, and those of another most likely do not.
fn job_number(spec: &JobSpec, launcher: &ExternalLauncher) -> u64 {
    let mut hasher = Xxh3Default::new();
    (&launcher.job_id, launcher.size).hash(&mut hasher);
    if launcher.job_id.is_empty() {
        spec.description().split(' ').next().hash(&mut hasher);
        std::env::current_dir().ok().hash(&mut hasher);
    }
    hasher.digest()
}
