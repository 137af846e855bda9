//! Counts what happens in a run, so that a test can tell whether it reached the cases it is for.

use std::collections::BTreeMap;

use pagemesh_protocol::{CoherenceMessage, Message, Metric, PageReply};

#[derive(Clone, Debug, Default)]
pub struct Tally {
    pub retired: u64,
    pub faults: u64,
    pub messages: u64,
    pub pages_sent: u64,
    pub transfers_with_several_replies: u64,
    pub refused_guesses: u64,
    pub upgrades: u64,
    pub deferred_orders: u64,
    pub kept_frames: u64,
    /// Replies that came with a barrier and gave write access.
    pub early_writes: u64,
    pub time_outs: u64,
    /// In pages.
    pub metrics: BTreeMap<Metric, usize>,
    pub cases: BTreeMap<Case, u64>,
}

impl Tally {
    pub(crate) fn count(&mut self, case: Case, is_met: bool) {
        *self.cases.entry(case).or_default() += u64::from(is_met);
    }

    pub(crate) fn count_message(&mut self, message: &Message) {
        self.messages += 1;
        if let Message::Coherence(CoherenceMessage::Reply(reply)) = message {
            let PageReply { transfer, carried, .. } = reply;
            self.pages_sent += carried.len() as u64;
            self.transfers_with_several_replies += u64::from(transfer.replies > 1);
            self.refused_guesses += u64::from(transfer.granted() != transfer.asked);
            self.early_writes +=
                u64::from(transfer.not_before.is_some() && !transfer.exclusive.is_empty());
            self.upgrades +=
                u64::from(carried.is_empty() && transfer.exclusive != transfer.untouched);
        }
    }
}

/// The situations that recovery must be seen to meet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Case {
    RanksKilled,
    NodeRestarted,
    NodeLost,
    NodeZeroLost,
    FurtherNodeLost,
    NodeReturned,
    BothCopiesLost,
    PowerCut,
    ResumedWithoutAFolder,
    ResumedOnOtherNodes,
    DuringCheckpoint,
    DuringRecovery,
    DuringOpening,
    HostLostDuringRecovery,
    FolderLostDuringRecovery,
    LeaderLost,
    DiskFull,
    /// A node took a step in an epoch that the others had left.
    StaleNodeRan,
    ToStart,
    ToMemory,
    ToPermanent,
    CommitFinished,
    CommitOutbid,
    /// The failure came after the job's last commit was decided.
    AlreadyFinished,
    /// Too much was lost, and the job stopped and said so.
    Stopped,
}

impl Case {
    pub const COUNT: usize = Self::Stopped as usize + 1;
}
