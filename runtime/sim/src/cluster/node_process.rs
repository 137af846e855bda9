//! A node's process, between its agent and the [`World`]: it obeys the agent's orders when it gets
//! to them, and tells the agent what the real protocol has done.

use std::collections::VecDeque;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::sync::Arc;

use fastrand::Rng;
use pagemesh_checkpoint::{CheckpointHistory, EpochPlan, Level, ProgramIdentity};
use pagemesh_membership::{NodeError, NodeNotice, NodeOrder, ProcessExit, Record, ResourceFailure};
use pagemesh_pfs::{Catalogue, FolderId, NodeId};

use crate::disks::SimDisks;
use crate::{Violation, World};

/// Simulated messages need no address.
pub(super) const NOWHERE: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 1));

pub(super) const KILLED: ProcessExit = ProcessExit::Killed(libc::SIGKILL);

/// A [`NodeOrder`] that waits until the process gets to it.
enum PendingOrder {
    Begin(Box<EpochPlan>),
    Halt(u64),
    RequestCheckpoint(Level),
    Stop,
}

enum Lifecycle {
    /// The agent has started the process, which has yet to run.
    Starting {
        run: u64,
        program: ProgramIdentity,
        committed: Arc<Catalogue>,
    },
    Listening,
    Serving {
        has_said_ready: bool,
        has_said_finished: bool,
    },
    /// The ranks and links are gone, and the disk finishes its tasks.
    Halting,
    /// The same, after which the process exits.
    Stopping,
    /// The process has reported an error, and waits to be stopped.
    Failed,
    Ended(ProcessExit),
}

pub(crate) struct SimNodeProcess {
    pub node: NodeId,
    pub folder: FolderId,
    /// The epoch that the process serves, or will serve next.
    pub epoch: u64,
    /// As by SIGSTOP.
    pub is_frozen: bool,
    pub has_lost_link: bool,
    /// For the agent.
    pub notices: Vec<NodeNotice>,
    lifecycle: Lifecycle,
    orders: VecDeque<PendingOrder>,
    has_kill_pending: bool,
    has_said_uses_disk: bool,
}

impl SimNodeProcess {
    pub fn new(node: NodeId, record: &Record, plan: &EpochPlan) -> Self {
        let program = record.config.as_ref().expect("the store is open").program.clone();
        Self {
            node,
            folder: record.assignments[node.0].folder,
            epoch: record.epoch,
            is_frozen: false,
            has_lost_link: false,
            notices: Vec::new(),
            lifecycle: Lifecycle::Starting {
                run: record.run,
                program,
                committed: plan.committed.clone(),
            },
            orders: VecDeque::new(),
            has_kill_pending: false,
            has_said_uses_disk: false,
        }
    }

    pub fn order(&mut self, order: &NodeOrder) {
        self.orders.push_back(match *order {
            NodeOrder::Begin { plan, .. } => PendingOrder::Begin(Box::new(plan.clone())),
            NodeOrder::Halt(epoch) => PendingOrder::Halt(epoch),
            NodeOrder::RequestCheckpoint(level) => PendingOrder::RequestCheckpoint(level),
            NodeOrder::Stop => PendingOrder::Stop,
            NodeOrder::Kill => return self.has_kill_pending = true,
            NodeOrder::Signal(_) => return,
        });
    }

    pub fn ending(&self) -> Option<ProcessExit> {
        if let Lifecycle::Ended(ending) = self.lifecycle { Some(ending) } else { None }
    }

    pub fn is_serving(&self) -> bool {
        matches!(self.lifecycle, Lifecycle::Serving { .. })
    }

    /// Whether the process does its work, and sends heartbeats.
    pub fn is_working(&self) -> bool {
        !self.is_frozen && !matches!(self.lifecycle, Lifecycle::Failed | Lifecycle::Ended(_))
    }

