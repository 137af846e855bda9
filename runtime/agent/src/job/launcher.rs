//! The launcher: starts an agent for each node, here or through ssh, and joins them as a witness.

use std::path::Path;

use anyhow::{Result, ensure};
use pagemesh_membership::{JobSettings, MemberId};
use pagemesh_net::Secret;
use pagemesh_os::MAX_RANKS;
use pagemesh_os::process::Supervisor;
use pagemesh_pfs::{FolderId, resize_folders};

use super::agent::MemberRole;
use super::gathering::{MemberEndpoint, MemberIdentity};
use super::host_context::{HostContext, probe_machine};
use super::lifecycle::{JobOutcome, run_member};
use super::message::JobAgentTask;
use super::spec::{JobSpec, LaunchConfig, MAX_NODES};
use super::supervision::SupervisedAgents;
use crate::bootstrap::address;
use crate::bootstrap::hosts::{self, HostEntry};
use crate::console::say;
use crate::job_folder::{FolderUser, JobFolder};
use crate::local_store;
use crate::machine::host_name;
use crate::standing::{StoreAdmin, files};
use crate::status::{JobStatus, RunState};

pub fn run(
    mut spec: JobSpec,
    mut launch: LaunchConfig,
    supervisor: &Supervisor,
) -> Result<JobOutcome> {
    let standing_folders = use_standing_store(&mut spec, &mut launch)?;
    let listed = hosts::listed(&launch.cluster)?;
    let is_cluster = listed.is_some();
    let chosen = listed.map(|hosts| choose_hosts(&hosts, launch.nodes, spec.ranks)).transpose()?;
    let (logins, default_ranks) = chosen.unzip();
    if !is_cluster {
        probe_machine()?;
    }
    let folder = JobFolder::claim(spec.dir(), FolderUser::Launcher)?;
    let folders = match standing_folders {
        Some(folders) => folders,
        None if is_cluster => Vec::new(),
        None => local_folders(&folder.path, launch.nodes)?,
    };
    let binding =
        address::choose_for_starter(&launch.cluster, logins.iter().flatten().map(String::as_str))?;
    let hosts = logins.unwrap_or_else(|| vec![host_name(); folders.len()]);
    let nodes = hosts.len();

    let identity = MemberIdentity { id: MemberId::first_at(nodes), host: host_name(), job: 0 };
    let endpoint = MemberEndpoint::open(identity, binding, Secret::generate()?)?;
    let task = JobAgentTask {
        id: MemberId::default(),
        launcher_id: endpoint.own.id,
        launcher: endpoint.as_coordinator(),
        spec: spec.clone(),
        working_folder: is_cluster.then(std::env::current_dir).transpose()?.map(Into::into),
        job_folder: (!is_cluster).then(|| folder.path.clone().into()),
    };
    let settings =
        JobSettings { is_cluster, default_ranks, folders, ..launch.settings(&spec, nodes)? };
    let mut status = JobStatus::starting(spec.transport);
    let _ = status.save(&folder.path);
    let start = || {
        let mut agents = SupervisedAgents::start(hosts, task, launch.cluster, supervisor)?;
        let joined = endpoint.gather(nodes, settings, supervisor, &mut agents)?;
        anyhow::Ok((MemberRole::Launcher(Box::new(agents)), joined))
    };
    let (role, joined) = start().inspect_err(|error| {
        status.end(RunState::Failed, Some(format!("{error:#}")));
        let _ = status.save(&folder.path);
    })?;
    run_member(role, HostContext::new(spec, folder, None), joined, None, supervisor)
}

/// A standing store that is up in the folder gives the job its nodes, unless the user has named hosts.
/// Returns the folder of each node.
fn use_standing_store(
    spec: &mut JobSpec,
    launch: &mut LaunchConfig,
) -> Result<Option<Vec<FolderId>>> {
    let dir = spec.dir().filter(|dir| dir.is_dir() && !launch.cluster.names_hosts());
    let Some((_, overview)) = dir.map(StoreAdmin::find).transpose()?.flatten() else {
        return Ok(None);
    };
    let (folders, profiles): (Vec<_>, Vec<_>) =
        files::nodes_in_service(&overview).into_iter().unzip();
    ensure!(!profiles.is_empty(), "none of the store's nodes is in service. See `pagemesh status`");
    let nodes = *launch.nodes.get_or_insert(profiles.len());
    let used = || hosts::deal(&profiles, nodes);
    if !files::is_local(&overview) {
        launch.cluster.hosts =
            Some(Vec::from_iter(used().map(|profile| profile.login.as_str())).join(","));
        launch.cluster.fall_back_on_json(&overview.settings.cluster_json);
    }
    spec.standing_groups = used().map(|profile| profile.group.clone()).collect();
    Ok(Some(resize_folders(&folders, nodes)))
}

/// The folder of each node of a job on this machine.
fn local_folders(root: &Path, nodes: Option<usize>) -> Result<Vec<FolderId>> {
    let folders = match local_store::open(root) {
        Ok(store) => store.catalogue().folders(),
        // The job meets the same error, and puts it in its status and its report.
        Err(_) if nodes.is_some() => Vec::new(),
        Err(error) => return Err(error),
    };
    Ok(resize_folders(&folders, nodes.unwrap_or(folders.len())))
}

/// The host of each node, and the slots of those hosts in all.
fn choose_hosts(
    hosts: &[HostEntry],
    nodes: Option<usize>,
    ranks: Option<usize>,
) -> Result<(Vec<String>, usize)> {
    let nodes = nodes.unwrap_or(hosts.len());
    ensure!(
        nodes <= MAX_NODES,
        "a job can have {MAX_NODES} nodes, and {nodes} hosts are listed. Give -n to use the first ones"
    );
    let used = &hosts[..nodes.min(hosts.len())];
    let slots = used.iter().map(|host| host.slots).sum::<usize>().max(nodes);
    if ranks.is_none() {
        ensure!(
            slots <= MAX_RANKS,
            "a job can have {MAX_RANKS} ranks, and the hosts have {slots} slots. Give --ranks"
        );
        if used.iter().any(|host| host.slots != used[0].slots) {
            say(format_args!("the hosts' slots differ, but their {slots} ranks are spread evenly"));
        }
    }
    Ok((hosts::deal(hosts, nodes).map(|host| host.name.clone()).collect(), slots))
}
