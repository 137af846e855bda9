//! Starts, halts and ends the nodes, as their agents ask.
//!
//! The threads belong to the newest epoch that any node has begun. A node that still serves an older
//! one, because it was frozen or cut off, goes on with its messages and its disk, but has no ranks.

use std::sync::Arc;

use fastrand::Rng;
use pagemesh_checkpoint::{EpochPlan, Level, ProgramIdentity, node_of_rank};
use pagemesh_pfs::{Catalogue, Folder, NodeId};
use pagemesh_protocol::{Config, Event, Node, Rank};

use super::World;
use super::contents::Contents;
use crate::disk::SimDisk;
use crate::machine::{Machine, PAGE_BYTES};
use crate::program::{SimThread, ThreadState};
use crate::{Bug, Op, Violation};

impl World {
    pub(crate) fn start_node(
        &mut self,
        node: NodeId,
        run: u64,
        program: ProgramIdentity,
        committed: &Arc<Catalogue>,
        mut disk: SimDisk,
    ) {
        let (positions, managers) = self.shape.positions_and_managers(committed.layout.nodes);
        let config = Config {
            id: node,
            run,
            program,
            striping: self.shape.striping(),
            page_bytes: PAGE_BYTES,
            budget_pages: self.shape.budget_pages,
            injects: self.shape.injects,
            prefers_background: self.shape.prefers_background,
            tree_fan_out: self.shape.tree_fan_out,
            positions,
            managers,
        };
        disk.skips_syncs = self.shape.bug == Some(Bug::SkipSync);
        let folder = Folder::new(disk, committed.folder_of(node), committed);
        let machine = Machine::new(Node::new(config, committed.clone()), folder);
        self.machines.insert(node.0, machine);
    }

    /// `is_from_store` says that all nodes are new, so that no memory checkpoint is left.
    pub(crate) fn begin(
        &mut self,
        NodeId(node): NodeId,
        plan: EpochPlan,
        is_from_store: bool,
    ) -> Result<(), Violation> {
        if self.epoch < Some(plan.epoch) {
            self.roll_back(&plan, is_from_store)?;
        }
        self.links.retain(|&(_, to, epoch), _| to != node || epoch >= plan.epoch);
        let machine = &mut self.machines[node];
        (machine.epoch, machine.is_ready, machine.is_finished) = (Some(plan.epoch), false, false);
        self.handle(node, Event::Begin(Box::new(plan)));
        Ok(())
    }

    /// Takes the threads, and the contents that they must see, back to the plan's checkpoint.
    fn roll_back(&mut self, plan: &EpochPlan, is_from_store: bool) -> Result<(), Violation> {
        let contents = self.checkpoints.roll_back(plan, is_from_store)?;
        self.contents = contents.unwrap_or_else(|| Contents::at_start(self.shape.pages));
        (self.opened_in, self.epoch) = (0, Some(plan.epoch));
        self.locked.clear();
        self.machines.iter_mut().for_each(|machine| machine.mappings.clear());
        for thread in &mut self.threads {
            thread.stop();
            thread.node = node_of_rank(plan.layout(), self.ranks, thread.name.rank.0).0;
            (thread.collectives, thread.meetings, thread.is_killed) = (0, 0, false);
            thread.ops = thread.program.to_vec().into();
        }
        Ok(())
    }

    /// Whether the node serves the epoch that the threads belong to.
    pub(super) fn is_current(&self, node: usize) -> bool {
        let own = self.machines.get(node).and_then(|machine| machine.epoch);
        own.is_some() && own == self.epoch
    }

    pub(super) fn start_ranks(
        &mut self,
        node: usize,
        states: Option<Vec<Vec<u8>>>,
    ) -> Result<(), Violation> {
        self.machines[node].is_ready = true;
        if !self.is_current(node) {
            return Ok(());
        }
        let checkpoint = self.checkpoints.on_ranks_started();
        self.threads_on(node).for_each(|thread| thread.start(checkpoint));
        let expected = checkpoint.map(|number| vec![number.to_le_bytes().to_vec(); self.ranks]);
        if states == expected { Ok(()) } else { Err(Violation::WrongCheckpoint) }
    }

    fn threads_on(&mut self, node: usize) -> impl Iterator<Item = &mut SimThread> {
        self.threads.iter_mut().filter(move |thread| thread.node == node)
    }

    pub(crate) fn request_checkpoint(&mut self, NodeId(node): NodeId, level: Level) {
        self.handle(node, Event::RequestCheckpoint(level));
    }

    /// Kills the node's ranks and closes its links. Its disk still does the tasks that it has.
    pub(crate) fn halt(&mut self, NodeId(node): NodeId) {
        if self.is_current(node) {
            self.threads_on(node).for_each(SimThread::stop);
        }
        let machine = &mut self.machines[node];
        machine.epoch = None;
        machine.mappings.clear();
        machine.results.clear();
    }

    /// Kills the node, perhaps in the middle of a disk task. Returns its disk, if it had started.
    pub(crate) fn end_node(&mut self, node: NodeId, rng: &mut Rng) -> Option<SimDisk> {
        self.machines.get(node.0)?;
        self.halt(node);
        if self.waits_for_disk(node) {
            self.machines[node.0].folder.make_mut().disk.calls_left = Some(rng.usize(..8));
            let _ = self.run_disk_task(node.0);
        }
        let mut disk = self.machines.remove(node.0)?.folder.disk.clone();
        disk.calls_left = None;
        Some(disk)
    }

    /// Kills a rank of the node that has yet to exit, if there is one.
    pub(crate) fn kill_rank(&mut self, NodeId(node): NodeId) -> Option<Rank> {
        let is_running = |thread: &&SimThread| {
            let has_exited = thread.ops.is_empty() && thread.program.last() == Some(&Op::Exit);
            let is_alive = thread.state != ThreadState::Stopped && !thread.is_killed && !has_exited;
            thread.node == node && thread.name.id == 0 && is_alive
        };
        let rank = self.threads.iter().find(is_running)?.name.rank;
        self.threads_on(node).for_each(|thread| thread.is_killed |= thread.name.rank == rank);
        Some(rank)
    }

    pub(crate) fn has_killed_rank(&self) -> bool {
        self.threads.iter().any(|thread| thread.is_killed)
    }

    pub(crate) fn set_write_error(&mut self, NodeId(node): NodeId, errno: Option<i32>) {
        if self.machines.get(node).is_some() {
            self.machines[node].folder.make_mut().disk.write_error = errno;
        }
    }

    /// Forgets the epochs of the last job, since a new one counts them from zero.
    pub(crate) fn prepare_for_new_job(&mut self) {
        self.epoch = None;
        self.links.clear();
        self.threads.iter_mut().for_each(|thread| thread.is_killed = false);
    }
}
