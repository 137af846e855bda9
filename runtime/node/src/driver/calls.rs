//! Serves the requests that ranks send on their sockets.

use std::os::fd::{AsFd, OwnedFd};
use std::time::Instant;

use anyhow::{Result, bail};
use pagemesh_checkpoint::Level;
use pagemesh_membership::{Elements, NodeNotice};
use pagemesh_os::{
    JobInfo, NodeAnswer, Operation, RankRequest, SharedBarrier, VERSION, open_page_table,
};
use pagemesh_protocol::{
    Access, ArrayName, CollectiveCall, CollectiveOp, Event, OpenMode, Rank, StridePattern, Thread,
};

use super::NodeDriver;
use crate::observer::StopReason;

/// Limits a rank's forked children, since each costs a descriptor, and time whenever a page
/// changes.
const MAX_CHILDREN: usize = 256;

impl NodeDriver<'_> {
    /// Serves one request from this socket. Returns false if none was waiting.
    pub(super) fn on_call(&mut self, key: usize) -> Result<bool> {
        let Some((RankRequest { rank, thread, operation }, file)) = self.sockets.receive(key)
        else {
            return Ok(false);
        };
        let thread = Thread { rank: Rank(rank), id: thread };
        let page_bytes = self.setup.config.page_bytes;
        match operation {
            Operation::Join { version, pid } => self.join(key, thread.rank, version, pid),
            Operation::Abort(message) => bail!("rank {rank}: {message}"),
            _ if !self.ranks.is_member(thread.rank) => self.sockets.close(key),
            Operation::Attach => {
                self.attach(key, thread.rank, file)?;
                self.sockets.keep_as_lifeline(thread.rank, key);
            }
            Operation::AttachChild
                if self.memory.count_children(thread.rank, &self.poller) >= MAX_CHILDREN =>
            {
                bail!(
                    "rank {rank} has forked more than {MAX_CHILDREN} children that share its arrays. Use fewer, or more ranks"
                )
            }
            Operation::AttachChild => self.attach(key, thread.rank, file)?,
            Operation::Describe { offset, element_bytes, shape } => {
                if let Some(array) = self.protocol.array_around(offset / page_bytes) {
                    let offset = offset - array.1.start * page_bytes;
                    let elements = Elements { offset, element_bytes, shape };
                    self.observer.bounces.describe(array, elements);
                }
            }
            Operation::Collective { label, effect, payload } => {
                self.memory.read_revocation_list(thread.rank);
                let op = translate(effect);
                if op.is_safe_point() {
                    self.on_safe_point(rank, &payload)?;
                }
                let reason = match op {
                    CollectiveOp::Checkpoint(Some(_)) | CollectiveOp::BackgroundCheckpoint => {
                        StopReason::Checkpoint
                    }
                    _ => StopReason::Waiting,
                };
                self.answer_later(key, thread, reason);
                let call = CollectiveCall { label, op };
                self.handle(Event::Collective { thread, call, payload: payload.into_vec() })?;
            }
            Operation::Lock { lock, is_only_thread } => {
                self.answer_later(key, thread, StopReason::Waiting);
                self.handle(Event::Lock { thread, lock, is_alone: is_only_thread })?;
            }
            Operation::Restored => {
                let state = self.restored_state(rank).map(|state| state.to_vec().into());
                self.sockets.answer(key, &NodeAnswer::State(state), None);
            }
            Operation::ArrayBytes(name) => {
                let found = |bytes| NodeAnswer::Array { offset: 0, bytes };
                let answer = self.protocol.array_bytes(name).map_or(NodeAnswer::Done, found);
                self.sockets.answer(key, &answer, None);
            }
            Operation::SharedBarrier => {
                self.sockets.answer(key, &NodeAnswer::Done, self.barrier.as_ref().map(AsFd::as_fd))
            }
            Operation::RevocationList => {
                let file = self.memory.create_revocation_list(thread.rank)?;
                self.sockets.answer(key, &NodeAnswer::Done, file.as_ref().map(AsFd::as_fd));
            }
            Operation::Mailbox => {
                let create = |doorbell| self.sockets.create_mailbox(key, doorbell, &self.poller);
                // A rank that stays on its core would have the node woken on an idle one, if there
                // were one, and that takes longer than the mailbox saves.
                let is_quicker = self.pinning.as_ref().is_some_and(|pinning| {
                    pinning.may_spin && pinning.cores.len() <= self.local_ranks.len()
                });
                let file = file.filter(|_| is_quicker).map(create).transpose()?;
                self.sockets.answer(key, &NodeAnswer::Done, file.as_ref().map(AsFd::as_fd));
            }
            Operation::Commit { should_wait: true } if self.protocol.is_committing() => {
                self.awaiting_commit.push(thread);
                self.answer_later(key, thread, StopReason::Waiting);
                self.handle(Event::ThreadRan(thread))?;
            }
            Operation::Commit { .. } => {
                let is_committed = !self.protocol.is_committing();
                self.sockets.answer(key, &NodeAnswer::Committed(is_committed), None);
            }
            Operation::Share { start, offset, length, period } => {
                let (page, share) =
                    (start / page_bytes, StridePattern::new(offset, length, period));
                self.handle(Event::Share { rank: thread.rank, page, share })?;
            }
            Operation::ExitMessage(text) => self.ranks.set_exit_message(thread.rank, text),
            Operation::Exiting => self.ranks.on_exiting(thread.rank),
            Operation::Unlock(lock) => self.handle(Event::Unlock { thread, lock })?,
            Operation::Prefetch { offset, bytes, for_writing } => {
                let pages = offset / page_bytes..offset.saturating_add(bytes).div_ceil(page_bytes);
                let access = if for_writing { Access::Write } else { Access::Read };
                self.handle(Event::Prefetch { rank: thread.rank, pages, access })?;
            }
        }
        Ok(true)
    }

    fn restored_state(&self, rank: usize) -> Option<&[u8]> {
        self.restored_states.as_ref()?.get(rank).map(Vec::as_slice)
    }

    fn on_safe_point(&mut self, rank: usize, state: &[u8]) -> Result<()> {
        self.has_new_state |= self.restored_state(rank) != Some(state);
        if !std::mem::replace(&mut self.has_safe_points, true) {
            self.agent.send(&NodeNotice::HasSafePoints);
        }
        // This safe point takes up any checkpoint request, so the node need not see the next ones.
        self.allow_local_safe_points(true)
    }

    pub(super) fn allow_local_safe_points(&self, are_allowed: bool) -> Result<()> {
        let ranks = self.local_ranks.len();
        Ok(self.barrier.iter().try_for_each(|barrier| {
            SharedBarrier::allow_local_safe_points(barrier, ranks, are_allowed)
        })?)
    }

    /// Records that the thread waits in a call on this socket.
    fn answer_later(&mut self, key: usize, thread: Thread, reason: StopReason) {
        self.sockets.answer_later(thread, key);
        let now = Instant::now();
        self.threads.on_call(thread, now);
        self.observer.clocks.on_stop(thread, reason, now);
    }

    fn join(&mut self, key: usize, rank: Rank, version: u32, pid: u32) {
        self.oldest_library = self.oldest_library.min(version);
        let admission = if version <= VERSION {
            self.ranks.admit(rank, pid)
        } else {
            Err(format!(
                "this program has a newer pagemesh library (link version {version}) than the pagemesh command {} (link version {VERSION}). Upgrade the command",
                env!("CARGO_PKG_VERSION")
            ))
        };
        let config = &self.setup.config;
        let info = JobInfo {
            ranks: config.program.ranks,
            capacity_bytes: self.setup.capacity_bytes,
            space_address: config.program.space_address,
            space_bytes: config.program.space_bytes,
            node_memory_bytes: config.budget_pages * config.page_bytes,
        };
        let frames = self.memory.frames.file.as_fd();
        match admission {
            Ok(()) => self.sockets.answer(key, &NodeAnswer::Welcome(info), Some(frames)),
            Err(reason) => self.sockets.answer(key, &NodeAnswer::Refused(reason), None),
        }
    }

    fn attach(&mut self, key: usize, rank: Rank, file: Option<OwnedFd>) -> Result<()> {
        let Some(page_table) = file.map(open_page_table) else {
            self.sockets.close(key);
            return Ok(());
        };
        self.memory.attach(rank, page_table, &self.poller)?;
        self.sockets.answer(key, &NodeAnswer::Done, None);
        Ok(())
    }
}

