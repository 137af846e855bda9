//! A node's logic: its replicas, and the messages to and from them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use pagemesh_client::{
    Answer, Ask, Cargo, GroupId, MARKER_LIFE, Op, Party, ProviderId, Request, Wire,
};
use serde::{Deserialize, Serialize};

use crate::answers::CallId;
use crate::group::{
    Asker, Call, Config, Context, Envelope, Finding, History, Matter, Outbox, ProviderMessage,
    Replica, Version,
};
use crate::machine::{self, Machine, Mark};
use crate::save::{Listing, SaveId};
use crate::{Restored, Spec};

/// From a node's agent, in order and without loss.
#[derive(Clone, Serialize, Deserialize)]
pub enum Order {
    /// Every node that runs.
    Peers(Vec<(ProviderId, SocketAddr)>),
    Assign(GroupId, Spec, Config),
    Drop(GroupId),
    /// Where parcels for a class of any space go.
    Route(GroupId, Option<ProviderId>),
    /// Until then, by the host's clock, no group goes on without this node.
    Lease(Duration),
    /// Answered by `Saved`.
    Save(SaveId, Listing),
}

/// To a node's agent.
#[derive(Clone, Serialize, Deserialize)]
pub enum Notice {
    /// Always the first, but for `Alive`.
    Serving {
        address: SocketAddr,
        restored: Restored,
    },
    Alive,
    /// Each with the epoch that it is about.
    Findings(Vec<(GroupId, u64, Finding)>),
    Saved(SaveId, Result<(), String>),
}

/// Call [`advance`](Self::advance) after any other input. `now` is the host's clock, and must be
/// read after the input has arrived.
pub struct Provider {
    own: ProviderId,
    /// Each with its entry in `deadlines`.
    replicas: BTreeMap<GroupId, (Replica, Option<Duration>)>,
    deadlines: BTreeSet<(Duration, GroupId)>,
    stirred: BTreeSet<GroupId>,
    /// From a save, until the catalogue has said which are wanted.
    loaded: BTreeMap<GroupId, Box<dyn Machine>>,
    routes: BTreeMap<GroupId, ProviderId>,
    lease: Duration,
    outbox: Outbox,
}

impl Provider {
    pub fn new(own: ProviderId) -> Self {
        Self {
            own,
            replicas: BTreeMap::new(),
            deadlines: BTreeSet::new(),
            stirred: BTreeSet::new(),
            loaded: BTreeMap::new(),
            routes: BTreeMap::new(),
            lease: Duration::ZERO,
            outbox: Outbox::default(),
        }
    }

    /// Returns whether the snapshot fits its description.
    pub fn load(&mut self, id: GroupId, spec: &Spec, snapshot: Cargo) -> bool {
        let mut machine = machine::blank(id, spec);
        let is_whole = machine.restore(snapshot).is_some();
        if is_whole {
            machine.forget_clients();
            self.loaded.insert(id, machine);
        }
        is_whole
    }

    /// A copy of a group that is listed as lost may be out of date, and is left out.
    pub fn snapshots(&self, listing: &Listing) -> Vec<(GroupId, Cargo)> {
        let lost = listing.iter().filter(|listed| listed.is_lost).map(|listed| listed.id);
        let lost = BTreeSet::from_iter(lost);
        self.replicas
            .iter()
            .filter(|(id, _)| !lost.contains(id))
            .map(|(&id, (replica, _))| (id, replica.history.machine.snapshot()))
            .collect()
    }

    fn with_replica(
        &mut self,
        id: GroupId,
        now: Duration,
        work: impl FnOnce(&mut Replica, &mut Context),
    ) {
        if let Some((replica, _)) = self.replicas.get_mut(&id) {
            work(
                replica,
                &mut Context { now, has_lease: now < self.lease, outbox: &mut self.outbox },
            );
            self.stirred.insert(id);
        }
    }

