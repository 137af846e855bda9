//! Locks. Each has a manager, by the modulo function, which grants it in order of arrival.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use pagemesh_pfs::NodeId;

use crate::outbox::Outbox;
use crate::{Action, Failure, Message, Rank, Thread};

/// The manager's record of a lock that is held.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Taken {
    /// A thread waits for one lock at a time, which bounds this.
    waiting: VecDeque<(NodeId, Thread)>,
    abandoned_by: Option<Rank>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Locks {
    managed: BTreeMap<u64, Taken>,
    held_here: BTreeMap<u64, Rank>,
    exited: BTreeSet<Rank>,
}

fn tell_manager(lock: u64, message: Message, out: &mut Outbox) {
    let remainder = lock % out.config.nodes as u64;
    out.send(NodeId(usize::try_from(remainder).expect("less than the node count")), message);
}

impl Locks {
    pub fn lock(&self, thread: Thread, lock: u64, out: &mut Outbox) {
        tell_manager(lock, Message::Acquire { lock, thread }, out);
    }

    pub fn unlock(&mut self, rank: Rank, lock: u64, out: &mut Outbox) {
        if self.held_here.get(&lock) != Some(&rank) {
            return out.fail(Failure::NotLocked { rank, lock });
        }
        self.held_here.remove(&lock);
        tell_manager(lock, Message::Release { lock }, out);
    }

    pub fn on_exit(&mut self, rank: Rank, out: &mut Outbox) {
        self.exited.insert(rank);
        for (&lock, _) in self.held_here.iter().filter(|&(_, &holder)| holder == rank) {
            tell_manager(lock, Message::Abandon { lock, rank }, out);
        }
    }

    pub fn on_acquired(&mut self, lock: u64, thread: Thread, out: &mut Outbox) {
        if self.exited.contains(&thread.rank) {
            tell_manager(lock, Message::Release { lock }, out);
        } else {
            self.held_here.insert(lock, thread.rank);
            out.act(Action::Locked(thread));
        }
    }

    pub fn on_acquire(&mut self, from: NodeId, lock: u64, thread: Thread, out: &mut Outbox) {
        if let Some(taken) = self.managed.get_mut(&lock) {
            taken.waiting.push_back((from, thread));
            taken.refuse_hopeless_waits(out);
        } else {
            self.managed.insert(lock, Taken::default());
            out.send(from, Message::Acquired { lock, thread });
        }
    }

    pub fn on_release(&mut self, lock: u64, out: &mut Outbox) {
        match self.managed.get_mut(&lock).and_then(|taken| taken.waiting.pop_front()) {
            Some((node, thread)) => out.send(node, Message::Acquired { lock, thread }),
            None => drop(self.managed.remove(&lock)),
        }
    }

    pub fn on_abandon(&mut self, lock: u64, rank: Rank, out: &mut Outbox) {
        if let Some(taken) = self.managed.get_mut(&lock) {
            taken.abandoned_by = Some(rank);
            taken.refuse_hopeless_waits(out);
        }
    }
}

impl Taken {
    fn refuse_hopeless_waits(&self, out: &mut Outbox) {
        let Some(exited) = self.abandoned_by else { return };
        if let Some((_, thread)) = self.waiting.iter().find(|(_, thread)| thread.rank != exited) {
            out.fail(Failure::AbandonedLock { exited, waiting: thread.rank });
        }
    }
}
