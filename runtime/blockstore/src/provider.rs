//! A node's logic: its replicas, and the messages to and from them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use pagemesh_blockstore_client::{
    Answer, Attachment, Cause, ClientRequest, GroupId, GroupOp, MARKER_LIFE, PeerId, ProviderId,
    RequestBody, StoreMessage,
};
use serde::{Deserialize, Serialize};

use crate::GroupSpec;
use crate::answer_cache::CallId;
use crate::group::{
    CopyStates, GroupCall, GroupConfig, MessageBody, ProviderEnvelope, ProviderMessage,
    ProviderOutbox, Replica, ReplicaContext, ReplicaReport, ReplicaStatus, Requester,
};
use crate::save::{LoadReport, LoadedCopies, SaveDescriptor, SaveId, SaveWrite};
use crate::state_machine::SearchCursor;

/// What a halted agent or node tells its clients.
pub(crate) const HALTED: &str = "the store is going down, and an update may or may not have been made. \
                                 If `pagemesh down --force` was interrupted, run it again";

/// What an agent tells its node. Commands arrive in order and without loss.
#[derive(Clone, Serialize, Deserialize)]
pub enum ProviderCommand {
    /// Every node that runs.
    Peers(Vec<(ProviderId, SocketAddr)>),
    /// Every node that groups may count on. A group with any other member needs repair.
    InService(BTreeSet<ProviderId>),
    Assign(GroupId, GroupSpec, GroupConfig),
    Drop(GroupId),
    /// The leader that deliveries for a class go to, or `None` if the class has none.
    Route(GroupId, Option<ProviderId>),
    /// Until this time, by the host's clock, no group goes on without this node.
    Lease(Duration),
    /// Write these copies. Answered by `Saved`.
    Save(SaveDescriptor, Vec<GroupId>),
    /// For the forced save of this run: change and acknowledge nothing more. Answered by `Halted`.
    Halt(u64),
    Resume,
}

/// What a node tells its agent.
#[derive(Clone, Serialize, Deserialize)]
pub enum ProviderEvent {
    /// The node has loaded its saves, and listens. Only `Alive` may come before this.
    Serving {
        address: SocketAddr,
        restored: LoadReport,
    },
    Alive,
    /// The replicas' reports, each with the epoch that it is about.
    Reports(Vec<(GroupId, u64, ReplicaReport)>),
    Saved(SaveId, Result<(), String>),
    Halted(u64, CopyStates),
}

/// One node of a store. Call [`advance`](Self::advance) after any other input. `now` is the host's
/// clock, and must be read after the input has arrived.
#[derive(Clone, Hash)]
pub struct Provider {
    own: ProviderId,
    /// Each replica, with the time under which `deadlines` lists it.
    replicas: BTreeMap<GroupId, (Replica, Option<Duration>)>,
    deadlines: BTreeSet<(Duration, GroupId)>,
    dirty: BTreeSet<GroupId>,
    /// The copies from a save, until the metadata has said which are wanted.
    loaded: LoadedCopies,
    /// The last save that this node was asked to write.
    last_save: Option<SaveId>,
    in_service: BTreeSet<ProviderId>,
    is_halted: bool,
    /// The forced save that has yet to be told of the halt.
    unreported_halt: Option<u64>,
    routes: BTreeMap<GroupId, ProviderId>,
    lease: Duration,
    outbox: ProviderOutbox,
}

impl Provider {
    pub fn new(own: ProviderId, loaded: LoadedCopies) -> Self {
        Self {
            own,
            replicas: BTreeMap::new(),
            deadlines: BTreeSet::new(),
            dirty: BTreeSet::new(),
            loaded,
            last_save: None,
            in_service: BTreeSet::new(),
            is_halted: false,
            unreported_halt: None,
            routes: BTreeMap::new(),
            lease: Duration::ZERO,
            outbox: ProviderOutbox::default(),
        }
    }

    /// Takes the snapshots that a [`ProviderCommand::Save`] asks for, for the driver to write.
    pub fn begin_save(&mut self, descriptor: SaveDescriptor, copies: &[GroupId]) -> SaveWrite {
        let snapshot = |&id| match self.replicas.get(&id) {
            Some((replica, _)) => Ok((id, replica.log.machine.snapshot())),
            None => Err(format!("it has no copy of {id}")),
        };
        let copies = copies.iter().map(snapshot).collect();
        let last_attempt = self.last_save.replace(descriptor.id);
        SaveWrite { folder: self.own.place, descriptor, copies, last_attempt }
    }

    /// Shows the exhaustive search this node's replica of a group, and what its copy would answer
    /// to `query` whether or not that is committed.
    pub fn inspect(
        &self,
        id: GroupId,
        query: &GroupOp,
    ) -> Option<(ReplicaStatus, (Answer, Attachment))> {
        let (replica, _) = self.replicas.get(&id)?;
        Some((replica.status(), replica.log.machine.query(query)))
    }

    fn with_replica(
        &mut self,
        id: GroupId,
        now: Duration,
        work: impl FnOnce(&mut Replica, &mut ReplicaContext),
    ) {
        if let Some((replica, _)) = self.replicas.get_mut(&id) {
            let (has_lease, outbox) = (now < self.lease, &mut self.outbox);
            work(replica, &mut ReplicaContext { now, has_lease, outbox });
            self.dirty.insert(id);
        }
    }

