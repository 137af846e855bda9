//! A client's logic: whom it asks, and when it asks again. It does no I/O and reads no clock.
//!
//! Any request may be repeated, to any member: a store carries out each serial number once.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use crate::route::Route;
use crate::{
    Answer, Cause, ClientRequest, Contact, GroupId, GroupOp, Location, MetadataRequest, Origin,
    PeerId, ProviderId, Refusal, RequestBody, StoreMessage,
};

/// A call fails when the store has not been heard from for this long.
pub const CALL_TIMEOUT: Duration = Duration::from_secs(60);
/// A member that is silent for this long is passed over, if another could answer.
const HEDGE: Duration = Duration::from_millis(10);
/// A request that no other member could answer is repeated after this long.
const REPEAT: Duration = Duration::from_millis(200);
/// A member that has been passed over is tried again after this, since it may be the nearest.
const SECOND_CHANCE: Duration = Duration::from_secs(3);
const FIRST_PAUSE: Duration = Duration::from_millis(1);
/// An attachment that moves more slowly than this is sent again.
const NANOSECONDS_PER_BYTE: u64 = 50;
/// The cache of routes is emptied at this size. A route is looked up again when it is needed.
const MAX_ROUTES: usize = 4096;

#[derive(Clone, Debug)]
pub enum StoreCall {
    Metadata(MetadataRequest),
    /// An operation on a group, with how long it may wait to succeed.
    Group(GroupId, GroupOp, Duration),
}

struct PendingCall {
    request: StoreCall,
    started: Duration,
    gives_up_at: Duration,
    /// When an agent is next asked, for the metadata request itself or for the group's location.
    agent_at: Option<Duration>,
    awaited_agent: Option<PeerId>,
    node_at: Option<Duration>,
    awaited_node: Option<ProviderId>,
    /// The member that the last one asked has named as the leader.
    referral: Option<ProviderId>,
    preferred: Option<ProviderId>,
    asks: u32,
    timeouts: u32,
    lookups: u32,
    agent_timeouts: u32,
}

/// Call [`advance`](Self::advance) after any other input, and then send what is in the outbox.
pub struct Client {
    origin: Origin,
    roster: u64,
    agents: VecDeque<Contact>,
    /// The agents that have refused a connection since they were last heard.
    refusing: BTreeSet<PeerId>,
    /// The members that have left a request unanswered since they were last heard, and when.
    silent: BTreeMap<ProviderId, Duration>,
    routes: BTreeMap<GroupId, Route>,
    usual_latency: Duration,
    serial: u64,
    calls: BTreeMap<u64, PendingCall>,
    outbox: Vec<(Contact, ClientRequest)>,
    results: VecDeque<(u64, Result<Answer, Refusal>)>,
}

fn doubled(first: Duration, times: u32, limit: Duration) -> Duration {
    (first * (1 << times.min(16))).min(limit)
}

impl Client {
    /// `agents` must not be empty.
    pub fn new(origin: Origin, agents: Vec<Contact>) -> Self {
        Self {
            origin,
            roster: 0,
            agents: agents.into(),
            refusing: BTreeSet::new(),
            silent: BTreeMap::new(),
            routes: BTreeMap::new(),
            usual_latency: Duration::ZERO,
            serial: 0,
            calls: BTreeMap::new(),
            outbox: Vec::new(),
            results: VecDeque::new(),
        }
    }

    /// Starts a call, and returns its serial number. Only one update at a time may be under way for
    /// each group, and one for the agents.
    pub fn start(&mut self, request: StoreCall, now: Duration) -> u64 {
        let (is_located, wait) = match request {
            StoreCall::Group(id, _, wait) => (self.routes.contains_key(&id), wait),
            StoreCall::Metadata(_) => (false, Duration::ZERO),
        };
        let call = PendingCall {
            request,
            started: now,
            gives_up_at: now + wait + CALL_TIMEOUT,
            agent_at: (!is_located).then_some(now),
            awaited_agent: None,
            node_at: is_located.then_some(now),
            awaited_node: None,
            referral: None,
            preferred: None,
            asks: 0,
            timeouts: 0,
            lookups: 0,
            agent_timeouts: 0,
        };
        self.silent.retain(|_, since| now < *since + SECOND_CHANCE);
        self.serial += 1;
        self.calls.insert(self.serial, call);
        self.serial
    }

