//! The configuration of the last `up`, which the next one uses where it is given none.
//!
//! It is in the store's folder on the host where `up` ran. `docs/standing-store.md` has the format.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use pagemesh_blockstore::{NodeState, Overview};
use pagemesh_blockstore_client::read_private;
use pagemesh_node::TransportKind;
use pagemesh_pfs::{FolderId, resize_folders};
use serde::{Deserialize, Serialize};

use super::folder;
use super::locations::{NodeLocation, NodesConfig};
use crate::bootstrap::ClusterConfig;
use crate::console::warn;
use crate::machine::host_name;

const FILE_NAME: &str = "up.json";
const FORMAT_VERSION: u32 = 1;

/// What the caller gives `up`. Whatever is left out is as it was the last time.
pub struct UpConfig {
    pub nodes: NodesConfig,
    pub transport: Option<TransportKind>,
    pub node_timeout: Option<Duration>,
    pub client_timeout: Option<Duration>,
    /// Come up even if some of what was saved cannot be found or read.
    pub accept_loss: bool,
}

#[derive(Deserialize)]
struct FormatOnly {
    format: u32,
}

#[derive(Default, Serialize, Deserialize)]
pub struct SavedConfig {
    format: u32,
    /// The nodes as `join` and `retire` have left them, in the order of their numbers.
    pub nodes: Vec<NodeLocation>,
    /// The numbers of those nodes, which name their folders.
    #[serde(default)]
    numbers: Vec<usize>,
    pub memory: Option<usize>,
    pub transport: Option<TransportKind>,
    pub node_timeout_ms: Option<u64>,
    pub client_timeout_ms: Option<u64>,
    ssh: Option<String>,
    remote_pagemesh: Option<PathBuf>,
    interface: Option<String>,
    subnet: Option<IpNet>,
    ports: Option<RangeInclusive<u16>>,
}

impl SavedConfig {
    /// Fails only if a newer release has written the file. A damaged one is passed over with a warning.
    pub fn read(dir: &Path) -> Result<Option<Self>> {
        let path = dir.join(FILE_NAME);
        if !path.exists() {
            return Ok(None);
        }
        // The file names a command that `up` runs, so nobody else may have written it.
        let bytes = read_private(&path);
        if let Ok(Ok(FormatOnly { format })) = bytes.as_deref().map(serde_json::from_slice) {
            ensure!(
                format <= FORMAT_VERSION,
                "{path:?} has format {format}, and this pagemesh reads up to {FORMAT_VERSION}. Upgrade it, or remove the file and give all flags"
            );
        }
        let saved = bytes.and_then(|bytes| Ok(serde_json::from_slice(&bytes)?));
        let pass_over = |error: &anyhow::Error| {
            warn(format_args!(
                "the flags of the last `up` are not used, since {path:?} cannot be read: {error:#}"
            ))
        };
        Ok(saved.inspect_err(pass_over).ok())
    }

    /// Replaces the settings that are `given`, except for the nodes. Returns the given cluster
    /// settings, with the saved ones where they are left out.
    pub fn override_with(&mut self, given: &UpConfig) -> ClusterConfig {
        let milliseconds = |time: Duration| time.as_millis().try_into().unwrap_or(u64::MAX);
        self.format = FORMAT_VERSION;
        self.memory = given.nodes.memory.or(self.memory);
        // `tls` and `quic` are the same for a store, and every reader of this format knows `quic`.
        self.transport = match given.transport {
            Some(TransportKind::Tls) => Some(TransportKind::Quic),
            transport => transport.or(self.transport),
        };
        self.node_timeout_ms = given.node_timeout.map(milliseconds).or(self.node_timeout_ms);
        self.client_timeout_ms = given.client_timeout.map(milliseconds).or(self.client_timeout_ms);
        let mut cluster = given.nodes.cluster.clone();
        cluster.fall_back_on(ClusterConfig {
            ssh: self.ssh.take(),
            remote_pagemesh: self.remote_pagemesh.take(),
            interface: self.interface.take(),
            subnet: self.subnet,
            ports: self.ports.take(),
            ..ClusterConfig::default()
        });
        let ClusterConfig { ssh, remote_pagemesh, interface, subnet, ports, .. } = cluster.clone();
        (self.ssh, self.remote_pagemesh) = (ssh, remote_pagemesh);
        (self.interface, self.subnet, self.ports) = (interface, subnet, ports);
        cluster
    }

    /// Gives each node a number, and returns them. Nodes keep their numbers from one `up` to the
    /// next, so that no data goes back into the folder of a node that has retired.
    pub fn number_nodes(&mut self) -> Vec<usize> {
        let is_sound = self.numbers.is_sorted_by(|one, next| one < next)
            && self.numbers.iter().all(|&number| number < usize::from(u16::MAX));
        let known = self.numbers.iter().filter(|_| is_sound).copied().map(FolderId);
        let folders = resize_folders(&Vec::from_iter(known), self.nodes.len());
        self.numbers = folders.into_iter().map(|folder| folder.0).collect();
        self.numbers.clone()
    }

    /// Writes the file. A failure costs only convenience, so it is a warning.
    pub fn write(&self, dir: &Path) {
        let path = dir.join(FILE_NAME);
        let write = || folder::replace_private(&path, &serde_json::to_vec_pretty(self)?);
        if let Err(error) = write().with_context(|| format!("cannot write {path:?}")) {
            warn(format_args!("give the next `up` all its flags again: {error:#}"));
        }
    }

    /// Keeps the saved nodes in line with those that have joined and retired.
    pub fn update_nodes(dir: &Path, overview: &Overview) {
        let Ok(Some(mut saved)) = Self::read(dir) else { return };
        // A node that was started without ssh stays on whichever machine `up` runs on.
        let own_host = host_name();
        let is_named =
            saved.nodes.iter().any(|location| location.login.as_ref() == Some(&own_host));
        let members = overview.agents.iter().zip(&overview.nodes);
        let staying = members.filter(|(_, node)| node.state != NodeState::Retiring);
        let numbers = Vec::from_iter(staying.clone().map(|(_, node)| node.id));
        let nodes = Vec::from_iter(staying.map(|((_, profile), _)| NodeLocation {
            login: Some(profile.login.clone()).filter(|login| is_named || *login != own_host),
            group: profile.group.clone(),
        }));
        if (&saved.nodes, &saved.numbers) != (&nodes, &numbers) {
            (saved.nodes, saved.numbers) = (nodes, numbers);
            saved.write(dir);
        }
    }
}
