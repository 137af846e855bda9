//! The leader's work: declaring nodes away, granting leases, freeing drafts that nobody renews, and
//! getting past a save or repairs that are stuck.
//!
//! A lease starts when its heartbeat was sent, and is granted only after a majority has confirmed
//! that the node had not been declared away by then. So one lease's length after that declaration,
//! the node has no lease left.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use pagemesh_blockstore_client::GroupId;
use pagemesh_membership::{FailureDetector, MemberId, TICK};

use super::{ClusterManager, ManagerMessage};
use crate::metadata::{Availability, MetadataCommand, NodeRecord, StoreMetadata, time_to_save};

const MAX_ROUNDS: usize = 8;
/// Allows for clocks whose speeds differ.
const LEASE_MARGIN: f64 = 1.1;

/// What the leader keeps beside the metadata. A new leader starts with none of it.
#[derive(Default)]
pub(super) struct LeaderState {
    /// The last leader that this agent has known, which followers keep too.
    pub last_leader: Option<MemberId>,
    /// Whether each agent's node was silent, by the agent's latest heartbeat to this leader.
    silent_nodes: BTreeMap<MemberId, bool>,
    /// For each agent that is away: the number of its absence, and when this leader first knew of it.
    away_since: BTreeMap<MemberId, (u64, Duration)>,
    /// When each agent sent the heartbeat that has come since the last tick.
    heartbeats: BTreeMap<MemberId, Duration>,
    /// The heartbeats that wait for a majority to confirm this leader, by the tick that asked it to.
    rounds: VecDeque<(u64, BTreeMap<MemberId, Duration>)>,
    /// How often each draft has been touched, and how long ago that last changed.
    drafts: BTreeMap<GroupId, (u64, Duration)>,
    /// For how long the store has been going down.
    closing: Duration,
    /// How many repairs had been started, and for how long the backlog has not moved since.
    backlog: (u64, Duration),
}

impl LeaderState {
    pub fn on_heartbeat(&mut self, from: MemberId, sent_at: Duration, is_node_silent: bool) {
        self.silent_nodes.insert(from, is_node_silent);
        self.heartbeats.insert(from, sent_at);
    }

    /// The commands that declare nodes away, excused or present again.
    fn judge_nodes(
        &mut self,
        metadata: &StoreMetadata,
        detector: &FailureDetector,
        now: Duration,
    ) -> Vec<MetadataCommand> {
        self.silent_nodes.retain(|&agent, _| metadata.record_of(agent).is_some());
        self.away_since.retain(|&agent, (absence, _)| {
            metadata.record_of(agent).is_some_and(|record| record.absences == *absence)
        });
        let judge = |&NodeRecord { agent, availability, absences, .. }: &NodeRecord| {
            let (is_heard, is_node_silent) =
                (detector.is_present(agent), self.silent_nodes.get(&agent));
            let next = match availability {
                Availability::Present if !is_heard || is_node_silent == Some(&true) => {
                    Availability::Away
                }
                Availability::Present => return None,
                _ if is_heard && is_node_silent == Some(&false) => Availability::Present,
                Availability::Away => {
                    let (_, since) = *self.away_since.entry(agent).or_insert((absences, now));
                    let lease_end = since + metadata.settings.lease().mul_f64(LEASE_MARGIN);
                    (now > lease_end).then_some(Availability::LeaseExpired)?
                }
                Availability::LeaseExpired => return None,
            };
            Some(MetadataCommand::Availability(agent, next, absences))
        };
        metadata.nodes.values().filter_map(judge).collect()
    }

    /// Adds the commands that free abandoned drafts, and that get past a stuck save or stuck repairs.
    fn check_timeouts(&mut self, metadata: &StoreMetadata, commands: &mut Vec<MetadataCommand>) {
        self.drafts.retain(|id, (touches, _)| {
            metadata.drafts.get(id).is_some_and(|draft| draft.0 == *touches)
        });
        for (&id, &(touches, _)) in &metadata.drafts {
            let (_, age) = self.drafts.entry(id).or_insert((touches, Duration::ZERO));
            *age += TICK;
            if *age > 2 * metadata.settings.client_timeout {
                commands.push(MetadataCommand::Expire(id, touches));
            }
        }
        self.closing =
            if metadata.phase.is_going_down() { self.closing + TICK } else { Duration::ZERO };
        if self.closing > time_to_save(metadata.used_bytes()) {
            commands.push(MetadataCommand::GiveUpClosing);
        }
        let (started, stall) = &mut self.backlog;
        let has_moved = std::mem::replace(started, metadata.backlog.started) != *started;
        let is_idle = metadata.backlog.waiting.is_empty();
        *stall = if has_moved || is_idle { Duration::ZERO } else { *stall + TICK };
        if *stall > metadata.settings.node_timeout {
            commands.push(MetadataCommand::PassStuckRepairs(*started));
        }
    }
}

impl ClusterManager {
    /// Does the leader's work for one tick, if this agent leads.
    pub(super) fn lead(&mut self, now: Duration) {
        let (metadata, last_leader) = (self.group.state(), self.leader_state.last_leader);
        self.agent_detector
            .retain_gone(|agent| metadata.record_of(agent).is_some() || last_leader == Some(agent));
        if self.group.leader() != Some(self.own) {
            self.leader_state = LeaderState { last_leader, ..LeaderState::default() };
            return self.agent_detector.tick([]);
        }
        let mut commands = self.leader_state.judge_nodes(metadata, &self.agent_detector, now);
        self.leader_state.check_timeouts(metadata, &mut commands);
        self.agent_detector.tick(metadata.agents());
        commands.iter().for_each(|command| self.propose(command));

        let LeaderState { heartbeats, rounds, .. } = &mut self.leader_state;
        if !heartbeats.is_empty() {
            rounds.push_back((self.ticks, std::mem::take(heartbeats)));
            rounds.drain(..rounds.len().saturating_sub(MAX_ROUNDS));
            self.group.confirm_lead(self.ticks);
        }
    }

    pub(super) fn grant_leases(&mut self) {
        let Some(confirmed) = self.group.take_confirmation() else { return };
        while let Some((_, heartbeats)) =
            self.leader_state.rounds.pop_front_if(|(round, _)| *round <= confirmed)
        {
            for (agent, sent_at) in heartbeats {
                let metadata = self.metadata();
                let grant = ManagerMessage::Grant { sent_at, commands: metadata.commands };
                let availability = metadata.record_of(agent).map(|record| record.availability);
                if availability == Some(Availability::Present) {
                    self.tell_or_take(agent, grant);
                }
            }
        }
    }

    /// Brings Raft's voters in line with the store's agents. Returns whether it has proposed
    /// anything.
    pub(super) fn reshape(&mut self) -> bool {
        if !self.group.may_propose() || self.ending.is_some() {
            return false;
        }
        let agents = self.metadata().agents();
        let members = Vec::from_iter(agents.map(|id| (id, self.agent_detector.is_present(id))));
        self.group.reshape(&members) && self.group.has_work()
    }
}