    /// The driver sees to `Peers` and `Save`.
    pub fn on_order(&mut self, order: Order, now: Duration) {
        match order {
            Order::Assign(id, spec, config) => {
                self.replicas.entry(id).or_insert_with(|| {
                    let loaded = self.loaded.remove(&id);
                    // All the copies of a save are equal, and newer than a blank one.
                    let version =
                        Version { updates: loaded.is_some().into(), ..Version::default() };
                    let history = History::new(
                        loaded.unwrap_or_else(|| machine::blank(id, &spec)),
                        spec.bytes,
                        version,
                    );
                    (Replica::new(id, self.own, spec.protocol, spec.bytes, history), None)
                });
                self.with_replica(id, now, |replica, context| replica.assign(config, context));
            }
            Order::Drop(id) => {
                self.loaded.remove(&id);
                if let Some((replica, deadline)) = self.replicas.remove(&id) {
                    self.deadlines.remove(&(deadline.unwrap_or_default(), id));
                    replica.dismiss_calls(&mut Context {
                        now,
                        has_lease: false,
                        outbox: &mut self.outbox,
                    });
                }
            }
            Order::Route(id, Some(leader)) => drop(self.routes.insert(id, leader)),
            Order::Route(id, None) => drop(self.routes.remove(&id)),
            Order::Lease(until) => self.lease = self.lease.max(until),
            Order::Peers(_) | Order::Save(..) => {}
        }
    }

    pub fn on_message(
        &mut self,
        from: Party,
        message: Wire<ProviderMessage>,
        cargo: Cargo,
        now: Duration,
    ) {
        match (from, message) {
            (Party::Node(from), Wire::Member(ProviderMessage(id, matter))) => {
                self.with_replica(id, now, |replica, context| match matter {
                    Matter::Member(message) => replica.on_message(from, message, cargo, context),
                    Matter::Parcel(op @ Op::Deliver { source, .. }) => {
                        let id = Asker::Courier { leader: from, source, target: id };
                        replica.on_call(
                            Call {
                                id,
                                mark: Mark::default(),
                                op,
                                cargo,
                                until: now,
                                silent: Vec::new(),
                            },
                            context,
                        )
                    }
                    Matter::Parcel(_) => {}
                    Matter::Receipt(target, count) => replica.on_receipt(target, count, now),
                })
            }
            (
                Party::Client(client),
                Wire::Request(Request { serial, ask: Ask::Node { id, op, wait, silent } }),
            ) => {
                let (asker, until) =
                    (Asker::Client(CallId { client, serial }), now + wait.min(MARKER_LIFE));
                let call = Call { id: asker, mark: Mark::default(), op, cargo, until, silent };
                let is_whole =
                    call.cargo.iter().map(Bytes::len).sum::<usize>() == call.op.cargo_bytes();
                if is_whole && self.replicas.contains_key(&id) {
                    self.with_replica(id, now, |replica, context| replica.on_call(call, context));
                } else {
                    self.outbox.answer(call.id, Answer::Elsewhere(None), Cargo::new());
                }
            }
            _ => {}
        }
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.deadlines.first().map(|&(time, _)| time)
    }

    /// Returns what is to be sent.
    pub fn advance(&mut self, now: Duration) -> (Vec<Envelope>, Option<Notice>) {
        let due = self.deadlines.iter().take_while(|(time, _)| *time <= now);
        self.stirred.extend(due.map(|&(_, id)| id));
        while let Some(id) = self.stirred.pop_first() {
            let Some((replica, deadline)) = self.replicas.get_mut(&id) else { continue };
            replica.advance(&mut Context {
                now,
                has_lease: now < self.lease,
                outbox: &mut self.outbox,
            });
            self.deadlines.remove(&(deadline.unwrap_or_default(), id));
            *deadline = replica.deadline();
            self.deadlines.extend(deadline.map(|time| (time, id)));
        }
        for (target, op) in std::mem::take(&mut self.outbox.parcels) {
            self.routes.get(&target).into_iter().for_each(|&leader| {
                self.outbox.tell_leader(leader, target, Matter::Parcel(op.clone()))
            });
        }
        // One node may lead both groups of a parcel.
        let own = Party::Node(self.own);
        let local =
            Vec::from_iter(self.outbox.envelopes.extract_if(.., |envelope| envelope.to == own));
        if !local.is_empty() {
            local
                .into_iter()
                .for_each(|envelope| self.on_message(own, envelope.message, envelope.cargo, now));
            return self.advance(now);
        }
        let Outbox { envelopes, findings, .. } = std::mem::take(&mut self.outbox);
        (envelopes, (!findings.is_empty()).then_some(Notice::Findings(findings)))
    }
}