    /// Carries out a command, except `Peers` and `Save`, which are the driver's.
    pub fn on_command(&mut self, command: ProviderCommand, now: Duration) {
        match command {
            ProviderCommand::Assign(id, spec, config) => {
                let new = || (Replica::new(id, self.own, &spec, self.loaded.remove(&id)), None);
                self.replicas.entry(id).or_insert_with(new);
                self.with_replica(id, now, |replica, context| replica.assign(config, context));
            }
            ProviderCommand::Drop(id) => {
                self.loaded.remove(&id);
                if let Some((replica, deadline)) = self.replicas.remove(&id) {
                    self.deadlines.remove(&(deadline.unwrap_or_default(), id));
                    replica.redirect_calls(&mut self.outbox);
                }
            }
            ProviderCommand::Route(id, Some(leader)) => drop(self.routes.insert(id, leader)),
            ProviderCommand::Route(id, None) => drop(self.routes.remove(&id)),
            ProviderCommand::Lease(until) => self.lease = self.lease.max(until),
            ProviderCommand::InService(nodes) => {
                self.in_service = nodes;
                let busy = self.replicas.iter().filter(|(_, (replica, _))| replica.has_calls());
                self.dirty.extend(busy.map(|(&id, _)| id));
            }
            ProviderCommand::Halt(run) => {
                (self.is_halted, self.unreported_halt) = (true, Some(run))
            }
            ProviderCommand::Resume => (self.is_halted, self.unreported_halt) = (false, None),
            ProviderCommand::Peers(_) | ProviderCommand::Save(..) => {}
        }
    }

    pub fn on_message(
        &mut self,
        from: PeerId,
        message: StoreMessage<ProviderMessage>,
        attachment: Attachment,
        now: Duration,
    ) {
        match (from, message) {
            (PeerId::Client(client), StoreMessage::Request(ClientRequest { serial, body })) => {
                let requester = Requester::Client(CallId { client, serial });
                if self.is_halted {
                    let refusal = Cause::Unavailable.because(HALTED);
                    return self.outbox.answer(
                        requester,
                        Answer::Refused(refusal),
                        Attachment::new(),
                    );
                }
                let RequestBody::Node { id, op, wait, silent } = body else { return };
                let bytes: usize = attachment.iter().map(Bytes::len).sum();
                if bytes != op.attachment_bytes() || !self.replicas.contains_key(&id) {
                    return self.outbox.redirect(requester, None);
                }
                let (cursor, until) = (SearchCursor::default(), now + wait.min(MARKER_LIFE));
                let call = GroupCall { requester, cursor, op, attachment, until, silent };
                self.with_replica(id, now, |replica, context| replica.on_call(call, context));
            }
            (PeerId::Node(from), StoreMessage::Member(ProviderMessage(id, body)))
                if !self.is_halted =>
            {
                self.with_replica(id, now, |replica, context| match body {
                    MessageBody::Member(message) => {
                        replica.on_message(from, message, attachment, context)
                    }
                    MessageBody::Delivery(op @ GroupOp::Deliver { source, .. }) => {
                        let requester = Requester::Group { leader: from, source, target: id };
                        let (cursor, silent) = (Default::default(), Vec::new());
                        let call =
                            GroupCall { requester, cursor, op, attachment, until: now, silent };
                        replica.on_call(call, context)
                    }
                    MessageBody::Delivery(_) => {}
                    MessageBody::Receipt(target, count) => replica.on_receipt(target, count, now),
                })
            }
            _ => {}
        }
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.deadlines.first().map(|&(time, _)| time).filter(|_| !self.is_halted)
    }

    fn copies(&self) -> CopyStates {
        self.replicas.iter().map(|(&id, (replica, _))| (id, replica.state())).collect()
    }

    /// Runs the replicas that have had input or are due, and returns what is to be sent.
    pub fn advance(&mut self, now: Duration) -> (Vec<ProviderEnvelope>, Option<ProviderEvent>) {
        if self.is_halted {
            let event =
                self.unreported_halt.take().map(|run| ProviderEvent::Halted(run, self.copies()));
            return (std::mem::take(&mut self.outbox.envelopes), event);
        }
        let due = self.deadlines.iter().take_while(|(time, _)| *time <= now);
        self.dirty.extend(due.map(|&(_, id)| id));
        while let Some(id) = self.dirty.pop_first() {
            let Some((replica, deadline)) = self.replicas.get_mut(&id) else { continue };
            let (has_lease, outbox) = (now < self.lease, &mut self.outbox);
            replica.advance(&mut ReplicaContext { now, has_lease, outbox });
            replica.ask_for_repair(&self.in_service, now, &mut self.outbox);
            self.deadlines.remove(&(deadline.unwrap_or_default(), id));
            *deadline = replica.deadline();
            self.deadlines.extend(deadline.map(|time| (time, id)));
        }
        for (target, op) in std::mem::take(&mut self.outbox.deliveries) {
            if let Some(&leader) = self.routes.get(&target) {
                self.outbox.tell_leader(leader, target, MessageBody::Delivery(op));
            }
        }
        // One node may lead both classes of a delivery, so some messages are for this node itself.
        let own = PeerId::Node(self.own);
        let local =
            Vec::from_iter(self.outbox.envelopes.extract_if(.., |envelope| envelope.to == own));
        if !local.is_empty() {
            for envelope in local {
                self.on_message(own, envelope.message, envelope.attachment, now);
            }
            return self.advance(now);
        }
        let ProviderOutbox { envelopes, reports, .. } = std::mem::take(&mut self.outbox);
        (envelopes, (!reports.is_empty()).then_some(ProviderEvent::Reports(reports)))
    }
}
