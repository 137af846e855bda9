//! A state that a changing group of members agrees on, through the `raft` crate.

mod log;

use std::collections::BTreeSet;
use std::time::Duration;

use fastrand::Rng;
use pagemesh_pfs::collision;
use protobuf::Message as _;
use raft::prelude::{ConfChange, ConfChangeType, ConfState, Entry, EntryType, MessageType};
use raft::{Config, RawNode, SnapshotStatus, StateRole};

use self::log::Log;
use crate::{MemberId, TICK};

/// A group keeps at least this many voters. With fewer it could not spare one anyway, and a voter
/// that is away may yet be needed.
const MIN_VOTERS: usize = 3;
/// So many voters may campaign at first, and twice as many after each further time-out. Were it all
/// of a large group, they would split the vote, and each would call every other.
const FIRST_CANDIDATES: usize = 8;

/// What the members keep a copy of.
pub trait Replicated {
    fn apply(&mut self, command: &[u8]);
    fn snapshot(&self) -> Vec<u8>;
    fn restore(&mut self, snapshot: &[u8]);
}

/// A state that each command replaces as a whole.
pub(crate) struct Latest {
    pub value: Vec<u8>,
    pub is_new: bool,
}

impl Replicated for Latest {
    fn apply(&mut self, command: &[u8]) {
        *self = Self { value: command.to_vec(), is_new: true };
    }

    fn snapshot(&self) -> Vec<u8> {
        self.value.clone()
    }

    fn restore(&mut self, snapshot: &[u8]) {
        self.apply(snapshot);
    }
}

pub struct RaftGroup<S: Replicated> {
    raft: RawNode<Log<S>>,
    /// The highest number given to `confirm_lead` that a majority has answered, and the length of the log then.
    confirmed: Option<(u64, u64)>,
    election_ticks: usize,
    /// Draws the election time-outs. The `raft` crate would seed them from the system, and a
    /// simulated run could then not be replayed.
    rng: Rng,
    ticks_to_campaign: usize,
}

impl<S: Replicated> RaftGroup<S> {
    /// Without `founders`, this member waits for the leader to add it and send it the state.
    pub fn new(
        own: MemberId,
        election_timeout: Duration,
        state: S,
        founders: Option<Vec<MemberId>>,
    ) -> Self {
        let mut log = Log::new(state);
        if let Some(voters) = founders {
            let metadata = log.snapshot.mut_metadata();
            (metadata.index, metadata.term) = (1, 1);
            metadata.set_conf_state(ConfState::from((voters.iter().map(|id| id.to_raft()), [])));
        }
        let election_ticks = usize::try_from(election_timeout.as_millis() / TICK.as_millis())
            .expect("a few seconds");
        let config = Config {
            election_tick: election_ticks,
            max_election_tick: usize::MAX,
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
            confirmed: None,
            election_ticks,
            rng: Rng::with_seed(own.to_raft()),
            ticks_to_campaign: election_ticks,
        }
    }

    pub fn state(&self) -> &S {
        &self.raft.store().state
    }

    /// Gives access to what the state notes for this member alone. Do not change its replicated
    /// part.
    pub fn state_mut(&mut self) -> &mut S {
        &mut self.raft.mut_store().state
    }

    /// Asks a majority whether this member still leads.
    pub fn confirm_lead(&mut self, number: u64) {
        self.raft.read_index(number.to_le_bytes().to_vec());
    }

    /// The number of the latest `confirm_lead` that a majority has answered, once the state has all
    /// that was decided before it.
    pub fn take_confirmation(&mut self) -> Option<u64> {
        let applied = self.raft.store().applied();
        self.confirmed.take_if(|(_, decided)| *decided <= applied).map(|(number, _)| number)
    }

    pub fn campaign(&mut self) {
        let _ = self.raft.campaign();
    }

    pub fn tick(&mut self) {
        if self.raft.raft.election_elapsed == 0 {
            let earliest = self.election_ticks * (1 + self.wave());
            self.ticks_to_campaign = earliest + self.rng.usize(..self.election_ticks);
        }
        self.raft.raft.set_randomized_election_timeout(self.ticks_to_campaign);
        self.raft.tick();
    }

    /// Orders the candidates by a hash, so that the first ones are not all in one rack.
    fn wave(&self) -> usize {
        let turn = |id: u64| collision::hash(0, id);
        let own = turn(self.raft.raft.id);
        let ahead = self.roles().voters.iter().filter(|&&id| turn(id) < own).count();
        (ahead / FIRST_CANDIDATES).checked_ilog2().map_or(0, |doublings| doublings as usize + 1)
    }

