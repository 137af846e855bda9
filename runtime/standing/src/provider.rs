//! A node's logic: its replicas, and the messages to and from them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use pagemesh_client::{
    Answer, Ask, Cargo, GroupId, Lane, MARKER_LIFE, Party, ProviderId, Request, Wire,
};
use serde::{Deserialize, Serialize};

use crate::answers::CallId;
use crate::group::{Call, Config, Context, Finding, History, Message, Replica, Version};
use crate::machine::{self, Machine};
use crate::save::{Listing, SaveId};
use crate::{Restored, Spec};

/// From a node's agent, in order and without loss.
#[derive(Clone, Serialize, Deserialize)]
pub enum Order {
    /// Every node that runs.
    Peers(Vec<(ProviderId, SocketAddr)>),
    Assign(GroupId, Spec, Config),
    Drop(GroupId),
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

#[derive(Clone, Serialize, Deserialize)]
pub struct ProviderMessage(GroupId, Message);

#[derive(Clone)]
pub struct Envelope {
    pub to: Party,
    pub lane: Lane,
    pub message: Wire<ProviderMessage>,
    pub cargo: Cargo,
}

#[derive(Default)]
pub(crate) struct Outbox {
    envelopes: Vec<Envelope>,
    pub findings: Vec<(GroupId, u64, Finding)>,
}

impl Outbox {
    pub fn tell_member(
        &mut self,
        to: ProviderId,
        lane: Lane,
        id: GroupId,
        message: Message,
        cargo: Cargo,
    ) {
        let message = Wire::Member(ProviderMessage(id, message));
        self.envelopes.push(Envelope { to: Party::Node(to), lane, message, cargo });
    }

    pub fn answer(&mut self, call: CallId, answer: Answer, cargo: Cargo) {
        let message = Wire::Reply { serial: call.serial, answer };
        self.envelopes.push(Envelope {
            to: Party::Client(call.client),
            lane: Lane::Foreground,
            message,
            cargo,
        });
    }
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
            lease: Duration::ZERO,
            outbox: Outbox::default(),
        }
    }

    /// Returns whether the snapshot fits its description.
    pub fn load(&mut self, id: GroupId, spec: &Spec, snapshot: Cargo) -> bool {
        let mut machine = machine::blank(spec);
        let is_whole = machine.restore(snapshot).is_some();
        if is_whole {
            machine.forget_clients();
            self.loaded.insert(id, machine);
        }
        is_whole
    }

    pub fn snapshots(&self) -> Vec<(GroupId, Cargo)> {
        self.replicas
            .iter()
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
                        loaded.unwrap_or_else(|| machine::blank(&spec)),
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
            (Party::Node(from), Wire::Member(ProviderMessage(id, message))) => {
                self.with_replica(id, now, |replica, context| {
                    replica.on_message(from, message, cargo, context)
                })
            }
            (
                Party::Client(client),
                Wire::Request(Request { serial, ask: Ask::Node { id, op, wait, silent } }),
            ) => {
                let call = Call {
                    id: CallId { client, serial },
                    op,
                    cargo,
                    until: now + wait.min(MARKER_LIFE),
                    silent,
                };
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
        let Outbox { envelopes, findings } = std::mem::take(&mut self.outbox);
        (envelopes, (!findings.is_empty()).then_some(Notice::Findings(findings)))
    }
}