    /// Makes a call ask this member first, if it is still a member and has not been silent.
    pub(crate) fn prefer(&mut self, serial: u64, member: ProviderId) {
        if let Some(call) = self.calls.get_mut(&serial) {
            call.preferred = Some(member);
        }
    }

    /// Forgets all calls. An update that is under way may still be made.
    pub fn abandon_all(&mut self) {
        self.calls.clear();
        self.outbox.clear();
        self.results.clear();
    }

    /// Whether every known agent has refused a connection.
    pub fn is_refused_by_all(&self) -> bool {
        self.agents.iter().all(|(agent, _)| self.refusing.contains(agent))
    }

    /// Replaces the list of known agents.
    pub fn replace_agents(&mut self, agents: Vec<Contact>) {
        (self.roster, self.agents) = (0, agents.into());
    }

    /// Claims the latest list of agents, so that no agent sends another.
    pub fn keep_to_known_agents(&mut self) {
        self.roster = u64::MAX;
    }

    pub fn take_outbox(&mut self) -> Vec<(Contact, ClientRequest)> {
        std::mem::take(&mut self.outbox)
    }

    pub fn next_result(&mut self) -> Option<(u64, Result<Answer, Refusal>)> {
        self.results.pop_front()
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.calls.values().flat_map(|call| [call.agent_at, call.node_at]).flatten().min()
    }

    pub fn advance(&mut self, now: Duration) {
        let is_due = |time: Option<Duration>| time.is_some_and(|time| time <= now);
        let due =
            self.calls.iter().filter(|(_, call)| is_due(call.agent_at) || is_due(call.node_at));
        for serial in Vec::from_iter(due.map(|(&serial, _)| serial)) {
            let mut call = self.calls.remove(&serial).expect("it was just listed");
            if let Some(refusal) = self.reason_to_give_up(&call, now) {
                self.results.push_back((serial, Err(refusal)));
                continue;
            }
            if is_due(call.agent_at) {
                self.ask_agent(serial, &mut call, now);
            }
            if is_due(call.node_at) {
                self.ask_node(serial, &mut call, now);
            }
            self.calls.insert(serial, call);
        }
    }

    fn reason_to_give_up(&self, call: &PendingCall, now: Duration) -> Option<Refusal> {
        if self.is_refused_by_all() && call.lookups > 0 && call.awaited_node.is_none() {
            let is_in_doubt = call.asks > 0
                && matches!(&call.request, StoreCall::Group(_, op, _) if !op.is_query());
            let doubt =
                if is_in_doubt { ", and an update may or may not have been made" } else { "" };
            let message = format!("the store is not up{doubt}. Start it with `pagemesh up`");
            return Some(Cause::Unavailable.because(message));
        }
        (now >= call.gives_up_at).then(|| {
            let trouble = match call.request {
                StoreCall::Group(id, ..) => self.routes.get(&id).and_then(|route| route.location.trouble.clone()),
                StoreCall::Metadata(_) => None,
            };
            Cause::Unavailable.because(format_args!(
                "the store has not answered for {} s, and an update may or may not have been made: {}",
                CALL_TIMEOUT.as_secs(),
                trouble.map_or("most of its hosts may be out of reach. See `pagemesh status`. If half of its agents or more have ended, `pagemesh down --force` saves what the others hold".to_owned(), |trouble| trouble.message)
            ))
        })
    }

