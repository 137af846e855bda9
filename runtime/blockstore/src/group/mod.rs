//! The replicated group: ordered updates, changes of members, and state transfer to a newcomer.
//!
//! This is Vertical Paxos (Lamport, Malkhi and Zhou, "Vertical Paxos and Primary-Backup
//! Replication", 2009). Raft would not do: it needs a majority of the old members to change them,
//! so a group of two copies could not survive the loss of one. Here an outside master changes the
//! members, so a single surviving copy is enough under write-all.
//!
//! The *configuration master* is the store's metadata, which gives each epoch its [`GroupConfig`].
//! The *acceptors* are the members. One at a time leads, under a [`Ballot`]. It collects promises
//! from a *read quorum* ([`GroupConfig::promise_quorum`]) of its epoch and of each of the `former`
//! ones, takes the newest copy among them, and then sends every update to the rest. An update is
//! answered when a *write quorum* has it: all the members, or a majority. Once all the members have
//! the state, the leader reports that it is [`Settled`](ReplicaReport::Settled), and the master
//! forgets the former epochs.
//!
//! Any message may be lost, repeated or overtaken. The simulator's `standing::group` visits every
//! state of small groups.

mod campaign;
mod config;
mod housekeeping;
mod leading;
mod log;
mod outbox;
mod serving;

use std::time::Duration;

use pagemesh_blockstore_client::{Attachment, GroupId, Priority, Protocol, ProviderId};
use serde::{Deserialize, Serialize};

use self::campaign::Campaign;
pub use self::config::{Ballot, CopyState, CopyStates, GroupConfig, Quorum, Version};
use self::housekeeping::Forwarding;
use self::leading::Leadership;
use self::log::{LogEntry, ReplicaLog, SnapshotHeader};
pub(crate) use self::outbox::{MessageBody, ProviderOutbox, Requester};
pub use self::outbox::{ProviderEnvelope, ProviderMessage};
use self::serving::CallQueues;
pub(crate) use self::serving::GroupCall;
use crate::spec::GroupSpec;
use crate::state_machine::StateMachine;

/// The first wait for an answer that should come at once. Each further wait is twice as long.
const FIRST_RETRY: Duration = Duration::from_millis(10);
const LAST_RETRY: Duration = Duration::from_millis(500);
const ENTRIES_PER_MESSAGE: usize = 64;

#[derive(Clone, Hash, Serialize, Deserialize)]
pub enum ReplicaMessage {
    /// Asks for a promise to heed no earlier ballot.
    Prepare(Ballot),
    /// Asks for the updates after this version. A candidate sends it to a member with a newer copy.
    Fetch(Ballot, Version),
    /// The entries that follow version `base`. The message's attachment is the last entry's.
    Updates {
        ballot: Ballot,
        base: Version,
        entries: Vec<LogEntry>,
        progress: CommitProgress,
    },
    Install(Ballot, SnapshotHeader),
    /// Sent behind what the leader has sent, so that the answer shows whether that was lost.
    Probe {
        ballot: Ballot,
        probe: LossProbe,
        progress: CommitProgress,
    },
    /// A replica's promise and version, in answer to all of the above but `Fetch`.
    State {
        promised: Ballot,
        version: Version,
        probe: Option<LossProbe>,
    },
    /// Asks for a member's version, for a quorum read. The answer repeats the number.
    AskVersion(u64),
    TellVersion {
        number: u64,
        promised: Ballot,
        version: Version,
    },
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CommitProgress {
    /// A write quorum has this version.
    committed: Version,
    /// Every follower has this many updates, so the logs may forget them.
    replicated: u64,
}

#[derive(Clone, Copy, Hash, Serialize, Deserialize)]
pub struct LossProbe {
    attempt: u64,
    sent: Version,
}

/// What a replica tells the metadata, and repeats until that has acted on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum ReplicaReport {
    Settled,
    /// Every learner has a copy.
    Learned,
    /// Calls wait, and a member is gone, so the group should be repaired out of turn.
    Blocked,
}

#[derive(Clone, Copy, Default, Hash)]
struct Retry {
    at: Duration,
    pause: Duration,
}

impl Retry {
    fn after(pause: Duration, now: Duration) -> Self {
        Self { at: now + pause, pause }
    }

