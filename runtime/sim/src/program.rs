//! What a simulated thread does, and where it stands.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use pagemesh_checkpoint::Level;
use pagemesh_protocol::{Access, Thread};

/// For each rank, the operations of each of its threads. The first makes its collective calls.
pub type Programs = Vec<Vec<Vec<Op>>>;

/// What is opened. The store has one file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Array,
    /// An array that nobody uses or frees, so that the others do not begin the address space.
    Padding,
    NewFile,
    WritableFile,
    ReadOnlyFile,
}

/// One array is in use at a time. Pages count from its start.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Op {
    /// One instruction, which needs all these pages at once. A write also reads.
    Touch(Vec<(usize, Access)>),
    /// A read or write of any one page, chosen by [`Step::Choose`](crate::Step::Choose).
    AnyTouch,
    Prefetch(Range<usize>, Access),
    /// Announces a cyclic share of this many pages in every so many.
    Share {
        length: usize,
        period: usize,
    },
    Lock(u64),
    Unlock(u64),
    /// A barrier that carries the rank's number to all.
    Exchange,
    Open(Kind),
    Free,
    /// With a number that grows through the program, which the rank saves as its state.
    Checkpoint(Level, u32),
    /// Where a rank's other threads go on from after a rollback to that checkpoint.
    Mark(u32),
    /// Waits until the rank's other threads have come as far.
    Meet,
    Exit,
}

impl Op {
    pub fn read(page: usize) -> Self {
        Self::Touch(vec![(page, Access::Read)])
    }

    pub fn write(page: usize) -> Self {
        Self::Touch(vec![(page, Access::Write)])
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum ThreadState {
    /// Its rank has not been started, or has been killed.
    Stopped,
    Ready,
    /// Woken from a fault, and yet to run.
    Woken,
    /// `is_known` once the node has read the fault.
    Faulted {
        page: usize,
        access: Access,
        is_known: bool,
    },
    /// Has made the call of its current operation, which the node has yet to read.
    Calling,
    AwaitingAnswer,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct SimThread {
    pub name: Thread,
    pub node: usize,
    pub program: Arc<[Op]>,
    /// What is left of the program.
    pub ops: VecDeque<Op>,
    pub state: ThreadState,
    /// The node has asked to be told when this thread has run.
    pub is_watched: bool,
    /// Its rank has died, though its node has yet to halt.
    pub is_killed: bool,
    pub meetings: u32,
    pub collectives: u32,
    pub faults_in_op: u32,
}

impl SimThread {
    /// Goes on from just after a checkpoint, or from the start.
    pub fn start(&mut self, checkpoint: Option<u32>) {
        let is_place = |op: &Op| matches!(op, Op::Checkpoint(_, number) | Op::Mark(number) if Some(*number) == checkpoint);
        let (done, left) = self
            .program
            .split_at(self.program.iter().position(is_place).map_or(0, |place| place + 1));
        self.meetings = done.iter().map(|op| u32::from(*op == Op::Meet)).sum();
        (self.ops, self.state, self.faults_in_op) = (left.to_vec().into(), ThreadState::Ready, 0);
    }

    pub fn append(&mut self, ops: &[Op]) {
        self.program = [&self.program, ops].concat().into();
        self.ops.extend(ops.iter().cloned());
    }

    pub fn stop(&mut self) {
        (self.state, self.is_watched) = (ThreadState::Stopped, false);
    }

    pub fn retire(&mut self) {
        self.meetings += u32::from(self.ops.pop_front() == Some(Op::Meet));
        self.state = ThreadState::Ready;
        self.faults_in_op = 0;
    }

    pub fn meetings_reached(&self) -> u32 {
        self.meetings + u32::from(self.ops.front() == Some(&Op::Meet))
    }
}
