//! One value that a changing group of members agrees on, through the `raft` crate.

mod log;

use std::time::Duration;

use fastrand::Rng;
use protobuf::Message as _;
use raft::prelude::{ConfChange, ConfChangeType, ConfState, Entry, EntryType, MessageType};
use raft::{Config, RawNode, SnapshotStatus, StateRole};

use self::log::Log;
use crate::{MemberId, TICK};

/// With fewer, the group could not spare a voter anyway, and one that is away may yet be needed.
const MIN_VOTERS: usize = 3;

pub(crate) struct Group {
    raft: RawNode<Log>,
    election_ticks: usize,
    /// The library would draw its time-outs from the system, and a run could not be replayed.
    rng: Rng,
    ticks_to_campaign: usize,
}

impl Group {
    /// Without `founding`, this member waits for the leader to add it and send it the value.
    pub fn new(
        own: MemberId,
        election_timeout: Duration,
        founding: Option<(Vec<MemberId>, Vec<u8>)>,
    ) -> Self {
        let mut log = Log::default();
        if let Some((voters, value)) = founding {
            log.snapshot.data = value.into();
            let metadata = log.snapshot.mut_metadata();
            (metadata.index, metadata.term) = (1, 1);
            metadata.set_conf_state(ConfState::from((voters.iter().map(|id| id.to_raft()), [])));
        }
        let election_ticks = usize::try_from(election_timeout.as_millis() / TICK.as_millis())
            .expect("a few seconds");
        let config = Config {
            election_tick: election_ticks,
            heartbeat_tick: election_ticks / 5,
            applied: log.applied(),
            // A member that was cut off does not unseat the leader when it is back.
            check_quorum: true,
            pre_vote: true,
            ..Config::new(own.to_raft())
        };
        let logger = slog::Logger::root(slog::Discard, slog::o!());
        Self {
            raft: RawNode::new(&config, log, &logger).expect("the settings are valid"),
            election_ticks,
            rng: Rng::with_seed(own.to_raft()),
            ticks_to_campaign: election_ticks,
        }
    }

    pub fn campaign(&mut self) {
        let _ = self.raft.campaign();
    }

    pub fn tick(&mut self) {
        if self.raft.raft.election_elapsed == 0 {
            self.ticks_to_campaign = self.rng.usize(self.election_ticks..2 * self.election_ticks);
        }
        self.raft.raft.set_randomized_election_timeout(self.ticks_to_campaign);
        self.raft.tick();
    }

    pub fn on_message(&mut self, from: MemberId, bytes: &[u8]) {
        let message = raft::prelude::Message::parse_from_bytes(bytes).ok();
        let link = (from.to_raft(), self.raft.raft.id);
        if let Some(message) = message.filter(|message| (message.from, message.to) == link) {
            // It fails only for a message that should be dropped.
            let _ = self.raft.step(message);
        }
    }

    pub fn term(&self) -> u64 {
        self.raft.raft.term
    }

    pub fn leader(&self) -> Option<MemberId> {
        Some(self.raft.raft.leader_id).filter(|&id| id != raft::INVALID_ID).map(MemberId::from_raft)
    }

    /// This member leads, and all that it or any earlier leader has proposed is decided.
    pub fn may_propose(&self) -> bool {
        let raft = &self.raft.raft;
        raft.state == StateRole::Leader && raft.raft_log.applied == raft.raft_log.last_index()
    }

    pub fn voters(&self) -> impl Iterator<Item = MemberId> {
        self.roles().voters.iter().copied().map(MemberId::from_raft)
    }

    fn roles(&self) -> &ConfState {
        self.raft.store().snapshot.get_metadata().get_conf_state()
    }

    pub fn propose(&mut self, value: Vec<u8>) {
        let _ = self.raft.propose(Vec::new(), value);
    }

    /// Proposes one step towards a group of `members`, in which those that are present vote.
    /// Returns whether there was one.
    pub fn reshape(&mut self, members: &[(MemberId, bool)]) -> bool {
        let ConfState { voters, learners, .. } = self.roles();
        let committed = self.raft.raft.raft_log.committed;
        let has_caught_up =
            |id| self.raft.raft.prs().get(id).is_some_and(|peer| peer.matched >= committed);
        let is_member = |id: u64| members.iter().any(|(member, _)| member.to_raft() == id);
        let replaced = voters.iter().chain(learners).find(|&&id| !is_member(id));
        let change = replaced.map(|&id| (id, ConfChangeType::RemoveNode)).or_else(|| {
            members.iter().find_map(|&(member, is_present)| {
                let id = member.to_raft();
                let kind = match (voters.contains(&id), learners.contains(&id)) {
                    (true, _) if !is_present && voters.len() > MIN_VOTERS => {
                        ConfChangeType::AddLearnerNode
                    }
                    (false, false) => ConfChangeType::AddLearnerNode,
                    (false, true) if is_present && has_caught_up(id) => ConfChangeType::AddNode,
                    _ => return None,
                };
                Some((id, kind))
            })
        });
        let Some((node_id, change_type)) = change else { return false };
        let change = ConfChange { node_id, change_type, ..ConfChange::default() };
        self.raft.propose_conf_change(Vec::new(), change).is_ok()
    }

    /// Does what Raft has left to do. Returns the value, if it has changed.
    pub fn advance(&mut self, mut send: impl FnMut(MemberId, Vec<u8>)) -> Option<&[u8]> {
        let mut has_changed = false;
        while self.raft.has_ready() {
            let mut ready = self.raft.ready();
            if !ready.snapshot().is_empty() {
                self.raft.mut_store().restore(ready.snapshot().clone());
                has_changed = true;
            }
            self.raft.mut_store().append(ready.entries());
            let mut messages = [ready.take_messages(), ready.take_persisted_messages()].concat();
            let mut decided = ready.take_committed_entries();
            let mut rest = self.raft.advance_append(ready);
            messages.extend(rest.take_messages());
            decided.extend(rest.take_committed_entries());
            decided.iter().for_each(|entry| has_changed |= self.apply(entry));
            self.raft.advance_apply();
            for message in messages {
                if message.msg_type == MessageType::MsgSnapshot {
                    // If it is lost, the next heartbeat shows that.
                    self.raft.report_snapshot(message.to, SnapshotStatus::Finish);
                }
                let bytes = message.write_to_bytes().expect("it has no required fields");
                send(MemberId::from_raft(message.to), bytes);
            }
        }
        has_changed.then(|| &self.raft.store().snapshot.data[..])
    }

    /// Returns whether the entry has a value.
    fn apply(&mut self, entry: &Entry) -> bool {
        let has_value = entry.entry_type == EntryType::EntryNormal && !entry.data.is_empty();
        if has_value {
            self.raft.mut_store().snapshot.data = entry.data.clone();
        } else if entry.entry_type == EntryType::EntryConfChange
            && let Ok(change) = ConfChange::parse_from_bytes(&entry.data)
            && let Ok(roles) = self.raft.apply_conf_change(&change)
        {
            self.raft.mut_store().snapshot.mut_metadata().set_conf_state(roles);
        }
        self.raft.mut_store().compact_through(entry);
        has_value
    }
}
