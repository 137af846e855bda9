//! The flags of `up` and `join`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;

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
    /// How nodes and clients talk to each other
    #[arg(long, value_enum, default_value_t = Transport::Quic)]
    pub transport: Transport,
    /// How long a node may stay silent before its copies are made anew elsewhere
    #[arg(long, value_name = "SECONDS", default_value = "5", value_parser = silence)]
    pub node_timeout: Duration,
    /// How long a client may stay silent before it loses its locks and leases
    #[arg(long, value_name = "SECONDS", default_value = "5", value_parser = silence)]
    pub client_timeout: Duration,
    /// Come up even if some of what was saved cannot be found or read
    #[arg(long)]
    pub accept_loss: bool,
    #[command(flatten)]
    pub nodes: NodeOptions,
}

/// Where a node is to run.
pub struct Post {
    /// As ssh knows it. `None` for this machine.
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
}
