//! Runs simulated programs on the real client's logic.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use pagemesh_blockstore_client::{
    Answer, Attachment, Client, GroupId, MetadataRequest, Origin, PeerId, Priority, ProviderId,
    Refusal, RequestBody, StoreCall, StoreMessage, TupleOperation, TupleStep,
};

use super::PlantedBug;
use super::cluster::{PeerInput, SimEvent, StoreCluster};
use super::host::ADDRESS;

pub type CallResult = Result<Answer, Refusal>;
/// A call's result, and the attachment that came with it.
pub type CallReply = (CallResult, Attachment);

pub enum NextStep {
    Call(StoreCall, Attachment),
    /// A tuple operation, and the time at which the program dies if that is still under way.
    TupleOperation(Box<TupleOperation>, Option<Duration>),
    /// The program is stopped for this long.
    Sleep(Duration),
    End,
}

/// A client's program, which makes one call at a time.
pub trait ClientProgram {
    /// Called just before `next`, with the class that a tuple operation has ended in, and the nodes
    /// that answered it.
    fn on_operation_ended(&mut self, _: GroupId, _: Vec<ProviderId>) {}

    /// The program's next step. `last` is the result of its last call, if it has waited for one.
    fn next(
        &mut self,
        last: Option<CallReply>,
        now: Duration,
        rng: &mut Rng,
    ) -> Result<NextStep, String>;
}

/// A tuple operation under way, with the calls of its current round.
struct Round {
    operation: Box<TupleOperation>,
    dies_at: Option<Duration>,
    serials: Vec<u64>,
    left: usize,
    answerers: Vec<ProviderId>,
}

struct SimClient {
    client: Client,
    program: Box<dyn ClientProgram>,
    /// The attachment of the call that is under way, or `None` if no call is.
    attachment: Option<Attachment>,
    operation: Option<Round>,
    sleeps_until: Duration,
    has_key_file: bool,
}

/// A simulated store, and the clients that use it.
pub struct Harness {
    pub cluster: StoreCluster,
    clients: BTreeMap<u64, SimClient>,
    clients_started: u64,
    /// How often a client has found all the agents that it knew gone, and read the key file again.
    pub key_reads: usize,
}

/// A program that makes a single call, and leaves its reply.
struct OneCall {
    call: Option<NextStep>,
    reply: Rc<Cell<Option<CallReply>>>,
}

impl ClientProgram for OneCall {
    fn next(
        &mut self,
        last: Option<CallReply>,
        _: Duration,
        _: &mut Rng,
    ) -> Result<NextStep, String> {
        self.reply.set(last);
        Ok(self.call.take().unwrap_or(NextStep::End))
    }
}

impl SimClient {
    /// The result of the call or tuple operation that is under way, if it has ended.
    fn poll(&mut self, from: PeerId, now: Duration) -> Option<CallResult> {
        self.client.advance(now);
        let Some(round) = &mut self.operation else { return Some(self.client.next_result()?.1) };
        while let Some((serial, result)) = self.client.next_result() {
            round.answerers.extend(if let PeerId::Node(node) = from { Some(node) } else { None });
            round.left -= 1;
            let index = round.serials.partition_point(|&other| other < serial);
            if round.operation.on_result(index, result) {
                round.left = 0;
                self.client.abandon_all();
            }
        }
        if round.left == 0 {
            match round.operation.next(now) {
                TupleStep::Done(outcome) => {
                    let answerers = std::mem::take(&mut round.answerers);
                    self.program.on_operation_ended(round.operation.class, answerers);
                    return Some(outcome);
                }
                TupleStep::Run(calls) => {
                    round.serials =
                        calls.into_iter().map(|call| self.client.start(call, now)).collect()
                }
            }
            round.left = round.serials.len();
            self.client.advance(now);
        }
        None
    }
}

impl Harness {
    pub fn new(rng: Rng, bug: Option<PlantedBug>) -> Self {
        let cluster = StoreCluster::new(rng, bug);
        Self { cluster, clients: BTreeMap::new(), clients_started: 0, key_reads: 0 }
    }

    /// Starts a client, and returns its id.
    pub fn start_client(&mut self, program: impl ClientProgram + 'static) -> u64 {
        self.clients_started += 1;
        let (id, now) = (self.clients_started, self.cluster.now);
        let origin = Origin { host: format!("host-{}", id % 5), group: None };
        let agents = self.cluster.hosts.values().map(|host| (host.peer_id(), ADDRESS));
        let user = SimClient {
            client: Client::new(origin, agents.collect()),
            program: Box::new(program),
            attachment: None,
            operation: None,
            sleeps_until: now,
            has_key_file: true,
        };
        self.clients.insert(id, user);
        self.cluster.plan_timer(now, PeerId::Client(id), PeerInput::Wake);
        id
    }

