//! The primitives on which the real executor carries out a simulated node's actions.

use std::ops::Range;

use pagemesh_checkpoint::{CheckpointCounts, Level};
use pagemesh_node::executor::{Bank, MissingPayload, Platform};
use pagemesh_pfs::{DiskTask, NodeId, PageMask, Pages, Payload, Striping};
use pagemesh_protocol::{
    Access, CoherenceMessage, CollectiveResult, Envelope, Failure, Message, Metric, PageReply,
    Rank, Thread,
};

use super::{Packet, World};
use crate::machine::Machine;
use crate::{Bug, Op, Tally, Violation};

type Result = std::result::Result<(), Violation>;

/// The executor's primitives on one simulated machine.
pub(super) struct SimPlatform<'a> {
    pub world: &'a mut World,
    pub node: usize,
    pub striping: Striping,
    pub tally: &'a mut Tally,
}

impl SimPlatform<'_> {
    fn machine(&mut self) -> &mut Machine {
        &mut self.world.machines[self.node]
    }

    fn transmit(&mut self, to: NodeId, packet: Packet) {
        self.tally.count_message(&packet.envelope.message);
        let epoch = self.machine().epoch.expect("only nodes that serve send");
        self.world.links.entry((self.node, to.0, epoch)).or_default().push_back(packet);
    }
}

impl From<Failure> for Violation {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

impl From<MissingPayload> for Violation {
    fn from(_: MissingPayload) -> Self {
        Self::ImpossibleAction("it names pages that its source lacks")
    }
}

impl Platform for SimPlatform<'_> {
    type Error = Violation;

    fn on_checkpointed(&mut self, level: Level, counts: CheckpointCounts) {
        if self.world.is_current(self.node) {
            self.world.checkpoints.on_announced(level, counts);
        }
        self.machine().checkpoints.push((level, counts));
    }

    fn on_finished(&mut self) {
        (self.machine().is_finished, self.world.has_announced_finish) = (true, true);
    }

    fn count(&mut self, metric: Metric, pages: usize) {
        *self.tally.metrics.entry(metric).or_default() += pages;
    }

    fn read(&self, bank: Bank, part: Pages, whole: PageMask, buffer: &mut [u8]) -> Result {
        for (position, page) in part.mask.positions().zip(self.striping.numbers(part)) {
            let version = self.world.machines[self.node].version(bank, page)?;
            buffer.as_chunks_mut().0[(whole & PageMask::below(position)).len()] =
                version.to_le_bytes();
        }
        Ok(())
    }

    fn write(&mut self, bank: Bank, part: Pages, payload: Payload<&[u8]>) -> Result {
        self.world.machines[self.node].store(bank, part, payload, self.striping)
    }

    fn copy(&mut self, from: Bank, to: Bank, pages: Pages) -> Result {
        // A rollback may overwrite frames, but nothing may overwrite a recovery copy.
        if to == Bank::Frames {
            self.free(to, pages)?;
        }
        let machine = &mut self.world.machines[self.node];
        self.striping
            .numbers(pages)
            .try_for_each(|page| machine.fill(to, page, machine.version(from, page)?))
    }

    fn free(&mut self, bank: Bank, pages: Pages) -> Result {
        self.striping.numbers(pages).for_each(|page| self.machine().free(bank, page));
        Ok(())
    }

    /// A spare page has no contents here, so any use of it is caught.
    fn keep_as_spare(&mut self, bank: Bank, pages: Pages) -> Result {
        let machine = &mut self.world.machines[self.node];
        for page in self.striping.numbers(pages) {
            if bank == Bank::Frames && machine.strongest_mapping(page).is_some() {
                return Err(Violation::ImpossibleAction("a rank can read a discarded page"));
            }
            machine.free(bank, page);
        }
        self.tally.kept_frames += if bank == Bank::Frames { pages.mask.len() as u64 } else { 0 };
        Ok(())
    }

    fn free_frames(&mut self, pages: Range<usize>) -> Result {
        pages.for_each(|page| self.machine().free(Bank::Frames, page));
        Ok(())
    }

    fn map(&mut self, rank: Rank, pages: Pages, access: Access) -> Result {
        self.striping
            .numbers(pages)
            .try_for_each(|page| self.world.map(self.node, rank, page, access))
    }

