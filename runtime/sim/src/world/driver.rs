//! The node's side: gives events to the protocol and carries out its actions.

use pagemesh_node::executor::Bank;
use pagemesh_pfs::{DiskOutput, DiskTask, Error, NodeId, Striping};
use pagemesh_protocol::{Access, Action, CollectiveResult, Event, Rank, SnapshotKind, Thread};

use super::platform::SimPlatform;
use super::{Packet, World};
use crate::machine::Machine;
use crate::program::{SimThread, ThreadState};
use crate::{Bug, Case, Op, Tally, Violation};

impl World {
    pub(super) fn handle(&mut self, node: usize, event: Event) {
        let machine = &mut self.machines[node];
        let mut actions = Vec::new();
        machine.protocol.make_mut().handle(event, &mut actions);
        if let Some(bug) = self.shape.bug {
            bug.plant(&mut actions);
        }
        machine.is_event_new = !actions.is_empty();
        machine.actions.extend(actions);
        machine.forget_finished_event();
    }

    pub(super) fn deliver(&mut self, from: usize, to: usize) -> Result<(), Violation> {
        let epoch = self.machines[to].epoch.expect("only nodes that serve receive");
        let link = self.links.get_mut(&(from, to, epoch)).expect("only busy links deliver");
        let Packet { envelope, payload, is_in_place } =
            link.pop_front().expect("an idle link has no entry");
        if link.is_empty() {
            self.links.remove(&(from, to, epoch));
        }
        if let Some(pages) = envelope.message.payload().filter(|_| is_in_place)
            && let Some(sender) =
                self.machines.get(from).filter(|sender| sender.epoch == Some(epoch))
        {
            let striping = self.shape.striping();
            if sender.payload(pages, striping)? != payload
                || striping.numbers(pages).any(|page| sender.is_writable(page))
            {
                let reason = "a page that was sent in place was changed on its way";
                return Err(Violation::ImpossibleAction(reason));
            }
        }
        self.machines[to].event_payload = payload;
        self.handle(to, Event::Message { from: NodeId(from), envelope });
        Ok(())
    }

    pub(super) fn run_disk_task(&mut self, node: usize) -> Result<(), Violation> {
        let machine = &mut self.machines[node];
        let (task, payload, destination) = machine.tasks.pop_front().expect("only busy disks work");
        let folder = machine.folder.make_mut();
        let result = match (&task, self.shape.bug) {
            (DiskTask::Prepare(next), Some(Bug::CommitEarly)) => folder
                .prepare(next)
                .and_then(|()| folder.commit(next.commit))
                .map(|()| DiskOutput::default()),
            (DiskTask::Commit(_), Some(Bug::CommitEarly)) => Ok(DiskOutput::default()),
            _ => task.run(folder, payload.borrowed()),
        };
        let mut found = result.map_err(|error| match folder.disk.write_error {
            _ if folder.disk.calls_left == Some(0) => Violation::PowerCut,
            Some(errno) => Violation::WriteRefused { node, errno },
            None if matches!(error, Error::IndexLost(_)) => Violation::IndexLost,
            None => Violation::Unreadable(error.to_string()),
        })?;
        if let Some(pages) = destination {
            let part = pages.with(found.payload.mask);
            machine.store(Bank::Frames, part, found.payload.borrowed(), self.shape.striping())?;
            found.payload.bytes.clear();
        }
        machine.results.extend(machine.epoch.is_some().then_some(found));
        Ok(())
    }

    pub(super) fn take_disk_result(&mut self, node: usize) {
        let machine = &mut self.machines[node];
        let found = machine.results.pop_front().expect("only results are collected");
        let pages = found.pages();
        machine.event_payload = found.payload;
        self.handle(node, Event::DiskDone(pages));
    }

    pub(super) fn act(&mut self, node: usize, tally: &mut Tally) -> Result<(), Violation> {
        let (striping, is_current) = (self.shape.striping(), self.is_current(node));
        if !is_current {
            tally.count(Case::StaleNodeRan, true);
        }
        let machine = &mut self.machines[node];
        let action = machine.actions.pop_front().expect("only busy nodes act");
        check_preconditions(machine, &action, striping)?;
        if !is_current && self.checkpoints.contradicts_rollback(&action, &machine.protocol) {
            return Err(Violation::StaleEpoch);
        }
        let (mut executor, payload) =
            (std::mem::take(&mut machine.executor), std::mem::take(&mut machine.event_payload));
        let max_spare_pages =
            std::mem::take(&mut machine.is_event_new).then(|| machine.protocol.max_spare_pages());
        let mut platform = SimPlatform { world: self, node, striping, tally };
        let result = max_spare_pages
            .map_or(Ok(()), |max| executor.begin_event(&mut platform, max))
            .and_then(|()| executor.carry_out(&mut platform, action, payload.borrowed()));
        let machine = &mut self.machines[node];
        (machine.executor, machine.event_payload) = (executor, payload);
        result?;
        machine.forget_finished_event();
        let is_over_budget = machine.pages_held() > self.shape.budget_pages;
        if is_over_budget { Err(Violation::OverBudget(node)) } else { Ok(()) }
    }