    fn is_due(&mut self, now: Duration) -> bool {
        let is_due = self.at <= now;
        if is_due {
            *self = Self::after((2 * self.pause).clamp(FIRST_RETRY, LAST_RETRY), now);
        }
        is_due
    }
}

#[derive(Clone, Hash)]
enum ReplicaRole {
    Follower,
    Candidate(Campaign),
    Leader(Leadership),
}

/// What the exhaustive search checks of a replica.
#[derive(Clone, Copy, Default, Hash)]
pub struct ReplicaStatus {
    pub promised: Ballot,
    /// The ballot of the copy's last update.
    pub written_under: Ballot,
    pub is_leader: bool,
    /// Whether the replica knows that a write quorum has all of its updates.
    pub is_committed: bool,
}

/// What a replica needs of its node.
pub(crate) struct ReplicaContext<'a> {
    pub now: Duration,
    /// Whether the node's lease still runs, so that no group can have dropped it.
    pub has_lease: bool,
    pub outbox: &'a mut ProviderOutbox,
}

/// One member's part in a group. Call [`advance`](Self::advance) after any other input.
#[derive(Clone, Hash)]
pub(crate) struct Replica {
    id: GroupId,
    own: ProviderId,
    protocol: Protocol,
    bytes: usize,
    config: GroupConfig,
    promised: Ballot,
    pub log: ReplicaLog,
    /// The node's time when the log last grew.
    updated_at: Duration,
    committed: Version,
    /// Since when a leader has waited for a quorum.
    progressed_at: Duration,
    role: ReplicaRole,
    calls: CallQueues,
    forwarding: Forwarding,
    /// When the metadata may next be told that calls are blocked.
    may_ask_at: Duration,
}

impl Replica {
    /// `loaded` is the copy from a save, if the node has one, with the number of that save.
    pub fn new(
        id: GroupId,
        own: ProviderId,
        spec: &GroupSpec,
        loaded: Option<(Box<dyn StateMachine>, u64)>,
    ) -> Self {
        // All the copies of a save are equal, and newer than an earlier save's or a blank one.
        let (machine, updates) = loaded.unwrap_or_else(|| (spec.blank_state(id), 0));
        Self {
            id,
            own,
            protocol: spec.protocol,
            bytes: spec.bytes,
            config: GroupConfig::default(),
            promised: Ballot::default(),
            log: ReplicaLog::new(machine, spec.bytes, Version { updates, ..Version::default() }),
            updated_at: Duration::ZERO,
            committed: Version::default(),
            progressed_at: Duration::ZERO,
            role: ReplicaRole::Follower,
            calls: CallQueues::default(),
            forwarding: Forwarding::default(),
            may_ask_at: Duration::ZERO,
        }
    }

    pub fn assign(&mut self, config: GroupConfig, context: &mut ReplicaContext) {
        let is_new = config.epoch > self.config.epoch;
        self.config = config;
        if is_new {
            self.may_ask_at = Duration::ZERO;
            let is_open = self.promise(Ballot { epoch: self.config.epoch, ..Ballot::default() });
            if is_open && self.config.members.first() == Some(&self.own) {
                self.start_campaign(context);
            }
        }
    }

    pub fn status(&self) -> ReplicaStatus {
        ReplicaStatus {
            promised: self.promised,
            written_under: self.log.version.ballot,
            is_leader: self.is_leader(),
            is_committed: self.committed == self.log.version,
        }
    }

    pub fn state(&self) -> CopyState {
        CopyState { version: self.log.version, epoch: self.promised.epoch }
    }

    /// Promises to heed no earlier ballot than this. Returns false if a later one has been
    /// promised.
    fn promise(&mut self, ballot: Ballot) -> bool {
        if ballot > self.promised {
            (self.promised, self.role) = (ballot, ReplicaRole::Follower);
            self.calls.start_over();
        }
        ballot == self.promised
    }

    fn is_leader(&self) -> bool {
        matches!(self.role, ReplicaRole::Leader(_))
    }

    fn send(&self, to: ProviderId, message: ReplicaMessage, context: &mut ReplicaContext) {
        context.outbox.tell_member(to, Priority::Foreground, self.id, message, Attachment::new());
    }