    fn revoke_soon(&mut self, pages: Pages, access: Access) {
        let machine = &mut self.world.machines[self.node];
        for page in self.striping.numbers(pages) {
            let mapped = machine.mappings.range((page, Rank(0))..(page + 1, Rank(0)));
            machine.to_revoke.extend(mapped.map(|(&(page, rank), _)| (page, rank, access)));
        }
    }

    fn maybe_mapped(&self, pages: Pages) -> PageMask {
        let machine = &self.world.machines[self.node];
        let trusts_early = self.world.shape.bug == Some(Bug::KeepMappedFrames);
        let is_mapped = |&(_, page): &(usize, usize)| {
            let mut ranks = machine.mappings.range((page, Rank(0))..(page + 1, Rank(0)));
            ranks.any(|(&(_, rank), _)| {
                !(trusts_early && machine.to_revoke.contains(&(page, rank, Access::Read)))
            })
        };
        let all = pages.mask.positions().zip(self.striping.numbers(pages));
        all.filter(is_mapped).map(|(position, _)| PageMask::single(position)).collect()
    }

    fn protect(&mut self, pages: Pages) -> Result {
        self.striping.numbers(pages).for_each(|page| self.machine().protect(page));
        Ok(())
    }

    fn protect_all(&mut self) -> Result {
        self.machine().mappings.values_mut().for_each(|access| *access = Access::Read);
        Ok(())
    }

    fn submit(&mut self, task: DiskTask, payload: Payload, destination: Option<Pages>) -> Result {
        self.machine().has_used_disk |= task.may_leave_files();
        self.machine().tasks.push_back((task, payload, destination));
        Ok(())
    }

    fn send(&mut self, to: NodeId, envelope: Envelope, payload: Payload<&[u8]>) -> Result {
        // On a real network the writer may get its pages before this node takes another step.
        if let Message::Coherence(CoherenceMessage::Reply(reply)) = envelope.message
            && let PageReply { transfer, carried, area: None, .. } = reply
        {
            let mut given_up =
                self.striping.numbers(transfer.asked.with(carried & transfer.exclusive));
            if let Some(page) =
                given_up.find(|&page| self.machine().strongest_mapping(page).is_some())
            {
                return Err(Violation::TwoWriters(page));
            }
        }
        self.transmit(to, Packet { envelope, payload: payload.owned(), is_in_place: false });
        Ok(())
    }

    fn send_in_place(&mut self, to: NodeId, envelope: Envelope, pages: Pages) -> Result {
        let payload = self.world.machines[self.node].payload(pages, self.striping)?;
        self.transmit(to, Packet { envelope, payload, is_in_place: true });
        Ok(())
    }

    fn start_ranks(&mut self, states: Option<Vec<Vec<u8>>>) -> Result {
        self.world.start_ranks(self.node, states)
    }

    /// Mapping the page woke the thread. Had it not, the run would end in a deadlock.
    fn on_fault_served(&mut self, _: Thread) {}

    fn watch(&mut self, thread: Thread) {
        self.tally.deferred_orders += 1;
        if self.world.is_current(self.node) {
            self.world.thread_mut(thread).is_watched = true;
        }
    }

    fn time_turn(&mut self, _: usize) {
        self.machine().is_timing_turn = true;
    }

    fn complete(&mut self, threads: Vec<Thread>, outcome: CollectiveResult) -> Result {
        if !self.world.is_current(self.node) {
            return Ok(());
        }
        self.tally.retired += threads.len() as u64;
        threads.into_iter().try_for_each(|thread| self.world.complete(thread, &outcome))
    }

    fn grant_lock(&mut self, thread: Thread) -> Result {
        if !self.world.is_current(self.node) {
            return Ok(());
        }
        let thread = self.world.thread_mut(thread);
        let Op::Lock(lock) = thread.ops[0] else {
            return Err(Violation::ImpossibleAction("the thread wants no lock"));
        };
        thread.retire();
        self.tally.retired += 1;
        self.world.locked.insert(lock).then_some(()).ok_or(Violation::LockShared(lock))
    }
}
