//! Decides what each node is given, and starts it.

use std::ffi::OsString;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result};
use pagemesh_node::control::{Channel, Command, Placement, Setup};
use pagemesh_node::process::Supervisor;
use pagemesh_node::{Config, Secret, TransportKind};
use pagemesh_pfs::{Catalogue, NodeId};

use crate::arguments::{JobOptions, Transport};
use crate::job_folder::JobFolder;
use crate::machine::{Cores, Machine, available_memory};

pub struct Plan<'a> {
    pub options: &'a JobOptions,
    pub folder: &'a JobFolder,
    pub nodes: usize,
    pub ranks: usize,
    pub is_redundant: bool,
    program: &'a [OsString],
    machine: Machine,
    catalogue: Catalogue,
    next_commit: u64,
    cores: Cores,
    node_memory_bytes: usize,
    capacity_bytes: usize,
    secret: Secret,
}

impl<'a> Plan<'a> {
    pub fn new(
        options: &'a JobOptions,
        program: &'a [OsString],
        machine: Machine,
        folder: &'a JobFolder,
    ) -> Result<Self> {
        let (store, is_redundant) = crate::store::prepare_for_job(&folder.path, options.nodes)?;
        let nodes = store.catalogue().nodes;
        let node_memory_bytes = match options.memory {
            Some(bytes) => bytes,
            // A quarter is left for the ranks' private memory.
            None => available_memory()? / 4 * 3 / nodes,
        };
        let disk = nix::sys::statvfs::statvfs(&folder.path)?;
        let free_bytes =
            usize::try_from(disk.blocks_available().saturating_mul(disk.fragment_size()))?;
        Ok(Self {
            options,
            folder,
            nodes,
            ranks: options.ranks.unwrap_or(nodes),
            is_redundant,
            program,
            catalogue: store.catalogue().clone(),
            next_commit: store.draft().commit,
            cores: Cores::find()?,
            node_memory_bytes,
            capacity_bytes: node_memory_bytes
                .saturating_mul(nodes)
                .saturating_add(free_bytes)
                .min(machine.space.len()),
            secret: Secret::generate()?,
            machine,
        })
    }

    fn setup(&self, id: usize) -> Setup {
        let Catalogue { page_bytes, striping, .. } = self.catalogue;
        let config = Config {
            id: NodeId(id),
            nodes: self.nodes,
            ranks: self.ranks,
            striping,
            page_bytes,
            injects: !self.options.no_injection,
            space_pages: self.machine.space.len() / page_bytes,
            budget_pages: self.node_memory_bytes / page_bytes,
        };
        Setup {
            space_address: self.machine.space.start,
            capacity_bytes: self.capacity_bytes,
            store: self.folder.path.clone().into(),
            catalogue: self.catalogue.clone(),
            next_commit: self.next_commit,
            transport: match self.options.transport {
                Transport::Quic => TransportKind::Quic,
                Transport::Tcp => TransportKind::Tcp,
            },
            secret: self.secret.clone(),
            placement: (!self.options.no_pin).then(|| Placement {
                cores: self.cores.of_node(&config),
                may_spin: !self.cores.is_oversubscribed(&config),
            }),
            program: self.program.to_vec(),
            config,
        }
    }

    /// Returns the node's process id, and the channel to it.
    pub fn start_node(&self, id: usize, supervisor: &Supervisor) -> Result<(u32, Channel)> {
        let start = || {
            let (ours, theirs) = UnixStream::pair()?;
            let mut command = std::process::Command::new(crate::own_path()?);
            let inherited = [theirs.as_fd(), self.folder.lock()];
            command
                .arg("node")
                .args(inherited.map(|descriptor| descriptor.as_raw_fd().to_string()));
            let mut channel = Channel::new(ours)?;
            channel.send(&Command::Setup(Box::new(self.setup(id))));
            anyhow::Ok((supervisor.spawn_node(&mut command, inherited)?, channel))
        };
        start().with_context(|| {
            format!("cannot start node {id}; use fewer nodes, or raise `ulimit -u` and `ulimit -n`")
        })
    }
}