    fn rotate_past(&mut self, agent: PeerId) {
        if self.agents[0].0 == agent {
            self.agents.rotate_left(1);
        }
    }

    fn ask_agent(&mut self, serial: u64, call: &mut PendingCall, now: Duration) {
        if let Some(agent) = call.awaited_agent {
            self.rotate_past(agent);
            call.agent_timeouts += 1;
        }
        let request = match &call.request {
            StoreCall::Metadata(request) => request.clone(),
            StoreCall::Group(id, ..) => MetadataRequest::Locate(*id),
        };
        let body = RequestBody::Agent { origin: self.origin.clone(), roster: self.roster, request };
        self.outbox.push((self.agents[0], ClientRequest { serial, body }));
        let silence =
            doubled((2 * HEDGE).max(4 * self.usual_latency), call.agent_timeouts, 2 * REPEAT);
        (call.awaited_agent, call.agent_at) = (Some(self.agents[0].0), Some(now + silence));
        call.lookups += 1;
    }

    fn ask_node(&mut self, serial: u64, call: &mut PendingCall, now: Duration) {
        call.node_at = None;
        if let Some(member) = call.awaited_node.take() {
            self.silent.insert(member, now);
            call.timeouts += 1;
        }
        let StoreCall::Group(id, op, wait) = &call.request else { return };
        let chosen = self.routes.get(id).and_then(|route| {
            let choose = || route.choose(op, call.preferred, &self.silent, call.asks);
            let member = call.referral.take().or_else(choose)?;
            Some((route, *route.location.members.iter().find(|(known, _)| *known == member)?))
        });
        let Some((route, (member, address))) = chosen else {
            call.agent_at.get_or_insert(now);
            return;
        };
        let wait = (call.started + *wait).saturating_sub(now);
        let silent =
            route.members().filter(|other| *other != member && self.silent.contains_key(other));
        let body = RequestBody::Node { id: *id, op: op.clone(), wait, silent: silent.collect() };
        self.outbox.push(((PeerId::Node(member), address), ClientRequest { serial, body }));

        let patience =
            if route.has_choice(op) { HEDGE } else { REPEAT }.max(4 * self.usual_latency);
        let transfer = Duration::from_nanos(NANOSECONDS_PER_BYTE * op.attachment_bytes() as u64);
        let silence = doubled(patience, call.timeouts, 10 * REPEAT);
        (call.awaited_node, call.node_at) = (Some(member), Some(now + wait + transfer + silence));
        call.agent_at.get_or_insert(now + wait + REPEAT);
        call.asks += 1;
    }

    /// Extends the time-outs of the calls, because an attachment is moving to or from a member.
    pub(crate) fn on_progress(&mut self, now: Duration) {
        for call in self.calls.values_mut().filter(|call| call.awaited_node.is_some()) {
            call.node_at = call.node_at.max(Some(now + REPEAT));
            call.gives_up_at = call.gives_up_at.max(now + CALL_TIMEOUT);
        }
    }

    pub fn on_failure(&mut self, peer: PeerId, is_refusal: bool, now: Duration) {
        match peer {
            PeerId::Node(member) => drop(self.silent.insert(member, now)),
            _ if is_refusal => drop(self.refusing.insert(peer)),
            _ => {}
        }
        self.rotate_past(peer);
        for call in self.calls.values_mut() {
            if call.awaited_agent.take_if(|agent| *agent == peer).is_some() {
                let rounds = call.lookups / u32::try_from(self.agents.len()).unwrap_or(u32::MAX);
                call.agent_at = Some(now + doubled(FIRST_PAUSE, rounds, REPEAT));
            }
            if call.awaited_node.take_if(|member| PeerId::Node(*member) == peer).is_some() {
                call.retry_elsewhere(now);
            }
        }
    }

    pub(crate) fn on_heard(&mut self, from: PeerId) {
        match from {
            PeerId::Node(member) => drop(self.silent.remove(&member)),
            _ => drop(self.refusing.remove(&from)),
        }
    }

