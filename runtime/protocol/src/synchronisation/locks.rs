//! Locks. Each has a manager, by the modulo function, which grants it in order of arrival.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use pagemesh_pfs::NodeId;

use crate::outbox::Outbox;
use crate::{Action, Failure, Message, Rank, Thread};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct LockWaiter {
    node: NodeId,
    thread: Thread,
    /// The round of collective calls that cannot end until the thread has the lock.
    blocks: Option<u64>,
}

/// The manager's record of a lock that is held.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct HeldLock {
    /// A thread waits for one lock at a time, which bounds this.
    waiting: VecDeque<LockWaiter>,
    /// The holder, if it has entered a collective call with the lock, and the round of that call.
    in_collective: Option<(Rank, u64)>,
    abandoned_by: Option<Rank>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Locks {
    managed: BTreeMap<u64, HeldLock>,
    held_here: BTreeMap<u64, Thread>,
    exited: BTreeSet<Rank>,
}

fn tell_manager(lock: u64, message: Message, out: &mut Outbox) {
    let remainder = lock % out.config.layout.live_count() as u64;
    let index = remainder.try_into().expect("less than the node count");
    out.send(out.config.layout.nth_live(index), message);
}

impl Locks {
    pub fn lock(&self, thread: Thread, lock: u64, blocks: Option<u64>, out: &mut Outbox) {
        tell_manager(lock, Message::Acquire { lock, thread, blocks }, out);
    }

    pub fn on_collective(&self, thread: Thread, round: u64, out: &mut Outbox) {
        for (&lock, _) in self.held_here.iter().filter(|&(_, &holder)| holder == thread) {
            tell_manager(lock, Message::HeldInCollective { lock, rank: thread.rank, round }, out);
        }
    }

    pub fn unlock(&mut self, rank: Rank, lock: u64, out: &mut Outbox) {
        if self.held_here.get(&lock).is_none_or(|holder| holder.rank != rank) {
            return out.fail(Failure::NotLocked { rank, lock });
        }
        self.held_here.remove(&lock);
        tell_manager(lock, Message::Release { lock }, out);
    }

    pub fn on_exit(&mut self, rank: Rank, out: &mut Outbox) {
        self.exited.insert(rank);
        for (&lock, _) in self.held_here.iter().filter(|(_, holder)| holder.rank == rank) {
            tell_manager(lock, Message::Abandon { lock, rank }, out);
        }
    }

    pub fn on_acquired(&mut self, lock: u64, thread: Thread, out: &mut Outbox) {
        if self.exited.contains(&thread.rank) {
            tell_manager(lock, Message::Release { lock }, out);
        } else {
            self.held_here.insert(lock, thread);
            out.act(Action::Locked(thread));
        }
    }

    pub fn on_acquire(
        &mut self,
        node: NodeId,
        lock: u64,
        thread: Thread,
        blocks: Option<u64>,
        out: &mut Outbox,
    ) {
        if let Some(held) = self.managed.get_mut(&lock) {
            held.waiting.push_back(LockWaiter { node, thread, blocks });
            held.refuse_hopeless_waits(out);
        } else {
            self.managed.insert(lock, HeldLock::default());
            out.send(node, Message::Acquired { lock, thread });
        }
    }

    pub fn on_release(&mut self, lock: u64, out: &mut Outbox) {
        let Some(mut held) = self.managed.remove(&lock) else { return };
        if let Some(LockWaiter { node, thread, .. }) = held.waiting.pop_front() {
            out.send(node, Message::Acquired { lock, thread });
            self.managed.insert(lock, HeldLock { in_collective: None, ..held });
        }
    }

    pub fn on_held_in_collective(&mut self, lock: u64, rank: Rank, round: u64, out: &mut Outbox) {
        if let Some(held) = self.managed.get_mut(&lock) {
            held.in_collective = Some((rank, round));
            held.refuse_hopeless_waits(out);
        }
    }

    pub fn on_abandon(&mut self, lock: u64, rank: Rank, out: &mut Outbox) {
        if let Some(held) = self.managed.get_mut(&lock) {
            held.abandoned_by = Some(rank);
            held.refuse_hopeless_waits(out);
        }
    }
}

impl HeldLock {
    /// Fails the job if a thread waits for a holder that has exited, or that waits for it in turn.
    fn refuse_hopeless_waits(&self, out: &mut Outbox) {
        if self.abandoned_by.is_none() && self.in_collective.is_none() {
            return;
        }
        for &LockWaiter { thread: Thread { rank: waiting, .. }, blocks, .. } in &self.waiting {
            if let Some(exited) = self.abandoned_by.filter(|&exited| exited != waiting) {
                return out.fail(Failure::AbandonedLock { exited, waiting });
            }
            if let Some((holder, round)) = self.in_collective
                && blocks.is_some_and(|blocked| blocked <= round)
            {
                return out.fail(Failure::LockedInCollective { holder, waiting });
            }
        }
    }
}
