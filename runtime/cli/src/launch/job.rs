//! What stays the same through all of a job's epochs, and how a node is started with it.

use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, ensure};
use pagemesh_checkpoint::{Plan, node_of_rank};
use pagemesh_node::control::{Channel, Command, Placement, Setup};
use pagemesh_node::process::Supervisor;
use pagemesh_node::{Config, Secret, TransportKind};
use pagemesh_pfs::{Layout, NodeId};

use super::Program;
use super::resume::{Start, fingerprint};
use crate::arguments::{JobOptions, Transport};
use crate::job_folder::JobFolder;
use crate::machine::{Cores, available_memory};

pub struct Job<'a> {
    pub options: &'a JobOptions,
    pub folder: &'a JobFolder,
    pub identity: pagemesh_checkpoint::Program,
    pub run: u64,
    pub store: [u8; 16],
    program: &'a Program,
    cores: Cores,
    node_memory_bytes: usize,
    capacity_bytes: usize,
    secret: Secret,
}

impl<'a> Job<'a> {
    pub fn new(
        options: &'a JobOptions,
        program: &'a Program,
        folder: &'a JobFolder,
        start: &Start,
    ) -> Result<Self> {
        let nodes = start.plan.layout().nodes;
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
            identity: start.identity.clone(),
            // Zero stands for no run.
            run: u64::from_le_bytes(pagemesh_node::random_bytes()?) | 1,
            store: start.plan.committed.store,
            program,
            cores: Cores::find()?,
            node_memory_bytes,
            capacity_bytes: node_memory_bytes
                .saturating_mul(nodes)
                .saturating_add(free_bytes)
                .min(start.identity.space_bytes),
            secret: Secret::generate()?,
        })
    }

    /// Ranks and nodes are restarted by path, where a build may have put something else.
    pub fn check_unchanged(&self) -> Result<()> {
        ensure!(
            fingerprint(self.program) == self.identity.fingerprint
                && std::fs::exists(crate::own_path()?)?,
            "the job cannot recover: its program, or pagemesh itself, has been replaced since it started. \
             Put the old one back and run it with --resume, or add --allow-changed-program as well"
        );
        Ok(())
    }

    fn setup(&self, id: NodeId, plan: &Plan) -> Setup {
        let page_bytes = plan.committed.page_bytes;
        Setup {
            config: Config {
                id,
                run: self.run,
                program: self.identity.clone(),
                striping: plan.committed.striping,
                page_bytes,
                budget_pages: self.node_memory_bytes / page_bytes,
                injects: !self.options.no_injection,
            },
            capacity_bytes: self.capacity_bytes,
            store: self.folder.path.clone().into(),
            committed: plan.committed.clone(),
            transport: match self.options.transport {
                Transport::Quic => TransportKind::Quic,
                Transport::Tcp => TransportKind::Tcp,
            },
            secret: self.secret.clone(),
            program: self.program.words.clone(),
        }
    }

    /// One for each live node.
    pub fn placements(&self, layout: &Layout) -> Vec<Option<Placement>> {
        let (ranks, mut loads) = (self.identity.ranks, vec![0; layout.live_count()]);
        (0..ranks).for_each(|rank| {
            loads[layout.index_among_live(node_of_rank(layout, ranks, rank))] += 1
        });
        let placement = |index| Placement {
            cores: self.cores.of_node(&loads, index),
            may_spin: !self.cores.are_oversubscribed(&loads),
        };
        (0..loads.len()).map(|index| (!self.options.no_pin).then(|| placement(index))).collect()
    }

    /// Returns the node's process id, and the channel to it.
    pub fn start_node(
        &self,
        id: NodeId,
        plan: &Plan,
        supervisor: &Supervisor,
    ) -> Result<(u32, Channel)> {
        let start = || {
            let (ours, theirs) = UnixStream::pair()?;
            let mut command = std::process::Command::new(crate::own_path()?);
            let inherited = [theirs.as_fd(), self.folder.lock()];
            command
                .arg("node")
                .args(inherited.map(|descriptor| descriptor.as_raw_fd().to_string()));
            let mut channel = Channel::new(ours)?;
            channel.send(&Command::Setup(Box::new(self.setup(id, plan))));
            anyhow::Ok((supervisor.spawn_node(&mut command, inherited)?, channel))
        };
        start().with_context(|| {
            format!("cannot start node {id}; use fewer nodes, or raise `ulimit -u` and `ulimit -n`")
        })
    }
}
