//! Carries out what a member's logic orders for its node: the real process, and the real folder.

use std::os::fd::OwnedFd;
use std::process::Command;
use std::sync::Arc;

use anyhow::{Context, Result};
use nix::sys::signal::Signal;
use pagemesh_checkpoint::{EpochPlan, NodeChange, node_of_rank};
use pagemesh_membership::{FolderState, NodeError, NodeHost, NodeOrder, Record, ResourceFailure};
use pagemesh_node::NetworkSetup;
use pagemesh_node::control::{CorePinning, NodeCommand, NodeSetup};
use pagemesh_os::environment;
use pagemesh_os::process::Supervisor;
use pagemesh_pfs::{DiskError, Disks, FolderId, NodeId};
use pagemesh_protocol::{Config, FAN_OUT};

use super::disk_thread::DiskServerThread;
use super::host_context::HostContext;
use crate::event_loop::EventLoop;
use crate::machine::{Cores, own_path};
use crate::node_process::NodeProcess;

pub struct HostedNode<'a> {
    pub process: NodeProcess,
    pub disk: DiskServerThread,
    host: Arc<HostContext>,
    supervisor: &'a Supervisor,
    network: NetworkSetup,
    cores: Cores,
    /// What rank 0 reads in place of this process's standard input.
    stdin: Option<OwnedFd>,
}

impl<'a> HostedNode<'a> {
    pub fn new(
        host: Arc<HostContext>,
        network: NetworkSetup,
        stdin: Option<OwnedFd>,
        event_loop: &EventLoop<'a>,
    ) -> Result<Self> {
        Ok(Self {
            process: NodeProcess::default(),
            disk: DiskServerThread::start(host.clone(), event_loop.waker.clone())?,
            host,
            supervisor: event_loop.supervisor,
            network,
            cores: Cores::find()?,
            stdin,
        })
    }

    fn setup(&self, id: NodeId, record: &Record, plan: &EpochPlan) -> Result<NodeSetup> {
        let config = record.config.as_ref().context("the store has not been opened")?;
        let (page_bytes, arrangement) = (plan.committed.page_bytes, &record.settings.arrangement);
        let places = record.assignments.iter().map(|assignment| assignment.agent.place);
        Ok(NodeSetup {
            config: Config {
                id,
                run: record.run,
                program: config.program.clone(),
                striping: plan.committed.striping,
                page_bytes,
                budget_pages: config.node_memory_bytes / page_bytes,
                injects: self.host.spec.injects,
                prefers_background: self.host.spec.background_checkpoints,
                tree_fan_out: arrangement.has_trees.then_some(FAN_OUT),
                positions: arrangement.topology.positions(places),
                managers: arrangement.managers.clone(),
            },
            counts_uses: self.host.spec.counts_uses,
            capacity_bytes: config.capacity_bytes,
            store: self.host.folder.path.clone().into(),
            committed: plan.committed.clone(),
            network: self.network.clone(),
            epoch: record.epoch,
            program: self.host.spec.rank_command()?,
        })
    }

    fn spawn(&mut self, node: NodeId, record: &Record, plan: &EpochPlan) -> Result<u32> {
        let folder = record.assignments[node.0].folder;
        self.host.folder.lock_node(folder)?;
        if plan.reconfiguration.as_ref().is_some_and(|new| new.change == NodeChange::Returned(node))
        {
            self.host.disks().make_blank(folder).map_err(|error| DiskError { folder, error })?;
        }
        let mut start = || {
            let HostContext { spec, folder, .. } = &*self.host;
            let mut command = Command::new(own_path()?);
            let group = spec.standing_groups.get(record.place_of(node));
            command
                .arg("node")
                .env(environment::STORE, std::path::absolute(&folder.path)?)
                .envs(group.map(|group| (environment::GROUP, group)))
                .envs(spec.environment.iter().cloned());
            if let Some(stdin) = &self.stdin {
                command.stdin(stdin.try_clone()?);
            }
            let setup = NodeCommand::Setup(Box::new(self.setup(node, record, plan)?));
            // If the agent dies, SIGCONT lets even a frozen node see its channel closed, and end.
            self.process.start(self.supervisor, command, folder.lock(), Signal::SIGCONT, &setup)
        };
        start().with_context(|| {
            format!(
                "cannot start node {node}; use fewer nodes, or raise `ulimit -u` and `ulimit -n`"
            )
        })
    }

    /// The node's part of the processors that it shares with other nodes.
    fn pinning(&self, node: NodeId, record: &Record) -> CorePinning {
        let (layout, cores) = (&record.layout, record.agent_of(node).cores);
        let ranks = record.config.as_ref().map_or(0, |config| config.program.ranks);
        let mut loads = vec![0; layout.nodes];
        (0..ranks).for_each(|rank| loads[node_of_rank(layout, ranks, rank).0] += 1);
        let neighbours = layout.live().filter(|&other| record.agent_of(other).cores == cores);
        let index = neighbours.clone().take_while(|&other| other != node).count();
        let loads: Vec<_> = neighbours.map(|other| loads[other.0]).collect();
        CorePinning {
            cores: self.cores.of_node(&loads, index),
            may_spin: !self.cores.are_oversubscribed(&loads),
        }
    }
}

impl NodeHost for HostedNode<'_> {
    fn claim_folder(&mut self, folder: FolderId) -> FolderState {
        match self.host.folder.try_lock_node(folder) {
            true if self.host.disks().is_intact(folder) => FolderState::Intact,
            true => FolderState::Blank,
            false => FolderState::Locked,
        }
    }

    fn has_folder(&mut self, folder: FolderId) -> bool {
        self.host.disks().has_folder(folder)
    }

    fn start_probe(&mut self, folder: FolderId) -> bool {
        self.disk.start_probe(folder)
    }

    fn take_probe(&mut self) -> Option<Result<(), ResourceFailure>> {
        Some(self.disk.take_probe()?.map_err(|error| ResourceFailure::from(&error)))
    }

    fn check_program(&mut self, plan: &EpochPlan) -> Result<(), String> {
        // A checkpoint has the inputs' contents, so only a restart from the beginning reads the files.
        let rereads_inputs = plan.epoch > 0 && plan.checkpoint().is_none();
        self.host.check_unchanged(rereads_inputs).map_err(|error| format!("{error:#}"))
    }

    fn start_node(
        &mut self,
        node: NodeId,
        record: &Record,
        plan: &EpochPlan,
    ) -> Result<u32, NodeError> {
        self.spawn(node, record, plan).map_err(|error| match error.downcast_ref::<DiskError>() {
            Some(error) => NodeError::Resource(error.into()),
            None => NodeError::Other(format!("{error:#}")),
        })
    }

    fn order(&mut self, order: NodeOrder) {
        let command = match order {
            NodeOrder::Begin { node, record, plan, addresses } => NodeCommand::Begin {
                plan: Box::new(plan.clone()),
                addresses: addresses.to_vec(),
                pinning: self.host.spec.pins.then(|| self.pinning(node, record)),
            },
            NodeOrder::Halt(epoch) => NodeCommand::Halt(epoch),
            NodeOrder::RequestCheckpoint(level) => NodeCommand::RequestCheckpoint(level),
            NodeOrder::Signal(signal) => NodeCommand::Signal(signal),
            NodeOrder::Stop => NodeCommand::Stop,
            NodeOrder::Kill => return self.process.kill(),
        };
        self.process.send(&command);
    }

    fn say(&mut self, message: String) {
        crate::console::say(message);
    }
}
