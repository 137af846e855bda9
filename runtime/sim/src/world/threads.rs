//! The ranks' side: threads that touch pages, fault and make calls.

use pagemesh_checkpoint::Level;
use pagemesh_node::executor::Bank;
use pagemesh_protocol::{
    Access, ArrayName, CollectiveCall, CollectiveOp, Event, OpenMode, StridePattern,
};

use super::contents::FILE;
use super::{Step, World};
use crate::machine::{PAGE_BYTES, PageVersion};
use crate::program::ThreadState;
use crate::{Kind, Op, Tally, Violation};

impl World {
    pub(super) fn thread_steps(&self, index: usize, steps: &mut Vec<Step>) {
        let thread = &self.threads[index];
        match (thread.state, thread.ops.front()) {
            _ if thread.is_killed => {}
            (ThreadState::Faulted { is_known: false, .. } | ThreadState::Calling, _) => {
                if self.machines[thread.node].actions.is_empty() {
                    steps.push(Step::ReadRequest(index));
                }
            }
            (ThreadState::Faulted { .. } | ThreadState::AwaitingAnswer, _) => {}
            (ThreadState::Stopped, _) | (_, None) => {}
            (_, Some(Op::AnyTouch)) => {
                for page in 0..self.shape.pages {
                    let choose = |access| Step::Choose { thread: index, page, access };
                    steps.extend([Access::Read, Access::Write].map(choose));
                }
            }
            (_, Some(Op::Meet)) => {
                let mut siblings =
                    self.threads.iter().filter(|other| other.name.rank == thread.name.rank);
                if siblings.all(|sibling| sibling.meetings_reached() > thread.meetings) {
                    steps.push(Step::Run(index));
                }
            }
            (_, Some(_)) => steps.push(Step::Run(index)),
        }
    }

    /// Whether the step would complete a load or a store.
    pub fn would_touch(&self, step: Step) -> bool {
        let Step::Run(index) = step else { return false };
        matches!(self.threads[index].ops[0], Op::Touch(_)) && self.first_fault(index).is_none()
    }

    fn first_fault(&self, index: usize) -> Option<(usize, Access)> {
        let thread = &self.threads[index];
        let Op::Touch(pages) = &thread.ops[0] else { return None };
        let machine = &self.machines[thread.node];
        pages
            .iter()
            .map(|&(page, access)| (self.contents.first_page + page, access))
            .find(|&(page, access)| !machine.allows(thread.name.rank, page, access))
    }

    pub(super) fn run(&mut self, index: usize, tally: &mut Tally) -> Result<(), Violation> {
        let fault = self.first_fault(index);
        let thread = &mut self.threads[index];
        if let Some((page, access)) = fault {
            thread.state = ThreadState::Faulted { page, access, is_known: false };
            thread.faults_in_op += 1;
            tally.faults += 1;
            return Ok(());
        }
        match &thread.ops[0] {
            Op::Touch(pages) => {
                let machine = &mut self.machines[thread.node];
                let (first_page, contents) = (self.contents.first_page, self.contents.versions());
                for &(page, access) in pages {
                    let seen = machine.version(Bank::Frames, first_page + page)?;
                    let latest = contents.get(&page).copied().unwrap_or(0);
                    if seen != latest {
                        let thread = thread.name;
                        return Err(Violation::StaleRead { thread, page, seen, latest });
                    }
                    if access == Access::Write {
                        // A write that was rolled back must not pass for the one that replaces it.
                        let version = (latest + 1) % (1 << 24)
                            + (PageVersion::from(self.checkpoints.epochs) << 24);
                        machine.banks[Bank::Frames as usize].insert(first_page + page, version);
                        contents.insert(page, version);
                    }
                }
            }
            Op::Meet | Op::Mark(_) => {}
            op => {
                if let Op::Unlock(lock) = op {
                    self.locked.remove(lock);
                }
                if matches!(op, Op::Exchange | Op::Open(_) | Op::Free | Op::Checkpoint(..)) {
                    thread.collectives += 1;
                }
                if *op == Op::Exchange {
                    self.machines[thread.node].carry_out_revocation_list(thread.name.rank);
                }
                thread.state = ThreadState::Calling;
                return Ok(());
            }
        }
        thread.retire();
        tally.retired += 1;
        Ok(())
    }

