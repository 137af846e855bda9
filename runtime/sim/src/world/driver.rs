//! The node's side: gives events to the protocol and carries out its actions.

use std::sync::Arc;

use pagemesh_pfs::{NodeId, Striping};
use pagemesh_protocol::{Access, Action, Event, Message, Outcome, Rank, Thread};

use super::{Packet, Tally, World};
use crate::program::{SimThread, State};
use crate::{Op, Violation};

impl World {
    pub(super) fn handle(&mut self, node: usize, event: Event) {
        let machine = &mut self.machines[node];
        let mut actions = Vec::new();
        Arc::make_mut(&mut machine.protocol).handle(event, &mut actions);
        if let Some(bug) = self.shape.bug {
            bug.plant(&mut actions);
        }
        machine.actions.extend(actions);
    }

    pub(super) fn deliver(&mut self, from: usize, to: usize) {
        let link = self.links.get_mut(&(from, to)).expect("only busy links deliver");
        let Packet { envelope, cargo } = link.pop_front().expect("an idle link has no entry");
        if link.is_empty() {
            self.links.remove(&(from, to));
        }
        self.machines[to].received = cargo;
        self.handle(to, Event::Message { from: NodeId(from), envelope });
    }

    pub(super) fn act(&mut self, node: usize, tally: &mut Tally) -> Result<(), Violation> {
        let striping = Striping::new(self.shape.stripe_pages);
        let machine = &mut self.machines[node];
        match machine.actions.pop_front().expect("only busy nodes act") {
            Action::Protect(pages) => {
                striping.numbers(pages).for_each(|page| machine.protect(page))
            }
            Action::Capture(pages) => {
                let versions = striping.numbers(pages).map(|page| machine.frame(page));
                machine.captured = versions.collect::<Result<_, _>>()?;
            }
            Action::Send { to, envelope } => {
                let cargo = std::mem::take(&mut machine.captured);
                if cargo.len() != envelope.message.cargo().map_or(0, |pages| pages.mask.len()) {
                    return Err(Violation::ImpossibleAction("the cargo does not fit the message"));
                }
                tally.count_message(&envelope.message);
                self.links.entry((node, to.0)).or_default().push_back(Packet { envelope, cargo });
            }
            Action::Store(pages) => {
                for (page, version) in
                    striping.numbers(pages).zip(std::mem::take(&mut machine.received))
                {
                    machine.fill(page, version)?;
                }
            }
            Action::Zero(pages) => {
                striping.numbers(pages).try_for_each(|page| machine.fill(page, 0))?
            }
            Action::Map { rank, pages, access } => {
                striping.numbers(pages).try_for_each(|page| self.map(node, rank, page, access))?;
            }
            Action::Discard(pages) => {
                striping.numbers(pages).for_each(|page| machine.discard(page))
            }
            Action::DiscardRange(pages) => {
                pages.for_each(|page| machine.discard(page));
                self.latest.clear();
            }
            // Mapping the page woke the thread. Had it not, the run would end in a deadlock.
            Action::Resume(_) => {}
            Action::Watch(thread) => {
                tally.deferred_orders += 1;
                self.thread_mut(thread).is_watched = true;
            }
            Action::Complete { threads, outcome } => {
                for thread in threads {
                    self.complete(thread, &outcome)?;
                    tally.retired += 1;
                }
            }
            Action::Locked(thread) => {
                let thread = self.thread_mut(thread);
                let Op::Lock(lock) = thread.ops[0] else {
                    return Err(Violation::ImpossibleAction("the thread wants no lock"));
                };
                thread.retire();
                tally.retired += 1;
                if !self.locked.insert(lock) {
                    return Err(Violation::LockShared(lock));
                }
            }
            Action::Finished => machine.is_finished = true,
            Action::Fail(failure) => return Err(Violation::Failed(failure)),
        }
        Ok(())
    }

    fn map(
        &mut self,
        node: usize,
        rank: Rank,
        page: usize,
        access: Access,
    ) -> Result<(), Violation> {
        let machine = &mut self.machines[node];
        machine.frame(page)?;
        let mapped = machine.mappings.entry((page, rank)).or_insert(access);
        *mapped = access.max(*mapped);

        let mappings: Vec<_> =
            self.machines.iter().filter_map(|machine| machine.strongest_mapping(page)).collect();
        if mappings.len() > 1 && mappings.contains(&Access::Write) {
            return Err(Violation::TwoWriters(page));
        }
        // Like the kernel, wake whoever waits for the page, whatever access it wants.
        for thread in self.threads.iter_mut().filter(|thread| thread.name.rank == rank) {
            if matches!(thread.state, State::Faulted { page: awaited, .. } if awaited == page) {
                thread.state = State::Woken;
            }
        }
        Ok(())
    }

    fn complete(&mut self, name: Thread, outcome: &Outcome) -> Result<(), Violation> {
        let thread = self.thread_mut(name);
        let (round, op) = (thread.collectives, thread.ops[0].clone());
        thread.retire();
        let have_all_come =
            self.threads.iter().all(|other| other.name.id != 0 || other.collectives >= round);
        let is_right = match (op, outcome) {
            (Op::Exchange, Outcome::Exchanged(all)) => {
                let payloads = all.iter().map(|contribution| contribution.payload.clone());
                payloads.eq((0..self.ranks).map(|rank| rank.to_le_bytes().to_vec()))
            }
            (Op::Open, Outcome::Array { first_page }) => *first_page == 0,
            (Op::Free, Outcome::Exchanged(_)) => true,
            _ => false,
        };
        if have_all_come && is_right { Ok(()) } else { Err(Violation::BadCollective(name)) }
    }

    fn thread_mut(&mut self, name: Thread) -> &mut SimThread {
        self.threads.iter_mut().find(|thread| thread.name == name).expect("a thread of this world")
    }
}

impl Tally {
    fn count_message(&mut self, message: &Message) {
        self.messages += 1;
        if let Message::Reply { transfer, carried } = message {
            self.pages_sent += carried.len() as u64;
            self.transfers_with_several_replies += u64::from(transfer.replies > 1);
            self.refused_guesses += u64::from(transfer.granted() != transfer.asked);
            self.upgrades +=
                u64::from(carried.is_empty() && transfer.exclusive != transfer.untouched);
        }
    }
}
