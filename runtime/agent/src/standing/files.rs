//! The files of a standing store, which are striped over the folders of its nodes in service.

use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use pagemesh_blockstore::{NodeProfile, NodeState, Overview};
use pagemesh_membership::opening::store;
use pagemesh_pfs::{FolderId, Layout};

use crate::console::Terminal;
use crate::job_folder::{FolderUser, JobFolder};
use crate::local_store;
use crate::machine::{host_name, own_path};

/// Whether all of the store's nodes are on this machine.
pub(crate) fn is_local(overview: &Overview) -> bool {
    let own_host = host_name();
    overview.agents.iter().all(|(_, profile)| profile.login == own_host)
}

/// The nodes that run jobs and hold files, each with its folder, in the order of their numbers.
pub(crate) fn nodes_in_service(overview: &Overview) -> Vec<(FolderId, &NodeProfile)> {
    // A job starts processes of its own, so it needs only the node's host to be in reach.
    let is_local = is_local(overview);
    let in_service = overview.agents.iter().zip(&overview.nodes).filter(|(_, node)| {
        node.state != NodeState::Retiring && (is_local || node.state != NodeState::Away)
    });
    let mut nodes: Vec<_> =
        in_service.map(|((_, profile), node)| (FolderId(node.id), profile)).collect();
    nodes.sort_by_key(|&(folder, _)| folder);
    nodes
}

/// The folders of the nodes in service.
pub fn folders(overview: &Overview) -> Vec<FolderId> {
    nodes_in_service(overview).into_iter().map(|(folder, _)| folder).collect()
}

/// Stripes the files, and an unfinished job's checkpoint, over the nodes in service.
/// Only a job's agents reach the disks of other hosts, so a job does it for a store that spans hosts.
pub fn restripe(dir: &Path, overview: &Overview) -> Result<()> {
    if !is_local(overview) {
        let mut job = Command::new(own_path()?);
        job.args(["run", "--only-restripe", "--dir"]).arg(dir).args(["--", "true"]);
        let status = job.stdin(Stdio::null()).status()?;
        ensure!(status.success(), "the files could not be copied between the hosts");
        return Ok(());
    }
    let (_claim, folders) = (JobFolder::claim(Some(dir), FolderUser::Command)?, folders(overview));
    ensure!(!folders.is_empty(), "none of the store's nodes is in service. See `pagemesh status`");
    local_store::tidy_if_failed(dir, || {
        let mut store = local_store::open(dir)?;
        if store.exists() {
            let layout = Layout::full(folders.len());
            store::make_writable(&mut store, dir, layout, &folders, &Terminal)?;
        }
        if !store.catalogue().files.is_empty() {
            store::warn_if_single(&store, &Terminal);
        }
        Ok(())
    })
}
