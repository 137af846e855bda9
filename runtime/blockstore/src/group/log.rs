//! A copy's state, and a log of its latest updates, for members that lack them.
//!
//! An update is applied at once, and nothing is ever undone: a copy that has applied an update
//! which the group then passes over gets another copy's whole state.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use pagemesh_blockstore_client::{Answer, Attachment, CALL_TIMEOUT, GroupOp};
use pagemesh_os::codec;
use serde::{Deserialize, Serialize};

use super::config::{Ballot, Version};
use crate::answer_cache::{AnswerCache, CallId};
use crate::state_machine::{StateMachine, cut_in_pieces};

/// The weight of an entry, apart from its operation and attachment.
const ENTRY_BYTES: usize = 256;
/// An entry that weighs more than this is the last in its message.
const LARGE_BYTES: usize = 128 << 10;
/// The log may weigh this much, or twice the size of the state if that is more.
const MIN_KEPT_BYTES: usize = 8 << 20;

/// An operation, with its call's id unless repeating the operation does no harm.
pub(super) type Update = (Option<CallId>, GroupOp);

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct LogEntry {
    pub(super) ballot: Ballot,
    pub(super) time: Duration,
    /// `None` marks the start of a term, or the passing of time.
    pub(super) update: Option<Update>,
    #[serde(skip)]
    pub attachment: Attachment,
}

impl LogEntry {
    fn weight(&self) -> usize {
        ENTRY_BYTES
            + self.update.as_ref().map_or(0, |(_, op)| op.bytes())
            + self.attachment.iter().map(Bytes::len).sum::<usize>()
    }
}

/// Describes a state transfer. Its attachment has the cached answers, which may be too many for one
/// message, and then the state machine.
#[derive(Clone, Hash, Serialize, Deserialize)]
pub struct SnapshotHeader {
    pub(super) version: Version,
    time: Duration,
    answer_pieces: usize,
}

#[derive(Clone, Hash)]
pub(crate) struct ReplicaLog {
    pub machine: Box<dyn StateMachine>,
    pub(super) answers: AnswerCache,
    pub(super) version: Version,
    /// The group's clock at the last update.
    pub(super) time: Duration,
    /// The version before the first of `entries`, and the weight of all the entries before that.
    base: (Version, usize),
    /// Each entry, with the weight of all the entries up to it.
    entries: VecDeque<(LogEntry, usize)>,
    kept_bytes: usize,
}

impl ReplicaLog {
    pub fn new(machine: Box<dyn StateMachine>, bytes: usize, version: Version) -> Self {
        Self {
            machine,
            answers: AnswerCache::default(),
            version,
            time: Duration::ZERO,
            base: (version, 0),
            entries: VecDeque::new(),
            kept_bytes: MIN_KEPT_BYTES.max(bytes.saturating_mul(2)),
        }
    }

    pub(super) fn apply(&mut self, entry: LogEntry) -> Answer {
        let op = entry.update.as_ref().map(|(_, op)| op);
        let answer = self.machine.update(op, &entry.attachment, entry.time);
        if let Some((Some(call), _)) = entry.update {
            let (time, retention) = (entry.time.as_secs(), 2 * CALL_TIMEOUT.as_secs());
            self.answers.record(call, answer.clone(), time, retention);
        }
        self.version = Version { ballot: entry.ballot, updates: self.version.updates + 1 };
        self.time = entry.time;
        let weight = self.weight_at(self.entries.len()) + entry.weight();
        self.entries.push_back((entry, weight));
        while weight - self.base.1 > self.kept_bytes {
            self.forget_through(self.base.0.updates + 1);
        }
        answer
    }

    pub(super) fn forget_through(&mut self, updates: u64) {
        while self.base.0.updates < updates
            && let Some((entry, weight)) = self.entries.pop_front()
        {
            self.base =
                (Version { ballot: entry.ballot, updates: self.base.0.updates + 1 }, weight);
        }
    }

    fn weight_at(&self, position: usize) -> usize {
        position.checked_sub(1).map_or(self.base.1, |index| self.entries[index].1)
    }

    /// How many of the entries a copy of that version has. `None` if they cannot bring it up to date.
    fn position(&self, version: Version) -> Option<usize> {
        let position = usize::try_from(version.updates.checked_sub(self.base.0.updates)?).ok()?;
        let ballot = match position.checked_sub(1) {
            Some(index) => self.entries.get(index)?.0.ballot,
            None => self.base.0.ballot,
        };
        (ballot == version.ballot).then_some(position)
    }

    pub(super) fn weight_between(&self, older: Version, newer: Version) -> Option<usize> {
        let (older, newer) = (self.position(older)?, self.position(newer)?);
        Some(self.weight_at(newer).saturating_sub(self.weight_at(older)))
    }

    /// The entries after a version, up to the first that is large or has an attachment, and the
    /// version that they lead to.
    pub(super) fn batch_after(
        &self,
        version: Version,
        limit: usize,
    ) -> Option<(Vec<LogEntry>, Version)> {
        let (mut batch, mut reached) = (Vec::new(), version);
        for (entry, _) in self.entries.range(self.position(version)?..).take(limit) {
            batch.push(entry.clone());
            reached = Version { ballot: entry.ballot, updates: reached.updates + 1 };
            if !entry.attachment.is_empty() || entry.weight() > LARGE_BYTES {
                break;
            }
        }
        Some((batch, reached))
    }

    pub(super) fn snapshot(&self) -> (SnapshotHeader, Attachment) {
        let mut attachment = cut_in_pieces(codec::to_bytes(&self.answers));
        let answer_pieces = attachment.len();
        attachment.extend(self.machine.snapshot());
        (SnapshotHeader { version: self.version, time: self.time, answer_pieces }, attachment)
    }

    pub(super) fn install(&mut self, snapshot: SnapshotHeader, mut attachment: Attachment) {
        let machine = attachment.split_off(snapshot.answer_pieces.min(attachment.len()));
        if snapshot.version > self.version
            && let Ok(answers) = codec::decode(&attachment.concat())
            && self.machine.restore(machine).is_some()
        {
            (self.version, self.time, self.answers) = (snapshot.version, snapshot.time, answers);
            self.base = (self.version, 0);
            self.entries.clear();
        }
    }
}