    /// Ends the process at once, and gives its folder back to the host's disks.
    pub fn end(&mut self, ending: ProcessExit, world: &mut World, disks: &SimDisks, rng: &mut Rng) {
        if self.ending().is_none() {
            self.tell_progress(world);
            self.lifecycle = Lifecycle::Ended(ending);
            if let Some(disk) = world.end_node(self.node, rng) {
                disks.with(self.folder, |folder| *folder = disk);
            }
        }
    }

    pub fn fail(&mut self, failure: ResourceFailure) {
        if self.ending().is_none() {
            self.lifecycle = Lifecycle::Failed;
            self.notices.push(NodeNotice::Failed(NodeError::Resource(failure)));
        }
    }

    /// Obeys the orders that have come. `begin` starts the node on an epoch's plan.
    pub fn run(
        &mut self,
        world: &mut World,
        disks: &SimDisks,
        rng: &mut Rng,
        mut begin: impl FnMut(&mut World, NodeId, EpochPlan) -> Result<(), Violation>,
    ) -> Result<(), Violation> {
        if self.has_kill_pending {
            self.end(KILLED, world, disks, rng);
        }
        if self.is_frozen || self.ending().is_some() {
            return Ok(());
        }
        if let Lifecycle::Starting { run, program, committed } = &self.lifecycle {
            match disks.with(self.folder, |disk| disk.clone()) {
                Some(disk) => {
                    world.start_node(self.node, *run, program.clone(), committed, disk);
                    self.listen(None);
                }
                None => self.fail(ResourceFailure::damage("its folder is gone".to_owned())),
            }
        }
        self.tell_progress(world);
        // A real node reads its orders only between events.
        while (!self.is_working() || world.is_between_events(self.node))
            && let Some(order) = self.orders.pop_front()
        {
            match order {
                PendingOrder::Stop if !self.is_working() => {
                    self.end(ProcessExit::Exited(0), world, disks, rng)
                }
                _ if !self.is_working() => {}
                PendingOrder::Stop => {
                    world.halt(self.node);
                    self.lifecycle = Lifecycle::Stopping;
                }
                PendingOrder::Begin(plan) => {
                    begin(world, self.node, *plan)?;
                    self.lifecycle =
                        Lifecycle::Serving { has_said_ready: false, has_said_finished: false };
                    self.has_lost_link = false;
                }
                PendingOrder::Halt(epoch) => {
                    world.halt(self.node);
                    (self.lifecycle, self.epoch) = (Lifecycle::Halting, epoch);
                }
                PendingOrder::RequestCheckpoint(level) => {
                    world.request_checkpoint(self.node, level)
                }
            }
        }
        match self.lifecycle {
            Lifecycle::Halting | Lifecycle::Stopping if world.waits_for_disk(self.node) => {}
            Lifecycle::Halting => self.listen(Some(world.machine(self.node).protocol.history())),
            Lifecycle::Stopping => self.end(ProcessExit::Exited(0), world, disks, rng),
            _ => {}
        }
        Ok(())
    }

    fn listen(&mut self, history: Option<CheckpointHistory>) {
        self.lifecycle = Lifecycle::Listening;
        self.notices.push(NodeNotice::Listening { epoch: self.epoch, address: NOWHERE, history });
    }

    fn tell_progress(&mut self, world: &mut World) {
        let Lifecycle::Serving { has_said_ready, has_said_finished } = &mut self.lifecycle else {
            return;
        };
        let is_news =
            |is_so: bool, has_said: &mut bool| is_so && !std::mem::replace(has_said, true);
        let machine = world.machine(self.node);
        if is_news(machine.has_used_disk, &mut self.has_said_uses_disk) {
            self.notices.push(NodeNotice::UsesDisk);
        }
        if is_news(machine.is_ready, has_said_ready) {
            self.notices.extend([NodeNotice::Ready, NodeNotice::HasSafePoints]);
        }
        for (level, counts) in machine.checkpoints.drain(..) {
            self.notices.push(NodeNotice::Checkpointed { level, counts, is_new: true });
        }
        if is_news(machine.is_finished, has_said_finished) {
            self.notices.push(NodeNotice::Finished);
        }
    }
}
