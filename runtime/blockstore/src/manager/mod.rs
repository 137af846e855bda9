//! An agent's logic: its part in Raft, its answers to clients, and its commands to its node.

mod halting;
mod leading;
mod local_node;

use std::collections::BTreeSet;
use std::time::Duration;

use pagemesh_blockstore_client::{
    Answer, CALL_TIMEOUT, Cause, ClientRequest, Contact, MetadataRequest, Origin, PeerId,
    RequestBody, StoreMessage,
};
use pagemesh_membership::{ELECTION_SPEEDUP, FailureDetector, MemberId, RaftGroup, TICK};
use pagemesh_os::codec;
use serde::{Deserialize, Serialize};

use self::halting::Halt;
use self::leading::LeaderState;
use self::local_node::LocalNode;
use crate::answer_cache::CallId;
use crate::metadata::{MetadataCommand, NodeRecord, Overview};
use crate::provider::HALTED;
use crate::save::CompletedSave;
use crate::{NodeState, ProviderCommand, StoreMetadata, StorePhase, StoreSettings, peer_id};

const TICKS_PER_HEARTBEAT: u64 = 2;
const MAX_CLOSERS: usize = 64;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ManagerMessage {
    Raft(#[serde(with = "serde_bytes")] Vec<u8>),
    /// An agent's sign of life, which also asks for a lease. `sent_at` is by the sender's clock.
    Heartbeat {
        sent_at: Duration,
        is_node_silent: bool,
    },
    /// Grants a lease that starts at the heartbeat's `sent_at`. It holds only once the provider
    /// knows the effects of the first `commands` metadata commands.
    Grant {
        sent_at: Duration,
        commands: u64,
    },
    /// Tells an agent to end. Raft cannot carry this, since it loses its majority as the agents
    /// leave.
    Exit(AgentExit),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum AgentExit {
    Closed(CompletedSave),
    /// A forced save has ended the store. This is not passed on, since an agent that was not
    /// reached is not in the save.
    Forced(CompletedSave),
    Failed(String),
    /// This agent alone is no member any more.
    Removed,
    Quit,
    /// The founders have not all met.
    Stalled,
}

impl AgentExit {
    /// The save that the agent must commit before it ends.
    pub fn saved(&self) -> Option<&CompletedSave> {
        if let Self::Closed(saved) | Self::Forced(saved) = self { Some(saved) } else { None }
    }
}

/// What the driver has to do, in order.
pub enum ManagerAction {
    Send(PeerId, StoreMessage<ManagerMessage>),
    Command(ProviderCommand),
}

/// One agent of a store. Call [`advance`](Self::advance) after any other input. `now` is the host's
/// clock.
pub struct ClusterManager {
    own: MemberId,
    group: RaftGroup<StoreMetadata>,
    node: LocalNode,
    leader_state: LeaderState,
    /// Watches the agents. Only the leader counts their silences.
    agent_detector: FailureDetector,
    /// Watches this agent's own node, under the agent's id. A restart does not end the node's
    /// silence, so a node that dies each time before it serves counts as silent.
    node_detector: FailureDetector,
    ticks: u64,
    /// For how long the store's start has lacked a leader or an agent.
    stalled: Duration,
    /// The calls that wait for the store to go down.
    closers: BTreeSet<CallId>,
    halt: Option<Halt>,
    ending: Option<AgentExit>,
    actions: Vec<ManagerAction>,
}

impl ClusterManager {
    /// The founders must all be given the same `initial` metadata. A later agent gets it from the
    /// leader.
    pub fn new(own: MemberId, settings: &StoreSettings, initial: Option<StoreMetadata>) -> Self {
        let founders = initial.as_ref().map(|metadata| Vec::from_iter(metadata.agents()));
        let is_first = founders.as_ref().is_some_and(|founders| founders[0] == own);
        let election_timeout =
            (settings.node_timeout / 5).clamp(Duration::from_secs(1), Duration::from_secs(3));
        let metadata = initial.unwrap_or_else(|| {
            let mut blank = StoreMetadata::default();
            blank.settings = settings.clone();
            blank
        });
        let mut group = RaftGroup::new(own, election_timeout, metadata, founders);
        if is_first {
            group.campaign();
        }
        Self {
            own,
            group,
            node: LocalNode::new(own),
            leader_state: LeaderState::default(),
            agent_detector: FailureDetector::new(settings.node_timeout),
            node_detector: FailureDetector::new(settings.node_timeout),
            ticks: 0,
            stalled: Duration::ZERO,
            closers: BTreeSet::new(),
            halt: None,
            ending: None,
            actions: Vec::new(),
        }
    }

    pub fn metadata(&self) -> &StoreMetadata {
        self.group.state()
    }

    /// The version of the list of nodes, which rises when one joins, leaves, restarts or is missed.
    pub fn roster(&self) -> u64 {
        self.metadata().roster
    }

    pub fn agents(&self) -> impl Iterator<Item = Contact> {
        self.metadata().nodes.values().map(NodeRecord::contact)
    }

    pub fn leader(&self) -> Option<MemberId> {
        self.group.leader()
    }

    pub fn ending(&self) -> Option<&AgentExit> {
        self.ending.as_ref()
    }

    fn tell(&mut self, to: MemberId, message: ManagerMessage) {
        self.actions.push(ManagerAction::Send(peer_id(to), StoreMessage::Member(message)));
    }

    /// Like `tell`, but this agent takes a message to itself at once.
    fn tell_or_take(&mut self, to: MemberId, message: ManagerMessage) {
        if to == self.own { self.on_member(to, message) } else { self.tell(to, message) }
    }

    fn reply(&mut self, CallId { client, serial }: CallId, answer: Answer) {
        let reply = StoreMessage::Reply { serial, answer };
        self.actions.push(ManagerAction::Send(PeerId::Client(client), reply));
    }

    /// A proposal may be lost, so callers repeat theirs until the metadata shows its effect.
    fn propose(&mut self, command: &MetadataCommand) {
        self.group.propose(codec::to_bytes(command));
    }

    /// Like `pagemesh down`, but gives up what cannot be saved. Repeat it until the store ends.
    pub fn terminate(&mut self) {
        self.propose(&MetadataCommand::Terminate);
    }

    pub fn on_message(&mut self, from: PeerId, message: StoreMessage<ManagerMessage>) {
        match (from, message) {
            (PeerId::Agent { place, incarnation }, StoreMessage::Member(message)) => {
                self.on_member(MemberId { place, incarnation }, message)
            }
            (PeerId::Client(client), StoreMessage::Request(ClientRequest { serial, body })) => {
                let RequestBody::Agent { origin, roster, request } = body else { return };
                self.on_request(CallId { client, serial }, origin, roster, request)
            }
            _ => {}
        }
    }

    fn on_member(&mut self, from: MemberId, message: ManagerMessage) {
        // Any message shows that its sender runs, but only a heartbeat ends its silence.
        self.agent_detector.retain_gone(|agent| agent != from);
        let metadata = self.group.state();
        let is_former = from.incarnation <= metadata.admissions
            && metadata.record_of(from).is_none()
            && metadata.roster > 0;
        match (message, &self.ending) {
            (ManagerMessage::Exit(ending), _) => drop(self.ending.get_or_insert(ending)),
            (_, Some(ending @ (AgentExit::Closed(_) | AgentExit::Failed(_)))) => {
                self.tell(from, ManagerMessage::Exit(ending.clone()))
            }
            (ManagerMessage::Raft(bytes), _) => self.group.on_message(from, &bytes),
            (ManagerMessage::Heartbeat { .. }, _) if is_former && !self.group.has_member(from) => {
                self.tell(from, ManagerMessage::Exit(AgentExit::Removed))
            }
            (ManagerMessage::Heartbeat { sent_at, is_node_silent }, _) => {
                self.agent_detector.on_heard(from, false);
                self.leader_state.on_heartbeat(from, sent_at, is_node_silent)
            }
            (ManagerMessage::Grant { sent_at, commands }, _) => {
                self.node.on_grant(sent_at + metadata.settings.lease(), commands)
            }
        }
    }

    fn on_request(&mut self, call: CallId, origin: Origin, roster: u64, request: MetadataRequest) {
        let metadata = self.group.state();
        if roster < metadata.roster {
            let contacts = metadata.contacts(&origin);
            let agents = StoreMessage::Agents { roster: metadata.roster, contacts };
            self.actions.push(ManagerAction::Send(PeerId::Client(call.client), agents));
        }
        let is_serving = metadata.phase == StorePhase::Serving && self.group.leader().is_some();
        match request {
            MetadataRequest::Quit => {
                if self.ending().and_then(AgentExit::saved).is_none() {
                    self.ending = Some(AgentExit::Quit);
                }
                self.reply(call, Answer::Done);
            }
            MetadataRequest::ForceSave { release, step } => {
                let answer = self.on_forced_step(&release, &step).unwrap_or_else(Answer::Refused);
                self.reply(call, answer)
            }
            MetadataRequest::Close if let Some(answer) = self.answer_to_close() => {
                self.reply(call, answer)
            }
            MetadataRequest::Describe if metadata.roster > 0 => {
                let json = serde_json::to_string(&self.overview());
                self.reply(call, Answer::Text(json.expect("it has only plain fields")));
            }
            _ if self.halt.is_some() => {
                self.reply(call, Answer::Refused(Cause::Unavailable.because(HALTED)))
            }
            // A group in the backlog is looked up through Raft, which repairs it out of turn.
            MetadataRequest::Locate(id)
                if is_serving
                    && !metadata.backlog.waiting.contains(&id)
                    && let Some(location) = metadata.locate(id, &origin, call.client) =>
            {
                self.reply(call, Answer::Found(location))
            }
            request => {
                if matches!(request, MetadataRequest::Close) {
                    // A call may be dropped here, since a client that still waits asks again.
                    self.closers.retain(|closer| closer.client != call.client);
                    if self.closers.len() == MAX_CLOSERS {
                        self.closers.pop_first();
                    }
                    self.closers.insert(call);
                }
                let via = self.own.place;
                self.propose(&MetadataCommand::Request { call, via, origin, request })
            }
        }
    }

    /// The metadata's overview, corrected by what only this agent knows.
    fn overview(&self) -> Overview {
        let has_ended = |agent| self.agent_detector.has_ended(agent);
        let mut overview = self.metadata().overview(self.leader().filter(|&id| !has_ended(id)));
        if overview.leader.is_none() {
            // Without a leader nothing is decided, so the metadata may be long out of date.
            let nodes = overview.nodes.iter_mut().zip(&overview.agents);
            for (node, _) in nodes.filter(|(_, (agent, _))| has_ended(*agent)) {
                node.state = NodeState::Away;
            }
            overview.redundant = false;
        }
        if let Some(AgentExit::Failed(reason)) = &self.ending {
            overview.failure = Some(reason.clone());
        }
        overview
    }

    /// Notes that an agent has refused a connection, which is taken to mean that it has ended.
    pub fn on_gone(&mut self, agent: PeerId) {
        if let PeerId::Agent { place, incarnation } = agent {
            self.agent_detector.on_gone(MemberId { place, incarnation }, false);
        }
    }

    pub fn on_tick(&mut self, now: Duration) {
        if self.ending.is_some() {
            return;
        }
        self.ticks += 1;
        let last_leader = self.leader_state.last_leader;
        let is_leader_gone = last_leader.is_some_and(|id| self.agent_detector.has_ended(id));
        for _ in 0..if is_leader_gone { ELECTION_SPEEDUP } else { 1 } {
            self.group.tick();
        }
        self.node_detector.tick([self.own]);
        self.report_node();
        if self.ticks.is_multiple_of(TICKS_PER_HEARTBEAT) {
            self.heartbeat(now);
        }
        self.lead(now);
        self.quit_if_stalled();
    }

    /// Ends an agent whose store never starts. No key file is written before the start, so if
    /// `pagemesh up` was interrupted, no command could end the agent.
    fn quit_if_stalled(&mut self) {
        let (metadata, leader) = (self.metadata(), self.leader());
        let agents = Vec::from_iter(metadata.agents());
        // A node's silence does not count, since it may be loading a large save.
        let is_short = leader == Some(self.own)
            && !agents.iter().all(|&agent| self.agent_detector.is_present(agent));
        let is_stalled =
            matches!(metadata.phase, StorePhase::Starting { .. }) && (leader.is_none() || is_short);
        self.stalled = if is_stalled { self.stalled + TICK } else { Duration::ZERO };
        if self.stalled > 2 * CALL_TIMEOUT {
            for agent in agents.into_iter().filter(|_| is_short) {
                self.tell(agent, ManagerMessage::Exit(AgentExit::Stalled));
            }
            self.ending = Some(AgentExit::Stalled);
        }
    }

    fn heartbeat(&mut self, sent_at: Duration) {
        let metadata = self.group.state();
        let heartbeat =
            ManagerMessage::Heartbeat { sent_at, is_node_silent: self.is_node_silent() };
        // An agent that has been voted out hears from no leader, so it must ask all the others.
        let listeners = match self.group.leader().filter(|_| metadata.record_of(self.own).is_some())
        {
            Some(leader) => vec![leader],
            None => metadata.agents().collect(),
        };
        for listener in listeners {
            self.tell_or_take(listener, heartbeat.clone());
        }
    }

    pub fn advance(&mut self) -> Vec<ManagerAction> {
        loop {
            let actions = &mut self.actions;
            self.group.advance(|to, bytes| {
                let message = StoreMessage::Member(ManagerMessage::Raft(bytes));
                actions.push(ManagerAction::Send(peer_id(to), message))
            });
            let leader = self.group.leader();
            if leader.is_some()
                && std::mem::replace(&mut self.leader_state.last_leader, leader) != leader
            {
                self.report_node();
            } else if !self.reshape() {
                break;
            }
        }
        self.grant_leases();
        self.command_node();
        self.give_answers();
        std::mem::take(&mut self.actions)
    }

    fn give_answers(&mut self) {
        for (via, call, answer) in std::mem::take(&mut self.group.state_mut().effects.answers) {
            let metadata = self.group.state();
            let answer = match answer {
                _ if via != self.own.place || self.halt.is_some() => continue,
                Answer::Closing if metadata.phase != StorePhase::Serving => continue,
                Answer::Closing => {
                    Answer::Refused(Cause::Unavailable.because(metadata.troubles.join("; ")))
                }
                answer => answer,
            };
            self.closers.remove(&call);
            self.reply(call, answer);
        }
        let ending = match &self.metadata().phase {
            StorePhase::Closed(save) => Some(AgentExit::Closed(save.clone())),
            StorePhase::Failed(reason) => Some(AgentExit::Failed(reason.clone())),
            _ => None,
        };
        if let Some(ending) = ending.filter(|_| self.ending.is_none()) {
            if self.leader() == Some(self.own) {
                let others = self.metadata().agents().filter(|&agent| agent != self.own);
                for agent in Vec::from_iter(others) {
                    self.tell(agent, ManagerMessage::Exit(ending.clone()));
                }
            }
            self.ending = Some(ending);
        }
        if let Some(answer) = self.answer_to_close() {
            for call in std::mem::take(&mut self.closers) {
                self.reply(call, answer.clone());
            }
        }
    }

    /// The answer to `Close` once the store is saved: the warnings, one on each line.
    fn answer_to_close(&self) -> Option<Answer> {
        Some(Answer::Text(self.ending.as_ref()?.saved()?.warnings.join("\n")))
    }
}

#[cfg(test)]
mod tests;
