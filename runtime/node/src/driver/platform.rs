//! The executor's primitives on Linux.

use std::ops::Range;
use std::time::Instant;

use anyhow::Result;
use pagemesh_checkpoint::{CheckpointCounts, Level};
use pagemesh_membership::NodeNotice;
use pagemesh_net::{BULK_BYTES, TransportKind};
use pagemesh_os::{NodeAnswer, WireLevel};
use pagemesh_pfs::{DiskTask, NodeId, PageMask, Pages, Payload};
use pagemesh_protocol::{Access, CollectiveResult, Envelope, Metric, Rank, Thread};

use super::NodeDriver;
use super::peers::MessageHeader;
use crate::disk::DiskJob;
use crate::executor::{Bank, Platform, turn_time_limit};
use crate::observer::StopReason;

impl Platform for NodeDriver<'_> {
    type Error = anyhow::Error;

    fn on_checkpointed(&mut self, level: Level, counts: CheckpointCounts) {
        self.agent.send(&NodeNotice::Checkpointed { level, counts, is_new: self.has_new_state });
        for thread in std::mem::take(&mut self.awaiting_commit) {
            self.counters.collective_seconds += self.seconds_waited(thread, StopReason::Checkpoint);
            self.sockets.answer_thread(thread, &NodeAnswer::Committed(true));
        }
    }

    fn on_finished(&mut self) {
        self.agent.send(&NodeNotice::Finished);
    }

    fn count(&mut self, metric: Metric, pages: usize) {
        self.counters.add(metric, pages);
    }

    fn count_invalidated(&mut self, pages: Pages) {
        self.counters.pages_invalidated += pages.mask.len();
        let striping = self.setup.config.striping;
        if let Some(array) = self.protocol.array_around(striping.first_page(pages.stripe)) {
            let round = self.protocol.round();
            self.observer.bounces.on_invalidated(array, striping.numbers(pages), round);
        }
    }

    fn read(&self, bank: Bank, part: Pages, whole: PageMask, buffer: &mut [u8]) -> Result<()> {
        self.memory.read(bank, part, whole, buffer)
    }

    fn write(&mut self, bank: Bank, part: Pages, payload: Payload<&[u8]>) -> Result<()> {
        if bank == Bank::Frames {
            self.counters.pages_zeroed += payload.blank.len();
        }
        self.memory.store(bank, part, payload)
    }

    fn copy(&mut self, from: Bank, to: Bank, pages: Pages) -> Result<()> {
        self.memory.bank(from).copy_to(self.memory.bank(to), pages)
    }

    fn free(&mut self, bank: Bank, pages: Pages) -> Result<()> {
        match bank {
            Bank::Frames => self.memory.discard(pages),
            _ => self.memory.bank(bank).discard(pages),
        }
    }

    fn free_frames(&mut self, pages: Range<usize>) -> Result<()> {
        self.memory.discard_range(pages)
    }

    fn allocate(&mut self, pages: Pages) -> Result<()> {
        self.memory.frames.allocate(pages)
    }

    fn check_blank_frames(&self, pages: Pages) -> Result<()> {
        self.memory.frames.check_not_removed(pages)
    }

    fn map(&mut self, rank: Rank, pages: Pages, access: Access) -> Result<()> {
        self.memory.map(rank, pages, access)?;
        if self.setup.counts_uses {
            self.observer.usage.count(pages.stripe, access);
        }
        Ok(())
    }

    fn revoke_soon(&mut self, pages: Pages, access: Access) {
        self.memory.revoke_soon(pages, access);
    }

    fn maybe_mapped(&self, pages: Pages) -> PageMask {
        self.memory.maybe_mapped(pages)
    }

    fn protect(&mut self, pages: Pages) -> Result<()> {
        self.memory.protect(pages)
    }

    fn protect_all(&mut self) -> Result<()> {
        self.memory.protect_all()
    }

    fn submit(&mut self, task: DiskTask, payload: Payload, frames: Option<Pages>) -> Result<()> {
        if task.may_leave_files() && !std::mem::replace(&mut self.has_used_disk, true) {
            self.agent.send(&NodeNotice::UsesDisk);
        }
        self.counters.disk_bytes_written += payload.bytes.len();
        self.disk.submit(DiskJob { task, payload, destination: frames })
    }

    fn send(&mut self, to: NodeId, envelope: Envelope, payload: Payload<&[u8]>) -> Result<()> {
        let header = MessageHeader { envelope, blank: payload.blank };
        let length = self.network.send(to.0, &header, payload.bytes)?;
        self.after_sending(to, length, payload.filled())
    }

    /// Only TCP can send from a file, and that takes a system call for each run of pages.
    fn can_send_in_place(&self, pages: Pages) -> bool {
        let frames = &self.memory.frames;
        self.setup.network.transport == TransportKind::Tcp
            && pages.mask.len() * frames.page_bytes >= frames.offsets(pages).count() * BULK_BYTES
    }

    fn send_in_place(&mut self, to: NodeId, envelope: Envelope, pages: Pages) -> Result<()> {
        let (frames, header) =
            (&self.memory.frames, MessageHeader { envelope, blank: PageMask::EMPTY });
        frames.check_not_removed(pages)?;
        let runs = Vec::from_iter(frames.offsets(pages));
        let length = self.network.send_from_file(to.0, &header, &frames.file, &runs)?;
        self.after_sending(to, length, pages.mask)
    }

    fn flush(&mut self) -> Result<()> {
        self.network.flush()
    }

    fn start_ranks(&mut self, states: Option<Vec<Vec<u8>>>) -> Result<()> {
        self.spawn_ranks(states)
    }

    /// Mapping the page has woken the thread, so only its wait is left to count.
    fn on_fault_served(&mut self, thread: Thread) {
        self.counters.stalled_seconds += self.seconds_waited(thread, StopReason::Fault);
    }

    fn watch(&mut self, thread: Thread) {
        self.threads.watch(thread, Instant::now());
    }

    fn time_turn(&mut self, array_pages: usize) {
        self.turn_deadline = Some(Instant::now() + turn_time_limit(array_pages));
    }

    fn complete(&mut self, threads: Vec<Thread>, outcome: CollectiveResult) -> Result<()> {
        let stop = match outcome {
            CollectiveResult::Checkpointed(Some(_)) => StopReason::Checkpoint,
            _ => StopReason::Waiting,
        };
        let answer = self.answer_for(outcome);
        for thread in threads {
            self.ranks.set_exit_message(thread.rank, String::new());
            self.counters.collective_seconds += self.seconds_waited(thread, stop);
            self.sockets.answer_thread(thread, &answer);
        }
        Ok(())
    }

    fn grant_lock(&mut self, thread: Thread) -> Result<()> {
        self.counters.lock_seconds += self.seconds_waited(thread, StopReason::Waiting);
        self.sockets.answer_thread(thread, &NodeAnswer::Done);
        Ok(())
    }
}

