//! The launcher: starts an agent for each node, here or through ssh, and joins them as a witness.

use anyhow::{Result, ensure};
use pagemesh_link::MAX_RANKS;
use pagemesh_membership::{MemberId, Settings};
use pagemesh_node::Secret;
use pagemesh_node::process::Supervisor;

use super::crew::Agents;
use super::invitation::Invitation;
use crate::agent::gathering::{Name, Post, gather};
use crate::agent::{Agent, Footing, Role};
use crate::arguments::{JobOptions, MAX_NODES};
use crate::cluster::address::{self, Toward};
use crate::cluster::hosts::{self, Host};
use crate::job::Job;
use crate::job_folder::{Holder, JobFolder};
use crate::status::{State, Status};
use crate::{report, say, store};

pub fn run(job: Job, supervisor: &Supervisor) -> Result<u8> {
    let options = &job.options;
    options.report.as_deref().map_or(Ok(()), report::check_path)?;
    let listed = hosts::from_options(&options.cluster)?;
    let is_cluster = listed.is_some();
    let remote = listed.map(|hosts| choose_hosts(&hosts, options)).transpose()?;
    if !is_cluster {
        super::examine_machine()?;
    }
    let folder = JobFolder::claim(options.dir.as_deref(), Holder::Launcher)?;
    let (hosts, default_ranks, toward) = match remote {
        Some((names, slots)) => {
            let toward = address::toward_hosts(names.iter().map(String::as_str));
            (names, Some(slots), toward)
        }
        None => {
            let of_store = || anyhow::Ok(store::open(&folder.path, None)?.catalogue().layout.nodes);
            (
                vec![address::host_name(); options.nodes.map_or_else(of_store, Ok)?],
                None,
                Toward::ThisMachine,
            )
        }
    };

    let name = Name { id: MemberId::first_at(hosts.len()), host: address::host_name(), job: 0 };
    let post = Post::open(
        name,
        address::choose_for_launcher(&options.cluster, toward)?,
        Secret::generate()?,
    )?;
    let invitation = Invitation {
        id: MemberId::default(),
        host: String::new(),
        launcher: post.own.id,
        card: post.card(),
        arguments: job.arguments.clone(),
        environment: job.environment.clone(),
        working_folder: is_cluster.then(std::env::current_dir).transpose()?.map(Into::into),
        job_folder: (!is_cluster).then(|| folder.path.clone().into()),
    };
    let (nodes, settings) = (hosts.len(), Settings { is_cluster, default_ranks, ..job.settings() });
    let mut status = Status::starting(options.transport);
    let _ = status.save(&folder.path);
    let mut agents = Agents::new(invitation, &options.cluster, supervisor)?;
    let gathered = agents
        .start_all(hosts)
        .and_then(|()| gather(post, nodes, settings, supervisor, &mut agents));
    let gathered = gathered.inspect_err(|error| {
        status.end(State::Failed, Some(format!("{error:#}")));
        let _ = status.save(&folder.path);
    })?;
    let footing = Footing { folder, machine: None };
    Agent::new(job, Role::Launcher(&mut agents), footing, gathered, supervisor)?.run()
}

/// The host of each node, and the slots of those hosts in all.
fn choose_hosts(hosts: &[Host], options: &JobOptions) -> Result<(Vec<String>, usize)> {
    let nodes = options.nodes.unwrap_or(hosts.len());
    ensure!(
        nodes as u64 <= MAX_NODES,
        "a job can have {MAX_NODES} nodes, and {nodes} hosts are listed. Give -n to use the first ones"
    );
    let used = &hosts[..nodes.min(hosts.len())];
    let ranks = used.iter().map(|host| host.slots).sum::<usize>().max(nodes);
    if options.ranks.is_none() {
        ensure!(
            ranks <= MAX_RANKS,
            "a job can have {MAX_RANKS} ranks, and the hosts have {ranks} slots. Give --ranks"
        );
        if used.iter().any(|host| host.slots != used[0].slots) {
            say(format_args!("the hosts' slots differ, but their {ranks} ranks are spread evenly"));
        }
    }
    // Neighbouring nodes share a host, as neighbouring ranks share a node.
    Ok(((0..nodes).map(|node| used[node * used.len() / nodes].name.clone()).collect(), ranks))
}