/// Converts a collective call from the rank's type, which released programs fix, to the protocol's,
/// which is free to change.
fn translate(effect: pagemesh_os::Effect) -> CollectiveOp {
    use pagemesh_os::Effect as Asked;
    match effect {
        Asked::Exchange => CollectiveOp::Exchange,
        Asked::BackgroundCheckpoint => CollectiveOp::BackgroundCheckpoint,
        Asked::Checkpoint(level) => CollectiveOp::Checkpoint(level.map(|level| match level {
            pagemesh_os::WireLevel::Memory => Level::Memory,
            pagemesh_os::WireLevel::Permanent => Level::Permanent,
        })),
        Asked::Open { name, bytes } => {
            CollectiveOp::Open { name: ArrayName::Array(name), mode: OpenMode::New { bytes } }
        }
        Asked::Free { name } => CollectiveOp::Free { name: ArrayName::Array(name) },
        Asked::CreateFile { name, bytes } => {
            CollectiveOp::Open { name: ArrayName::File(name), mode: OpenMode::New { bytes } }
        }
        Asked::MapFile { name, is_writable, unit_bytes } => CollectiveOp::Open {
            name: ArrayName::File(name),
            mode: OpenMode::Existing { is_writable, unit_bytes },
        },
        Asked::UnmapFile { name } => CollectiveOp::Free { name: ArrayName::File(name) },
    }
}
