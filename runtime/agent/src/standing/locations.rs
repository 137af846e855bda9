//! Chooses the host and the group of each of a standing store's new nodes.

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use crate::bootstrap::ClusterConfig;
use crate::bootstrap::hosts::{self, deal_groups};

/// The limit is low because every agent applies every change to the store's metadata.
pub const MAX_STANDING_NODES: usize = 128;
const DEFAULT_GROUP: &str = "default";

/// The nodes that `up` or `join` is to start.
pub struct NodesConfig {
    /// The store's folder.
    pub dir: PathBuf,
    pub count: Option<usize>,
    /// The bytes of memory that each node offers.
    pub memory: Option<usize>,
    /// A group's name for each node, or fewer for equal runs of them.
    pub groups: Vec<String>,
    pub cluster: ClusterConfig,
}

/// Where a node is to run.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeLocation {
    /// The host as ssh knows it. `None` for this machine.
    #[serde(rename = "host")]
    pub login: Option<String>,
    pub group: String,
}

impl NodesConfig {
    /// `usual_count` is the number of nodes if neither a count nor hosts are given.
    pub(super) fn locations(
        &self,
        usual_count: impl FnOnce() -> usize,
    ) -> Result<Vec<NodeLocation>> {
        let hosts = hosts::listed(&self.cluster)?;
        let count = self.count.unwrap_or_else(|| hosts.as_ref().map_or_else(usual_count, Vec::len));
        ensure!(
            count <= MAX_STANDING_NODES,
            "a store can have {MAX_STANDING_NODES} nodes, not {count}. Give -n"
        );
        let groups = deal_groups(&self.groups, count)?;
        let mut logins = hosts.iter().flat_map(|hosts| hosts::deal(hosts, count));
        let location = |node: usize| NodeLocation {
            login: logins.next().map(|host| host.name.clone()),
            group: groups.get(node).map_or(DEFAULT_GROUP, |name| name).to_owned(),
        };
        Ok((0..count).map(location).collect())
    }

    /// The locations for a store that has had the nodes `last`, which stand in for what is not given.
    pub(super) fn locations_after(&self, last: &[NodeLocation]) -> Result<Vec<NodeLocation>> {
        let mut locations = self.locations(|| last.len())?;
        if !self.cluster.names_hosts() {
            let mut logins = Vec::from_iter(last.iter().map(|location| &location.login));
            if locations.len() != last.len() {
                let mut seen = BTreeSet::new();
                logins.retain(|&login| seen.insert(login));
            }
            let dealt = hosts::deal(&logins, locations.len());
            for (location, &login) in locations.iter_mut().zip(dealt) {
                location.login.clone_from(login);
            }
        }
        if self.groups.is_empty() {
            // A group is a rack or a site, so it stays with its host.
            for login in BTreeSet::from_iter(last.iter().map(|location| &location.login)) {
                let known = Vec::from_iter(last.iter().filter(|location| location.login == *login));
                let here = Vec::from_iter(
                    locations.iter_mut().filter(|location| location.login == *login),
                );
                let count = here.len();
                for (index, location) in here.into_iter().enumerate() {
                    location.group.clone_from(&known[index * known.len() / count].group);
                }
            }
        }
        Ok(locations)
    }
}