    pub fn on_message<M>(&mut self, from: PeerId, message: StoreMessage<M>, now: Duration) {
        self.on_heard(from);
        match message {
            StoreMessage::Agents { roster, contacts }
                if roster > self.roster && !contacts.is_empty() =>
            {
                (self.roster, self.agents) = (roster, contacts.into());
            }
            StoreMessage::Reply { serial, answer } => self.on_reply(from, serial, answer, now),
            _ => {}
        }
    }

    fn on_reply(&mut self, from: PeerId, serial: u64, answer: Answer, now: Duration) {
        let Some(mut call) = self.calls.remove(&serial) else { return };
        let result = match (answer, &call.request, from) {
            (Answer::Found(location), StoreCall::Group(..), _) => {
                self.on_located(&mut call, location, now)
            }
            (Answer::Redirect(leader), &StoreCall::Group(id, ..), PeerId::Node(member)) => {
                if call.awaited_node.take_if(|awaited| *awaited == member).is_some() {
                    call.retry_elsewhere(now);
                    let route = self.routes.get(&id);
                    call.referral = leader.filter(|&leader| {
                        route.is_some_and(|route| route.members().any(|known| known == leader))
                    });
                }
                None
            }
            (Answer::Refused(refusal), ..) => Some(Err(refusal)),
            (answer, request, _) => {
                if let Answer::Found(location) = &answer {
                    self.learn(location.clone());
                }
                if let (StoreCall::Group(id, op, Duration::ZERO), PeerId::Node(member)) =
                    (request, from)
                {
                    self.usual_latency =
                        (7 * self.usual_latency + (now - call.started).min(REPEAT)) / 8;
                    let route = self.routes.get_mut(id).filter(|_| !op.is_query());
                    route.into_iter().for_each(|route| route.on_led_by(member));
                }
                Some(Ok(answer))
            }
        };
        match result {
            Some(result) => self.results.push_back((serial, result)),
            None => drop(self.calls.insert(serial, call)),
        }
    }

    fn on_located(
        &mut self,
        call: &mut PendingCall,
        location: Location,
        now: Duration,
    ) -> Option<Result<Answer, Refusal>> {
        if let Some(trouble) =
            location.trouble.as_ref().filter(|trouble| trouble.cause != Cause::Unavailable)
        {
            return Some(Err(trouble.clone()));
        }
        let leader = location.leader;
        let is_new = self.learn(location);
        if call.node_at.is_none() || is_new && call.awaited_node != Some(leader) {
            (call.awaited_node, call.referral, call.node_at) = (None, None, Some(now));
        }
        call.awaited_agent = None;
        call.agent_at = Some(now + doubled(FIRST_PAUSE, call.lookups, REPEAT));
        None
    }

    /// Caches a group's location. Returns whether it is of a later epoch than the cached one.
    pub(crate) fn learn(&mut self, location: Location) -> bool {
        if let Some(route) =
            self.routes.get_mut(&location.id).filter(|route| route.location.epoch >= location.epoch)
        {
            if route.location.epoch == location.epoch {
                route.location = location;
            }
            return false;
        }
        if self.routes.len() >= MAX_ROUTES {
            self.routes.clear();
        }
        self.routes.insert(location.id, Route { leader: location.leader, location });
        true
    }
}

impl PendingCall {
    /// Schedules a retry and a look-up, because the member that was asked will not answer.
    fn retry_elsewhere(&mut self, now: Duration) {
        let backoff = |times| doubled(FIRST_PAUSE, times, REPEAT);
        let pause = self.asks.checked_sub(3).map_or(Duration::ZERO, backoff);
        self.node_at = Some(now + pause);
        if self.awaited_agent.is_none() {
            self.agent_at = Some(now + pause.max(FIRST_PAUSE));
        }
    }
}