    pub fn on_message(&mut self, from: MemberId, bytes: &[u8]) {
        let message = raft::prelude::Message::parse_from_bytes(bytes).ok();
        let link = (from.to_raft(), self.raft.raft.id);
        if let Some(message) = message.filter(|message| (message.from, message.to) == link) {
            // `step` fails only for a message that should be dropped.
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

    pub fn has_member(&self, id: MemberId) -> bool {
        self.roles().voters.iter().chain(&self.roles().learners).any(|&known| known == id.to_raft())
    }

    fn roles(&self) -> &ConfState {
        self.raft.store().snapshot.get_metadata().get_conf_state()
    }

    pub fn propose(&mut self, command: Vec<u8>) {
        let _ = self.raft.propose(Vec::new(), command);
    }

    /// Proposes one change towards a group of `members`, in which those that are present vote.
    /// Returns false if no change is needed.
    pub fn reshape(&mut self, members: &[(MemberId, bool)]) -> bool {
        let [voters, learners] = [&self.roles().voters, &self.roles().learners]
            .map(|ids| BTreeSet::from_iter(ids.iter().copied()));
        let committed = self.raft.raft.raft_log.committed;
        let has_caught_up =
            |id| self.raft.raft.prs().get(id).is_some_and(|peer| peer.matched >= committed);
        let ids = BTreeSet::from_iter(members.iter().map(|(member, _)| member.to_raft()));
        let replaced = voters.iter().chain(&learners).find(|id| !ids.contains(id));
        if replaced == Some(&self.raft.raft.id) {
            let is_successor = |&&(id, is_present): &&(MemberId, bool)| {
                is_present && voters.contains(&id.to_raft())
            };
            if let Some((successor, _)) = members.iter().find(is_successor) {
                self.raft.transfer_leader(successor.to_raft());
                return false;
            }
        }
        let replaced = replaced.filter(|&&id| id != self.raft.raft.id);
        // A voter that retires may be what makes the present voters a majority.
        let is_retiring = replaced.is_some_and(|&id| {
            members.iter().all(|(member, _)| member.place != MemberId::from_raft(id).place)
        });
        let absent = members.iter().find(|(member, is_present)| {
            is_retiring && !is_present && voters.contains(&member.to_raft())
        });
        let demotion = absent.map(|(member, _)| (member.to_raft(), ConfChangeType::AddLearnerNode));
        let change =
            demotion.or(replaced.map(|&id| (id, ConfChangeType::RemoveNode))).or_else(|| {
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

    pub fn has_work(&self) -> bool {
        self.raft.has_ready()
    }

    /// Stores and applies Raft's new entries, and gives `send` its messages.
    pub fn advance(&mut self, mut send: impl FnMut(MemberId, Vec<u8>)) {
        while self.raft.has_ready() {
            let mut ready = self.raft.ready();
            if !ready.snapshot().is_empty() {
                self.raft.mut_store().restore(ready.snapshot());
            }
            if let Some(answer) = ready.read_states().last() {
                self.confirmed = answer
                    .request_ctx
                    .first_chunk()
                    .map(|&number| (u64::from_le_bytes(number), answer.index));
            }
            self.raft.mut_store().append(ready.entries());
            let mut messages = [ready.take_messages(), ready.take_persisted_messages()].concat();
            let mut decided = ready.take_committed_entries();
            let mut rest = self.raft.advance_append(ready);
            messages.extend(rest.take_messages());
            decided.extend(rest.take_committed_entries());
            decided.iter().for_each(|entry| self.apply(entry));
            self.raft.advance_apply();
            for message in messages {
                if message.msg_type == MessageType::MsgSnapshot {
                    // If the snapshot is lost on its way, the next heartbeat shows that.
                    self.raft.report_snapshot(message.to, SnapshotStatus::Finish);
                }
                let bytes = message.write_to_bytes().expect("it has no required fields");
                send(MemberId::from_raft(message.to), bytes);
            }
        }
    }

    fn apply(&mut self, entry: &Entry) {
        if entry.entry_type == EntryType::EntryNormal && !entry.data.is_empty() {
            self.raft.mut_store().state.apply(&entry.data);
        } else if entry.entry_type == EntryType::EntryConfChange
            && let Ok(change) = ConfChange::parse_from_bytes(&entry.data)
            && let Ok(roles) = self.raft.apply_conf_change(&change)
        {
            self.raft.mut_store().snapshot.mut_metadata().set_conf_state(roles);
        }
        self.raft.mut_store().compact_through(entry);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// RUSTSEC-2024-0437 is a stack overflow on such bytes. It is accepted in `.cargo/audit.toml`
    /// for as long as this test passes.
    #[test]
    fn nested_unknown_groups_are_refused_without_recursion() {
        // Field 15 is unknown to a `ConfChange` and field 31 to a `Message`; wire type 3 opens a group.
        let (change, message) = ([15 << 3 | 3].repeat(1 << 20), [0xfb, 0x01].repeat(1 << 20));
        for error in [
            ConfChange::parse_from_bytes(&change).unwrap_err(),
            raft::prelude::Message::parse_from_bytes(&message).unwrap_err(),
        ] {
            assert_eq!(format!("{error:?}"), "WireError(UnexpectedWireType(WireTypeStartGroup))");
        }
    }
}
