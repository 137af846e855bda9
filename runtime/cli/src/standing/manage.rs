//! The flags and the output of `up`, `down`, `join` and `rejoin`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;
use pagemesh_agent::standing::{self, NodesConfig, SaveMode, StoreAdmin, UpConfig};
use pagemesh_agent::status::request_rejoin;

use crate::console::print_line;
use crate::flags::cluster::HostOptions;
use crate::flags::values::{TransportFlag, group_name, silence, size, standing_node_count};

#[derive(Args)]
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
    pub hosts: HostOptions,
}

#[derive(Args)]
pub struct UpOptions {
    /// How nodes and clients talk to each other. For a store, quic is the same as tls [default: tls]
    #[arg(long, value_enum)]
    pub transport: Option<TransportFlag>,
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

#[derive(Args)]
pub struct DownOptions {
    /// The store's folder
    #[arg(long)]
    dir: PathBuf,
    /// End the nodes at once, and lose all changes since the store last went down
    #[arg(long)]
    without_saving: bool,
    /// Save what the nodes in reach hold, even if half of the agents or more have ended
    #[arg(long, conflicts_with = "without_saving")]
    force: bool,
}

impl From<NodeOptions> for NodesConfig {
    fn from(NodeOptions { dir, nodes, memory, groups, hosts }: NodeOptions) -> Self {
        Self { dir, count: nodes, memory, groups, cluster: hosts.into() }
    }
}

impl UpOptions {
    pub fn run(self) -> Result<()> {
        let Self { transport, node_timeout, client_timeout, accept_loss, nodes } = self;
        let (nodes, transport) = (nodes.into(), transport.map(Into::into));
        standing::up(&UpConfig { nodes, transport, node_timeout, client_timeout, accept_loss })
    }
}

impl DownOptions {
    pub fn run(&self) -> Result<()> {
        let mode = match (self.without_saving, self.force) {
            (true, _) => SaveMode::Unsaved,
            (false, true) => SaveMode::Forced,
            (false, false) => SaveMode::Agreed,
        };
        standing::down(&self.dir, mode)
    }
}

pub fn join(options: NodeOptions) -> Result<()> {
    standing::join(&options.into(), print_line)
}

/// Brings back the lost nodes of the store in `dir`, of the job that runs there, or of both.
pub fn rejoin(dir: &Path) -> Result<()> {
    let Some((mut admin, overview)) = StoreAdmin::find(dir)? else { return request_rejoin(dir) };
    let has_job_lost_one = request_rejoin(dir).is_ok();
    ensure!(
        standing::rejoin(&mut admin, &overview, print_line)? || has_job_lost_one,
        "the store in {dir:?} has lost no node"
    );
    Ok(())
}