    pub fn has_clients(&self) -> bool {
        !self.clients.is_empty()
    }

    /// Makes a call as a new client, while the others go on.
    pub fn call(&mut self, call: StoreCall) -> Result<CallReply, String> {
        let reply = self.call_within(call, Attachment::new(), None, Duration::MAX)?;
        Ok(reply.expect("it has no time limit"))
    }

    /// Like [`call`](Self::call), with an attachment, and perhaps asking only one agent. The client
    /// dies if it is not answered within `limit`.
    pub fn call_within(
        &mut self,
        call: StoreCall,
        attachment: Attachment,
        agent: Option<PeerId>,
        limit: Duration,
    ) -> Result<Option<CallReply>, String> {
        let (call, reply) = (Some(NextStep::Call(call, attachment)), Rc::new(Cell::new(None)));
        let id = self.start_client(OneCall { call, reply: reply.clone() });
        if let (Some(agent), Some(user)) = (agent, self.clients.get_mut(&id)) {
            user.client.replace_agents(vec![(agent, ADDRESS)]);
            user.client.keep_to_known_agents();
            user.has_key_file = false;
        }
        let began = self.cluster.now;
        while self.cluster.now - began < limit {
            self.run_for(Duration::from_millis(1))?;
            if let Some(reply) = reply.take() {
                return Ok(Some(reply));
            }
        }
        self.clients.remove(&id);
        Ok(None)
    }

    pub fn ask_agents(&mut self, request: MetadataRequest) -> Result<CallResult, String> {
        Ok(self.call(StoreCall::Metadata(request))?.0)
    }

    /// Like [`ask_agents`](Self::ask_agents), but a refusal is an error.
    pub fn require(&mut self, request: MetadataRequest) -> Result<Answer, String> {
        self.ask_agents(request)?.map_err(|refusal| refusal.message)
    }

    pub fn run_for(&mut self, time: Duration) -> Result<(), String> {
        let limit = self.cluster.now + time;
        while self.cluster.now < limit {
            if let Some(event) = self.cluster.step(limit) {
                self.run_client(event)?;
            }
        }
        Ok(())
    }

    fn run_client(&mut self, SimEvent { from, to: own, input }: SimEvent) -> Result<(), String> {
        let cluster = &mut self.cluster;
        let (PeerId::Client(id), now) = (own, cluster.now) else { return Ok(()) };
        let Some(user) = self.clients.get_mut(&id) else { return Ok(()) };
        if user.operation.as_ref().and_then(|round| round.dies_at).is_some_and(|time| time < now) {
            self.clients.remove(&id);
            return Ok(());
        }
        let mut received = Attachment::new();
        match input {
            PeerInput::AgentMessage(message) => user.client.on_message(from, message, now),
            PeerInput::NodeMessage(message, attachment) => {
                user.client.on_message(from, message, now);
                received = attachment;
            }
            PeerInput::Refusal => {
                user.client.on_failure(from, true, now);
                // A real client then reads the key file again, which the live agents keep up to date.
                let agents =
                    Vec::from_iter(cluster.live_hosts().map(|host| (host.peer_id(), ADDRESS)));
                if user.has_key_file && user.client.is_refused_by_all() && !agents.is_empty() {
                    user.client.replace_agents(agents);
                    self.key_reads += 1;
                }
            }
            _ => {}
        }
        loop {
            let last = user.poll(from, now).map(|outcome| (outcome, std::mem::take(&mut received)));
            if last.is_none() && (user.attachment.is_some() || now < user.sleeps_until) {
                break;
            }
            user.client.abandon_all();
            (user.attachment, user.operation) = (None, None);
            match user.program.next(last, now, &mut cluster.rng)? {
                NextStep::Call(call, attachment) => {
                    user.client.start(call, now);
                    user.attachment = Some(attachment);
                }
                NextStep::TupleOperation(operation, dies_at) => {
                    let (serials, answerers) = Default::default();
                    user.operation =
                        Some(Round { operation, dies_at, serials, left: 0, answerers });
                    user.attachment = Some(Attachment::new());
                }
                NextStep::Sleep(time) => user.sleeps_until = now + time,
                NextStep::End => {
                    self.clients.remove(&id);
                    return Ok(());
                }
            }
        }
        for ((to, _), request) in user.client.take_outbox() {
            let input = if matches!(request.body, RequestBody::Agent { .. }) {
                PeerInput::AgentMessage(StoreMessage::Request(request))
            } else {
                let attachment = user.attachment.clone().unwrap_or_default();
                PeerInput::NodeMessage(StoreMessage::Request(request), attachment)
            };
            cluster.send(own, to, Priority::Foreground, input);
        }
        cluster.wake_by(user.client.deadline().unwrap_or(user.sleeps_until), own);
        Ok(())
    }
}