    pub(super) fn map(
        &mut self,
        node: usize,
        rank: Rank,
        page: usize,
        access: Access,
    ) -> Result<(), Violation> {
        self.machines[node].version(Bank::Frames, page)?;
        if !self.is_current(node) {
            return Ok(());
        }
        let machine = &mut self.machines[node];
        let mapped = machine.mappings.entry((page, rank)).or_insert(access);
        *mapped = access.max(*mapped);

        let mappings = self.machines.iter().filter_map(|(_, it)| it.strongest_mapping(page));
        let mappings = Vec::from_iter(mappings);
        if mappings.len() > 1 && mappings.contains(&Access::Write) {
            return Err(Violation::TwoWriters(page));
        }
        // Like the kernel, wake whoever waits for the page, whatever access it wants.
        for thread in self.threads.iter_mut().filter(|thread| thread.name.rank == rank) {
            if matches!(thread.state, ThreadState::Faulted { page: awaited, .. } if awaited == page)
            {
                thread.state = ThreadState::Woken;
            }
        }
        Ok(())
    }

    pub(super) fn complete(
        &mut self,
        name: Thread,
        outcome: &CollectiveResult,
    ) -> Result<(), Violation> {
        let thread = self.thread_mut(name);
        let (round, op) = (thread.collectives, thread.ops[0].clone());
        thread.retire();
        if let (&Op::Open(kind), &CollectiveResult::Array { first_page, .. }) = (&op, outcome)
            && std::mem::replace(&mut self.opened_in, round) != round
        {
            self.contents.open(kind, first_page);
        }
        let have_all_come =
            self.threads.iter().all(|other| other.name.id != 0 || other.collectives >= round);
        let is_right = match (op, outcome) {
            (Op::Exchange, CollectiveResult::Exchanged(all)) => {
                let payloads = all.iter().map(|contribution| contribution.payload.clone());
                payloads.eq((0..self.ranks).map(|rank| rank.to_le_bytes().to_vec()))
            }
            (Op::Open(_), CollectiveResult::Array { first_page, .. }) => {
                *first_page == self.contents.first_page
            }
            (Op::Free, CollectiveResult::Exchanged(_)) => true,
            (Op::Checkpoint(level, _), CollectiveResult::Checkpointed(taken)) => {
                *taken >= Some(level)
            }
            _ => false,
        };
        if have_all_come && is_right { Ok(()) } else { Err(Violation::BadCollective(name)) }
    }

    pub(super) fn thread_mut(&mut self, name: Thread) -> &mut SimThread {
        self.threads.iter_mut().find(|thread| thread.name == name).expect("a thread of this world")
    }
}

/// Checks what the executor takes for granted, and no primitive would notice.
fn check_preconditions(
    machine: &Machine,
    action: &Action,
    striping: Striping,
) -> Result<(), Violation> {
    match *action {
        // The copy and the discard are one step here, so no store can be seen to fall between them.
        Action::Migrate { ref envelope, .. } => {
            let mut pages =
                envelope.message.payload().into_iter().flat_map(|pages| striping.numbers(pages));
            let writable = pages.find(|&page| machine.is_writable(page));
            writable.map_or(Ok(()), |page| Err(Violation::TwoWriters(page)))
        }
        Action::Promote(pages) => {
            let count = |snapshot| -> usize {
                let held = |(bank, part)| {
                    striping.numbers(part).filter(|&page| machine.has(bank, page)).count()
                };
                machine.executor.snapshots.places(snapshot, pages).map(held).sum()
            };
            let is_possible = count(SnapshotKind::Pure) == 0
                && count(SnapshotKind::Tentative) == pages.mask.len();
            is_possible
                .then_some(())
                .ok_or(Violation::ImpossibleAction("a promotion loses a recovery copy"))
        }
        _ => Ok(()),
    }
}
