//! The flags of `up` and `join`.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;
use serde::{Deserialize, Serialize};

use crate::arrangement::{deal_groups, group_name};
use crate::cluster::{Reach, hosts};
use crate::values::{MAX_STANDING_NODES, Transport, silence, size, standing_node_count};

const DEFAULT_GROUP: &str = "default";

#[derive(Args, Debug)]
pub struct NodeOptions {
    /// The store's folder
    #[arg(long)]
    pub dir: PathBuf,
    /// The number of nodes [default: one a host; on this machine 1, or for `up` the store's]
    #[arg(short, long, value_name = "N", value_parser = standing_node_count)]
    pub nodes: Option<usize>,
    /// The memory that each node offers, such as 4GiB [default: its part of a quarter of what is available]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    pub memory: Option<usize>,
    /// The nodes' groups, such as racks or sites: one name for each node, or fewer for equal runs of them
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', value_parser = group_name)]
    pub groups: Vec<String>,
    #[command(flatten, next_help_heading = "Cluster options")]
    pub reach: Reach,
}

#[derive(Args, Debug)]
pub struct UpOptions {
    /// How nodes and clients talk to each other [default: quic]
    #[arg(long, value_enum)]
    pub transport: Option<Transport>,
    /// How long a node may stay silent before its copies are made anew elsewhere [default: 5]
    #[arg(long, value_name = "SECONDS", value_parser = silence)]
    pub node_timeout: Option<Duration>,
    /// How long a client may stay silent before it loses its locks and leases [default: 5]
    #[arg(long, value_name = "SECONDS", value_parser = silence)]
    pub client_timeout: Option<Duration>,
    /// Come up even if some of what was saved cannot be found or read
    #[arg(long)]
    pub accept_loss: bool,
    #[command(flatten)]
    pub nodes: NodeOptions,
}

/// Where a node is to run.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Post {
    /// As ssh knows it. `None` for this machine.
    #[serde(rename = "host")]
    pub login: Option<String>,
    pub group: String,
}

impl NodeOptions {
    pub fn posts(&self, usual_count: impl FnOnce() -> usize) -> Result<Vec<Post>> {
        let hosts = hosts::from_options(&self.reach)?;
        let count = self.nodes.unwrap_or_else(|| hosts.as_ref().map_or_else(usual_count, Vec::len));
        ensure!(
            count <= MAX_STANDING_NODES,
            "a store can have {MAX_STANDING_NODES} nodes, not {count}. Give -n"
        );
        let groups = deal_groups(&self.groups, count)?;
        let mut logins = hosts.iter().flat_map(|hosts| hosts::deal(hosts, count));
        let post = |node: usize| Post {
            login: logins.next().map(|host| host.name.clone()),
            group: groups.get(node).map_or(DEFAULT_GROUP, |name| name).to_owned(),
        };
        Ok((0..count).map(post).collect())
    }

    /// The same for a store that has had the nodes `last`. They stand in for the flags that are not given.
    pub fn posts_after(&self, last: &[Post]) -> Result<Vec<Post>> {
        let mut posts = self.posts(|| last.len())?;
        if !self.reach.names_hosts() {
            let mut logins = Vec::from_iter(last.iter().map(|post| &post.login));
            if posts.len() != last.len() {
                let mut seen = BTreeSet::new();
                logins.retain(|&login| seen.insert(login));
            }
            let dealt = hosts::deal(&logins, posts.len());
            posts.iter_mut().zip(dealt).for_each(|(post, &login)| post.login.clone_from(login));
        }
        if self.groups.is_empty() {
            // A group is a rack or a site, so it stays with its host.
            for login in BTreeSet::from_iter(last.iter().map(|post| &post.login)) {
                let known = Vec::from_iter(last.iter().filter(|post| post.login == *login));
                let here = Vec::from_iter(posts.iter_mut().filter(|post| post.login == *login));
                let count = here.len();
                for (index, post) in here.into_iter().enumerate() {
                    post.group.clone_from(&known[index * known.len() / count].group);
                }
            }
        }
        Ok(posts)
    }
}