    pub fn on_message(
        &mut self,
        from: ProviderId,
        message: ReplicaMessage,
        attachment: Attachment,
        context: &mut ReplicaContext,
    ) {
        let (before, mut echo) = (self.log.version, None);
        match message {
            ReplicaMessage::Prepare(ballot) => drop(self.promise(ballot)),
            ReplicaMessage::Fetch(ballot, version) if self.promise(ballot) => {
                return self.catch_up_candidate(from, version, context);
            }
            ReplicaMessage::Updates { ballot, base, mut entries, progress }
                if self.promise(ballot) =>
            {
                if base == before && !self.is_leader() {
                    if let Some(last) = entries.last_mut() {
                        last.attachment = attachment;
                    }
                    entries.into_iter().for_each(|entry| drop(self.log.apply(entry)));
                }
                self.on_progress(progress);
            }
            ReplicaMessage::Install(ballot, snapshot)
                if self.promise(ballot) && !self.is_leader() =>
            {
                self.log.install(snapshot, attachment)
            }
            ReplicaMessage::Probe { ballot, probe, progress } if self.promise(ballot) => {
                echo = Some(probe);
                self.on_progress(progress);
            }
            ReplicaMessage::State { promised, version, probe } => {
                let is_current = self.promise(promised);
                match &mut self.role {
                    ReplicaRole::Candidate(campaign) if is_current => {
                        campaign.on_promise(from, version)
                    }
                    ReplicaRole::Leader(leadership) if is_current => {
                        leadership.on_state(from, version, probe, context.now)
                    }
                    _ => {}
                }
                return;
            }
            ReplicaMessage::AskVersion(number) => {
                let (promised, version) = (self.promised, before);
                let answer = ReplicaMessage::TellVersion { number, promised, version };
                return self.send(from, answer, context);
            }
            ReplicaMessage::TellVersion { number, promised, version } => {
                return self.on_version(from, number, promised, version, context);
            }
            // These come from a leader that has been replaced. The answer tells it so.
            ReplicaMessage::Fetch(..)
            | ReplicaMessage::Updates { .. }
            | ReplicaMessage::Install(..)
            | ReplicaMessage::Probe { .. } => {}
        }
        let version = self.log.version;
        if version != before {
            self.updated_at = context.now;
        }
        let state = ReplicaMessage::State { promised: self.promised, version, probe: echo };
        self.send(from, state, context);
    }

    fn on_progress(&mut self, progress: CommitProgress) {
        if self.log.version.ballot == progress.committed.ballot {
            self.committed = self.committed.max(progress.committed);
            self.log.forget_through(progress.replicated);
        }
    }

    /// Sends one batch of the updates after `base`, and returns the version that they lead to.
    /// Returns `None` if the log no longer has them.
    fn send_updates(
        &self,
        to: ProviderId,
        base: Version,
        progress: CommitProgress,
        context: &mut ReplicaContext,
    ) -> Option<Version> {
        let (mut entries, reached) = self.log.batch_after(base, ENTRIES_PER_MESSAGE)?;
        let attachment = std::mem::take(&mut entries.last_mut()?.attachment);
        let message = ReplicaMessage::Updates { ballot: self.promised, base, entries, progress };
        context.outbox.tell_member(to, Priority::Foreground, self.id, message, attachment);
        Some(reached)
    }

    fn send_state(&self, to: ProviderId, context: &mut ReplicaContext) {
        let (snapshot, attachment) = self.log.snapshot();
        let message = ReplicaMessage::Install(self.promised, snapshot);
        context.outbox.tell_member(to, Priority::Background, self.id, message, attachment);
    }

    pub fn advance(&mut self, context: &mut ReplicaContext) {
        self.dispatch(context);
        self.campaign(context);
        self.end_leases(context.now);
        self.dispatch(context);
        self.lead(context);
        self.answer_committed(context);
        self.send_deliveries(context);
    }

    /// When `advance` must next be called.
    pub fn deadline(&self) -> Option<Duration> {
        let of_role = match &self.role {
            ReplicaRole::Follower => None,
            ReplicaRole::Candidate(campaign) => Some(campaign.deadline()),
            ReplicaRole::Leader(leadership) => leadership.deadline(),
        };
        [of_role, self.calls.deadline(), self.housekeeping_deadline()].into_iter().flatten().min()
    }
}
