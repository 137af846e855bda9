//! The nodes of a simulated job, with their ranks, links and disks, and the steps by which they move.

mod checkpoints;
mod contents;
mod driver;
mod epochs;
mod platform;
mod store_checks;
mod threads;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use fastrand::Rng;
use pagemesh_checkpoint::{EpochPlan, ProgramIdentity};
use pagemesh_node::executor::Bank;
use pagemesh_pfs::{Catalogue, DiskTask, NodeId, Payload};
use pagemesh_protocol::{Access, Envelope, Event, Rank, Thread};

use self::checkpoints::Checkpoints;
use self::contents::{Contents, FILE};
use crate::disks::SimDisks;
use crate::machine::{Machine, Machines, PAGE_BYTES};
use crate::program::{Programs, SimThread, ThreadState};
use crate::{Bug, Op, Shape, Tally, Violation};

/// The size of the job's address space.
pub(crate) const SPACE_BYTES: usize = PAGE_BYTES << 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Step {
    /// A thread tries its next operation.
    Run(usize),
    Choose {
        thread: usize,
        page: usize,
        access: Access,
    },
    /// The node reads a thread's fault or call.
    ReadRequest(usize),
    /// The node sees that a watched thread has run.
    ThreadRan(usize),
    /// The node gives up on a watched thread. Possible only when nothing else is.
    TimeOut(usize),
    /// The node's turn on an array times out. Likewise possible only when nothing else is.
    EndTurn(usize),
    Deliver {
        from: usize,
        to: usize,
    },
    /// The node carries out one action.
    Act(usize),
    Idle(usize),
    /// The node's disk does one task.
    RunDiskTask(usize),
    /// The node sees that a task is done.
    DiskDone(usize),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Packet {
    envelope: Envelope,
    payload: Payload,
    /// The sender's pages must stay as the payload has them.
    is_in_place: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct World {
    pub(crate) shape: Shape,
    pub(crate) ranks: usize,
    machines: Machines,
    threads: Vec<SimThread>,
    /// The newest epoch that any node has begun.
    epoch: Option<u64>,
    /// By sender, receiver and epoch. Each link keeps its order; nothing orders one against another.
    links: BTreeMap<(usize, usize, u64), VecDeque<Packet>>,
    contents: Contents,
    /// The collective call of this epoch in which the array was opened, or zero.
    opened_in: u32,
    locked: BTreeSet<u64>,
    checkpoints: Checkpoints,
    /// Some node has said that the job has finished.
    pub(crate) has_announced_finish: bool,
}

impl World {
    /// A job whose nodes have been started on a new store, with no agents. No process can fail.
    pub fn new(shape: Shape, programs: Programs) -> Self {
        let (mut world, disks) = Self::before_launch(shape, programs);
        let store = disks.open_store().expect("its disks work");
        let plan = EpochPlan::from_store(0, store.catalogue().clone(), store.draft().commit);
        let program =
            ProgramIdentity { ranks: world.ranks, space_bytes: SPACE_BYTES, ..Default::default() };
        for node in plan.layout().live() {
            let disk = disks.disk(plan.committed.folder_of(node));
            world.start_node(node, 1, program.clone(), &plan.committed, disk);
            world.begin(node, plan.clone(), true).expect("there is no checkpoint to be wrong");
        }
        world
    }

    /// A job with no node yet, and the store that has its file.
    pub(crate) fn before_launch(shape: Shape, programs: Programs) -> (Self, SimDisks) {
        let ranks = programs.len();
        let mut threads = Vec::new();
        for (rank, program) in programs.into_iter().enumerate() {
            threads.extend(program.into_iter().zip(0..).map(|(ops, id)| SimThread {
                name: Thread { rank: Rank(rank), id },
                node: 0,
                ops: ops.clone().into(),
                program: ops.into(),
                state: ThreadState::Stopped,
                is_watched: false,
                is_killed: false,
                meetings: 0,
                collectives: 0,
                faults_in_op: 0,
            }));
        }
        let disks = SimDisks::default();
        let mut store = disks.store(shape.nodes, shape.stripe_pages).expect("blank disks open");
        let old_file = Contents::at_start(shape.pages).file_bytes(shape.pages);
        store.import(FILE, &old_file[..], drop).expect("its disks work");
        let world = Self {
            shape,
            ranks,
            machines: Machines::default(),
            threads,
            epoch: None,
            links: BTreeMap::new(),
            contents: Contents::at_start(shape.pages),
            opened_in: 0,
            locked: BTreeSet::new(),
            checkpoints: Checkpoints::default(),
            has_announced_finish: false,
        };
        (world, disks)
    }

    /// Appends every step that could happen next. `is_possible` rules out those that frozen hosts,
    /// partitions and hung disks prevent.
    pub(crate) fn steps(&self, steps: &mut Vec<Step>, is_possible: impl Fn(Step) -> bool) {
        for (node, machine) in self.machines.iter() {
            let is_free = machine.actions.is_empty();
            if !is_free {
                steps.push(Step::Act(node));
            } else if machine.epoch.is_some() && machine.protocol.has_background_work() {
                steps.push(Step::Idle(node));
            }
            steps.extend((!machine.tasks.is_empty()).then_some(Step::RunDiskTask(node)));
            steps.extend((is_free && !machine.results.is_empty()).then_some(Step::DiskDone(node)));
        }
        for &(from, to, epoch) in self.links.keys() {
            let takes =
                |machine: &Machine| machine.epoch == Some(epoch) && machine.actions.is_empty();
            if self.machines.get(to).is_some_and(takes) {
                steps.push(Step::Deliver { from, to });
            }
        }
        for (index, thread) in self.threads.iter().enumerate() {
            self.thread_steps(index, steps);
            let has_run = match thread.state {
                _ if thread.is_killed => true,
                ThreadState::Woken => self.shape.bug == Some(Bug::IgnoreHolds),
                ThreadState::Faulted { .. } | ThreadState::Stopped => false,
                ThreadState::Ready | ThreadState::Calling | ThreadState::AwaitingAnswer => true,
            };
            if thread.is_watched && has_run && self.is_between_events(NodeId(thread.node)) {
                steps.push(Step::ThreadRan(index));
            }
        }
        steps.retain(|&step| is_possible(step));
        if steps.is_empty() {
            let watched = (0..self.threads.len()).filter(|&index| self.threads[index].is_watched);
            let timing =
                self.machines.iter().filter(|(_, it)| it.is_timing_turn && it.epoch.is_some());
            let time_outs =
                watched.map(Step::TimeOut).chain(timing.map(|(node, _)| Step::EndTurn(node)));
            steps.extend(time_outs.filter(|&step| is_possible(step)));
        }
    }

    /// The node on whose host the step takes place.
    pub(crate) fn node_of(&self, step: Step) -> usize {
        match step {
            Step::Run(thread)
            | Step::Choose { thread, .. }
            | Step::ReadRequest(thread)
            | Step::ThreadRan(thread)
            | Step::TimeOut(thread) => self.threads[thread].node,
            Step::Deliver { to: node, .. }
            | Step::Act(node)
            | Step::Idle(node)
            | Step::EndTurn(node)
            | Step::RunDiskTask(node)
            | Step::DiskDone(node) => node,
        }
    }

    pub fn step(&mut self, step: Step, tally: &mut Tally) -> Result<(), Violation> {
        match step {
            Step::Run(thread) => self.run(thread, tally)?,
            Step::Choose { thread, page, access } => {
                self.threads[thread].ops[0] = Op::Touch(vec![(page, access)]);
                self.run(thread, tally)?;
            }
            Step::ReadRequest(thread) => self.read_request(thread, tally),
            Step::ThreadRan(index) | Step::TimeOut(index) => {
                tally.time_outs += u64::from(matches!(step, Step::TimeOut(_)));
                let thread = &mut self.threads[index];
                thread.is_watched = false;
                let (node, name) = (thread.node, thread.name);
                self.handle(node, Event::ThreadRan(name));
            }
            Step::Deliver { from, to } => self.deliver(from, to)?,
            Step::Act(node) => self.act(node, tally)?,
            Step::Idle(node) => self.handle(node, Event::Idle),
            Step::EndTurn(node) => {
                self.machines[node].is_timing_turn = false;
                self.handle(node, Event::TurnTimedOut);
            }
            Step::RunDiskTask(node) => self.run_disk_task(node)?,
            Step::DiskDone(node) => self.take_disk_result(node),
        }
        Ok(())
    }

    /// Takes the first wanted step that is possible, again and again, until there is none.
    pub fn settle(
        &mut self,
        tally: &mut Tally,
        is_wanted: impl Fn(&Self, Step) -> bool,
    ) -> Result<(), Violation> {
        let mut steps = Vec::new();
        loop {
            steps.clear();
            self.steps(&mut steps, |_| true);
            match steps.iter().find(|&&step| is_wanted(self, step)) {
                Some(&step) => self.step(step, tally)?,
                None => return Ok(()),
            }
        }
    }

    pub fn is_finished(&self) -> bool {
        self.machines.iter().all(|(_, machine)| machine.is_finished)
    }

    pub(crate) fn is_checkpointing(&self) -> bool {
        self.checkpoints.is_being_taken
    }

    /// Whether a commit has been decided, and some disk has yet to record that.
    pub(crate) fn is_committing(&self) -> bool {
        let mut tasks = self.machines.iter().flat_map(|(_, machine)| &machine.tasks);
        tasks.any(|(task, ..)| matches!(task, DiskTask::Commit(_)))
    }

    /// The catalogue of a new store for this job.
    pub(crate) fn blank_catalogue(&self, rng: &mut Rng) -> Catalogue {
        let identity = rng.u128(..).to_le_bytes();
        Catalogue::empty(identity, self.shape.nodes, PAGE_BYTES, self.shape.striping())
    }

    pub(crate) fn machine(&mut self, node: NodeId) -> &mut Machine {
        &mut self.machines[node.0]
    }

    pub(crate) fn is_between_events(&self, node: NodeId) -> bool {
        self.machines[node.0].actions.is_empty()
    }

    pub(crate) fn waits_for_disk(&self, node: NodeId) -> bool {
        self.machines.get(node.0).is_some_and(|machine| !machine.tasks.is_empty())
    }

    pub fn has_ops_left(&self) -> bool {
        self.threads.iter().any(|thread| !thread.ops.is_empty())
    }

    pub fn thread_count(&self) -> usize {
        self.threads.len()
    }

    /// The most faults that any one unfinished operation has taken.
    pub fn most_faults_in_op(&self) -> u32 {
        self.threads.iter().map(|thread| thread.faults_in_op).max().unwrap_or(0)
    }

    pub fn nodes_holding(&self, page: usize) -> usize {
        self.machines.iter().filter(|(_, machine)| machine.has(Bank::Frames, page)).count()
    }

    pub fn pages_waiting_for_disks(&self) -> usize {
        let tasks = self.machines.iter().flat_map(|(_, machine)| &machine.tasks);
        tasks.map(|(_, payload, _)| payload.mask.len()).sum()
    }

    pub fn nodes_sending_in_place(&self) -> usize {
        self.links.values().filter(|link| link.iter().any(|packet| packet.is_in_place)).count()
    }

    pub fn has_watched_thread(&self) -> bool {
        self.threads.iter().any(|thread| thread.is_watched)
    }
}