    pub(super) fn read_request(&mut self, index: usize, tally: &mut Tally) {
        let rank = self.threads[index].name.rank;
        let is_alone = self.threads.iter().filter(|thread| thread.name.rank == rank).count() == 1;
        let sim_thread = &mut self.threads[index];
        let (thread, node) = (sim_thread.name, sim_thread.node);
        if let ThreadState::Faulted { page, access, is_known } = &mut sim_thread.state {
            *is_known = true;
            let event = Event::Fault { thread, page: *page, access: *access, is_prompt: true };
            return self.handle(node, event);
        }
        let op = sim_thread.ops[0].clone();
        let collective = |effect, payload| Event::Collective {
            thread,
            call: CollectiveCall { label: format!("{op:?}"), op: effect },
            payload,
        };
        let name = |kind| match kind {
            Kind::Array | Kind::Padding => ArrayName::Array(format!("{kind:?}")),
            _ => ArrayName::File(FILE.to_owned()),
        };
        let first_page = self.contents.first_page;
        let event = match op.clone() {
            Op::Prefetch(pages, access) => {
                let pages = first_page + pages.start..first_page + pages.end;
                Event::Prefetch { rank: thread.rank, pages, access }
            }
            Op::Share { length, period } => {
                let [offset, length, period] =
                    [thread.rank.0 * length, length, period].map(|pages| pages * PAGE_BYTES);
                let share = StridePattern::new(offset, length, period);
                Event::Share { rank: thread.rank, page: first_page, share }
            }
            Op::Lock(lock) => Event::Lock { thread, lock, is_alone },
            Op::Unlock(lock) => Event::Unlock { thread, lock },
            Op::Exchange => {
                collective(CollectiveOp::Exchange, thread.rank.0.to_le_bytes().to_vec())
            }
            Op::Open(kind) => {
                let mode = match kind {
                    Kind::Array | Kind::Padding | Kind::NewFile => {
                        OpenMode::New { bytes: self.shape.pages * PAGE_BYTES }
                    }
                    _ => OpenMode::Existing {
                        is_writable: kind == Kind::WritableFile,
                        unit_bytes: PAGE_BYTES,
                    },
                };
                collective(CollectiveOp::Open { name: name(kind), mode }, Vec::new())
            }
            Op::Free => {
                collective(CollectiveOp::Free { name: name(self.contents.kind) }, Vec::new())
            }
            Op::Checkpoint(level, number) => {
                collective(CollectiveOp::Checkpoint(Some(level)), number.to_le_bytes().to_vec())
            }
            Op::Exit => Event::RankExited(thread.rank),
            Op::Touch(_) | Op::AnyTouch | Op::Meet | Op::Mark(_) => {
                unreachable!("{op:?} is not a call")
            }
        };
        if matches!(event, Event::Lock { .. } | Event::Collective { .. }) {
            sim_thread.state = ThreadState::AwaitingAnswer;
        } else {
            sim_thread.retire();
            tally.retired += 1;
        }
        if let Op::Checkpoint(_, number) = op {
            self.remember_checkpoint(number);
        }
        self.handle(node, event);
    }

    fn remember_checkpoint(&mut self, number: u32) {
        let mut callers = self.threads.iter().filter(|thread| thread.name.id == 0);
        if callers.all(|thread| {
            thread.state == ThreadState::AwaitingAnswer
                && matches!(thread.ops[0], Op::Checkpoint(_, theirs) if theirs == number)
        }) {
            self.checkpoints.on_asked(number, self.contents.clone());
        }
    }

    /// The number of the last checkpoint in the program.
    pub(crate) fn iterations(&self) -> u32 {
        let number =
            |op: &Op| if let Op::Checkpoint(_, number) = *op { Some(number) } else { None };
        self.threads[0].program.iter().rev().find_map(number).unwrap_or(0)
    }

    /// Adds a step of a stencil and a checkpoint to a program of one thread a rank, if it has no
    /// operation left.
    pub(crate) fn add_iteration(&mut self, level: Level) {
        if !self.has_ops_left() {
            let (checkpoint, ranks) = (Op::Checkpoint(level, self.iterations() + 1), self.ranks);
            for (rank, thread) in self.threads.iter_mut().enumerate() {
                let read = Op::read((rank + 1) % ranks);
                thread.append(&[Op::write(rank), Op::Exchange, read, checkpoint.clone()]);
            }
        }
    }

    pub(crate) fn add_exit(&mut self) {
        self.threads.iter_mut().for_each(|thread| thread.append(&[Op::Exit]));
    }
}