impl NodeDriver<'_> {
    fn after_sending(&mut self, to: NodeId, length: usize, filled: PageMask) -> Result<()> {
        self.counters.messages_sent += 1;
        self.counters.bytes_sent += length;
        *self.observer.bytes_sent.entry((self.setup.config.id.0, to.0)).or_default() += length;
        self.counters.pages_sent += filled.len();
        // Send a long message now, so that the peer stores it while the next is prepared.
        if length >= BULK_BYTES { self.network.flush() } else { Ok(()) }
    }

    fn seconds_waited(&mut self, thread: Thread, stop: StopReason) -> f64 {
        let now = Instant::now();
        self.observer.clocks.on_wake(thread, stop, now);
        self.threads.on_wake(thread, now).as_secs_f64()
    }

    fn answer_for(&self, outcome: CollectiveResult) -> NodeAnswer {
        match outcome {
            CollectiveResult::Exchanged(all) => NodeAnswer::Exchanged(
                all.into_iter().map(|contribution| contribution.payload.into()).collect(),
            ),
            CollectiveResult::Array { first_page, bytes } => {
                NodeAnswer::Array { offset: first_page * self.setup.config.page_bytes, bytes }
            }
            CollectiveResult::Checkpointed(level) => {
                NodeAnswer::Checkpointed(level.map(|level| match level {
                    Level::Memory => WireLevel::Memory,
                    Level::Permanent => WireLevel::Permanent,
                }))
            }
            CollectiveResult::Refused(reason) => NodeAnswer::Refused(reason),
            CollectiveResult::NotFound(reason) => {
                NodeAnswer::NotFound(reason).for_version(self.oldest_library)
            }
        }
    }
}
