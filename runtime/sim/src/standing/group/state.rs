//! One state of the search, and the steps that lead on from it.

use std::hash::{BuildHasher, Hash, Hasher, RandomState};
use std::time::Duration;

use pagemesh_blockstore::save::{LoadReport, StartupPlan};
use pagemesh_blockstore::{
    Availability, CallId, GroupConfig, MetadataCommand, Provider, ProviderCommand,
    ProviderEnvelope, ProviderEvent, ProviderProcess, ReplicaReport, ReplicaStatus, StoreMetadata,
    StoreSettings,
};
use pagemesh_blockstore_client::{
    AllocRequest, Answer, Attachment, ClientRequest, GroupId, MetadataRequest, Origin, PeerId,
    Priority, Protocol, ProviderId, RequestBody, StoreMessage,
};
use pagemesh_membership::{MemberId, Replicated};
use pagemesh_os::codec;

use super::history::{self, BLOCK_BYTES, CommitHistory, GroupViolation};
use super::{Budget, GroupBug, GroupSearch};
use crate::shared::Shared;
use crate::standing::host::{ADDRESS, node_profile};

const GROUP: GroupId = GroupId(1);
/// Longer than all the time-outs of a run together, so that only an absence ends a lease.
const LEASE: Duration = Duration::from_secs(10);
/// Clients up to this number make the put of their number. The others read.
const LAST_WRITER: u8 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GroupStep {
    /// A client's call arrives at a node. `suspects` says that the client finds all others silent.
    Call {
        client: u8,
        node: usize,
        suspects: bool,
    },
    /// The message at this index arrives.
    Deliver(usize),
    /// The message at this index leaves its link's order.
    Delay(usize),
    /// A node learns of one of the configurations that it has missed, and skips the earlier ones.
    Configure {
        node: usize,
        index: usize,
    },
    /// The report at this index reaches the master.
    Report(usize),
    Timeout(usize),
    /// A node crashes, and the master learns of it. A crash that the master has yet to learn of is
    /// the same as a node that takes no step.
    Crash(usize),
    /// A node's lease runs out, and the master goes on without it.
    Excuse(usize),
    /// The master takes an excused node back.
    Readmit(usize),
    /// A readmitted node that knows the latest configuration gets a new lease.
    Lease(usize),
    Retire(usize),
}

#[derive(Clone)]
struct Master(StoreMetadata);

impl Hash for Master {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.snapshot().hash(hasher);
    }
}

#[derive(Clone, Hash)]
struct SearchNode {
    provider: Provider,
    clock: Duration,
    /// The node's replica, and the puts that it has.
    copy: Option<(ReplicaStatus, &'static [u8])>,
}

/// A place in the store, as its agent and the master see it.
#[derive(Clone, Default, Hash)]
struct SearchHost {
    /// `None` once the node has crashed.
    node: Option<Shared<SearchNode>>,
    /// The configurations that the node has yet to learn of, oldest first.
    configs: Vec<Shared<GroupConfig>>,
    absences: u64,
    is_excused: bool,
    wants_lease: bool,
}

#[derive(Clone, Hash)]
struct InFlight {
    /// The sender, the receiver, and whether it has background priority.
    link: (usize, usize, bool),
    is_delayed: bool,
    envelope: Shared<ProviderEnvelope>,
}

#[derive(Clone, Hash)]
#[allow(clippy::derived_hash_with_manual_eq, reason = "equality is defined by the hash")]
pub struct GroupState {
    master: Shared<Master>,
    hosts: Vec<SearchHost>,
    /// Sorted by link, and on each link in the order of sending.
    messages: Vec<InFlight>,
    /// What the leader of the master's current epoch has reported.
    reports: Vec<ReplicaReport>,
    left: Budget,
    pub history: CommitHistory,
}

/// The search itself tells states apart by their hashes alone.
impl PartialEq for GroupState {
    fn eq(&self, other: &Self) -> bool {
        let hasher = RandomState::new();
        hasher.hash_one(self) == hasher.hash_one(other)
    }
}

fn node_id(place: usize) -> ProviderId {
    ProviderId { place, incarnation: 1 }
}

/// Tells the master that a node's process has started, or with `None` that it has ended.
fn process_command(place: usize, process: Option<ProviderProcess>) -> MetadataCommand {
    let (agent, restored) = (MemberId::first_at(place), LoadReport::default());
    MetadataCommand::Node { agent, provider: node_id(place), process, restored }
}

/// Whether the node at this place must keep a copy under `config`.
fn is_holder(config: &GroupConfig, place: usize) -> bool {
    config.holders().any(|holder| holder.place == place)
}

fn request_command(client: usize, request: MetadataRequest) -> MetadataCommand {
    let call = CallId { client: client as u64, serial: 1 };
    MetadataCommand::Request { call, via: 0, origin: Origin::default(), request }
}

impl GroupState {
    /// A new group whose first leader has settled it, with nothing on its way.
    pub fn settled(search: &GroupSearch) -> Result<Self, GroupViolation> {
        let places = 0..search.copies + search.spares;
        let profiles = places.clone().map(|place| node_profile(place, None)).collect();
        let mut metadata =
            StoreMetadata::founding(StoreSettings::default(), profiles, &StartupPlan::default());
        let request = AllocRequest {
            bytes: BLOCK_BYTES,
            copies: Some(search.copies),
            protocol: search.protocol,
            is_spread: false,
            is_hashed: false,
            name: None,
        };
        let alloc = MetadataRequest::Alloc { id: GROUP, request, is_draft: false };
        let process = Some(ProviderProcess { address: ADDRESS, pid: 1 });
        let starts = places.clone().map(|place| process_command(place, process));
        for command in starts.chain([request_command(usize::MAX, alloc)]) {
            metadata.apply(&codec::to_bytes(&command));
        }
        let host = |place| {
            let mut provider = Provider::new(node_id(place), Default::default());
            let (clock, all) = (Duration::ZERO, places.clone().map(node_id).collect());
            provider.on_command(ProviderCommand::InService(all), clock);
            let node = Some(Shared::new(SearchNode { provider, clock, copy: None }));
            SearchHost { node, wants_lease: search.has_leases, ..SearchHost::default() }
        };
        let (master, hosts) = (Shared::new(Master(metadata)), places.clone().map(host).collect());
        let (messages, reports, history) = Default::default();
        let left = Budget { timeouts: u8::MAX, ..Budget::default() };
        let mut state = Self { master, hosts, messages, reports, left, history };
        state.announce_config(search);
        let mut steps = Vec::new();
        loop {
            state.list_steps(search, &mut steps);
            let Some(step) =
                steps.drain(..).min_by_key(|step| matches!(step, GroupStep::Timeout(_)))
            else {
                return Ok(Self { left: search.budget, ..state });
            };
            state.step(search, step)?;
        }
    }

    fn config(&self) -> &GroupConfig {
        self.master.0.group(GROUP).expect("it is never freed").1
    }

    fn copies(&self) -> impl Iterator<Item = (usize, ReplicaStatus, &'static [u8])> {
        let hosts = self.hosts.iter().enumerate();
        hosts.filter_map(|(place, host)| {
            host.node.as_ref()?.copy.map(|(status, puts)| (place, status, puts))
        })
    }

    pub fn list_steps(&self, search: &GroupSearch, steps: &mut Vec<GroupStep>) {
        let left = self.left;
        for (index, message) in self.messages.iter().enumerate() {
            let is_in_line = |other: &InFlight| other.link == message.link && !other.is_delayed;
            if message.is_delayed {
                steps.push(GroupStep::Deliver(index));
            } else if !self.messages[..index].iter().any(is_in_line) {
                steps.push(GroupStep::Deliver(index));
                // The last message on a link can wait, or never arrive, without breaking the order.
                let has_successor = self.messages[index + 1..].iter().any(is_in_line);
                steps.extend((has_successor && left.delays > 0).then_some(GroupStep::Delay(index)));
            }
        }
        steps.extend((0..self.reports.len()).map(GroupStep::Report));
        let puts_sent = search.budget.puts.saturating_sub(left.puts);
        let clients = (1..=puts_sent)
            .filter(|_| left.repeats > 0)
            .chain((left.puts > 0).then_some(puts_sent + 1))
            .chain((left.reads > 0).then_some(LAST_WRITER + left.reads));
        for (node, host) in self.hosts.iter().enumerate() {
            let Some(running) = &host.node else { continue };
            steps.extend((0..host.configs.len()).map(|index| GroupStep::Configure { node, index }));
            let is_holder = is_holder(self.config(), node);
            let has_timer = running.provider.deadline().is_some();
            let possible = [
                (GroupStep::Timeout(node), left.timeouts > 0 && has_timer),
                (GroupStep::Crash(node), left.crashes > 0 && is_holder),
                (GroupStep::Excuse(node), left.absences > 0 && is_holder && !host.is_excused),
                (GroupStep::Readmit(node), left.returns > 0 && host.is_excused),
                (GroupStep::Lease(node), host.wants_lease && host.configs.is_empty()),
                (GroupStep::Retire(node), left.retirements > 0 && is_holder),
            ];
            steps.extend(possible.into_iter().filter_map(|(step, is_so)| is_so.then_some(step)));
            for client in clients.clone().filter(|_| running.copy.is_some()) {
                let call = |suspects| GroupStep::Call { client, node, suspects };
                steps.push(call(false));
                steps.extend((left.takeovers > 0).then_some(call(true)));
            }
        }
    }

    /// Returns false if the step has only used up its budget, so that the search can leave it out.
    pub fn step(&mut self, search: &GroupSearch, step: GroupStep) -> Result<bool, GroupViolation> {
        let mut is_new = true;
        match step {
            GroupStep::Call { client, node, suspects } => {
                is_new = self.call(search, client, node, suspects)?
            }
            GroupStep::Deliver(index) => {
                let InFlight { link: (from, to, _), envelope, .. } = self.messages.remove(index);
                let ProviderEnvelope { message, attachment, .. } = (*envelope).clone();
                self.run_node(to, |SearchNode { provider, clock, .. }| {
                    provider.on_message(PeerId::Node(node_id(from)), message, attachment, *clock)
                })?;
            }
            GroupStep::Delay(index) => {
                self.left.delays -= 1;
                self.messages[index].is_delayed = true;
            }
            GroupStep::Configure { node, index } => {
                let config =
                    self.hosts[node].configs.drain(..=index).next_back().expect("it was listed");
                let command = if is_holder(&config, node) {
                    let (spec, _) = self.master.0.group(GROUP).expect("it is never freed");
                    ProviderCommand::Assign(GROUP, spec.clone(), (*config).clone())
                } else {
                    ProviderCommand::Drop(GROUP)
                };
                self.run_node(node, |node| node.provider.on_command(command, node.clock))?;
            }
            GroupStep::Report(index) => {
                let report = (GROUP, self.config().epoch, self.reports.remove(index));
                self.tell_master(search, MetadataCommand::Reports(vec![report]));
            }
            GroupStep::Timeout(node) => {
                self.left.timeouts -= 1;
                self.run_node(node, |node| {
                    node.clock = node.clock.max(node.provider.deadline().expect("it was listed"))
                })?;
            }
            GroupStep::Crash(node) => {
                self.left.crashes -= 1;
                self.hosts[node] = SearchHost::default();
                self.messages.retain(|message| message.link.1 != node);
                self.tell_master(search, process_command(node, None));
            }
            GroupStep::Excuse(node) => {
                self.left.absences -= 1;
                let is_lease_over =
                    search.has_leases && search.bug != Some(GroupBug::DropsLeaseHolder);
                if is_lease_over && let Some(node) = &mut self.hosts[node].node {
                    node.make_mut().clock += LEASE;
                }
                self.set_availability(search, node, Availability::Away);
                self.hosts[node].absences += 1;
                self.set_availability(search, node, Availability::LeaseExpired);
            }
            GroupStep::Readmit(node) => {
                self.left.returns -= 1;
                self.set_availability(search, node, Availability::Present);
            }
            GroupStep::Lease(node) => {
                self.hosts[node].wants_lease = false;
                self.run_node(node, |node| {
                    node.provider.on_command(ProviderCommand::Lease(node.clock + LEASE), node.clock)
                })?;
            }
            GroupStep::Retire(place) => {
                self.left.retirements -= 1;
                let offer = MetadataRequest::Offer { place, bytes: 0 };
                self.tell_master(search, request_command(place, offer));
            }
        }
        self.check_durability(search).map(|()| is_new)
    }

    /// Returns false if the node has merely sent the client elsewhere, or has not taken over when
    /// the client `suspects` the others.
    fn call(
        &mut self,
        search: &GroupSearch,
        client: u8,
        node: usize,
        suspects: bool,
    ) -> Result<bool, GroupViolation> {
        let (op, attachment) = if client <= LAST_WRITER {
            let is_repeated = client <= search.budget.puts - self.left.puts;
            *(if is_repeated { &mut self.left.repeats } else { &mut self.left.puts }) -= 1;
            history::put(client)
        } else {
            self.left.reads -= 1;
            self.history.on_read_started(client.into());
            (history::get(), Attachment::new())
        };
        self.left.takeovers -= u8::from(suspects);
        let silent = (0..self.hosts.len()).filter(|&other| suspects && other != node).map(node_id);
        let body =
            RequestBody::Node { id: GROUP, op, wait: Duration::ZERO, silent: silent.collect() };
        let request = StoreMessage::Request(ClientRequest { serial: 1, body });
        let promised = |state: &Self| Some(state.hosts[node].node.as_ref()?.copy?.0.promised);
        let before = promised(self);
        let is_redirected = self.run_node(node, |SearchNode { provider, clock, .. }| {
            provider.on_message(PeerId::Client(client.into()), request, attachment, *clock)
        })?;
        Ok(if suspects { promised(self) != before } else { !is_redirected })
    }

    fn set_availability(&mut self, search: &GroupSearch, place: usize, availability: Availability) {
        let host = &mut self.hosts[place];
        host.is_excused = availability != Availability::Present;
        host.wants_lease = search.has_leases && !host.is_excused;
        let command =
            MetadataCommand::Availability(MemberId::first_at(place), availability, host.absences);
        self.tell_master(search, command);
    }

    fn tell_master(&mut self, search: &GroupSearch, command: MetadataCommand) {
        let before = self.config().clone();
        self.master.make_mut().0.carry_out(command);
        if self.config().epoch != before.epoch {
            self.reports.clear();
        }
        if *self.config() != before {
            self.announce_config(search);
        }
    }

    /// Queues the master's configuration for every node that has a copy, or is to have one.
    fn announce_config(&mut self, search: &GroupSearch) {
        let mut config = self.config().clone();
        if search.bug == Some(GroupBug::ForgetsFormerMembers) {
            config.former.clear();
        }
        let config = Shared::new(config);
        for (place, host) in self.hosts.iter_mut().enumerate() {
            let Some(node) = &host.node else { continue };
            let last = host.configs.last();
            let was_holder = last.map_or(node.copy.is_some(), |last| is_holder(last, place));
            if was_holder || is_holder(&config, place) {
                host.configs.push(config.clone());
            }
        }
    }

    /// Gives a node an input, and takes in all that it then sends. Clients get their answers at once,
    /// which is the worst case for a later read. Returns whether a client was sent elsewhere.
    fn run_node(
        &mut self,
        place: usize,
        input: impl FnOnce(&mut SearchNode),
    ) -> Result<bool, GroupViolation> {
        let node = self.hosts[place].node.as_mut().expect("a crashed node has no steps").make_mut();
        input(node);
        let (envelopes, event) = node.provider.advance(node.clock);
        node.copy = match node.provider.inspect(GROUP, &history::get()) {
            Some((status, (answer, bytes))) => Some((status, history::puts_in(&answer, &bytes)?)),
            None => None,
        };
        let (status, puts) = node.copy.unwrap_or_default();
        if status.is_committed {
            self.history.on_committed(puts, status.written_under)?;
        }
        if let Some(ProviderEvent::Reports(reports)) = event {
            let epoch = self.config().epoch;
            let current = reports.iter().filter(|report| report.1 == epoch);
            self.reports.extend(current.map(|report| report.2));
            self.reports.sort();
            self.reports.dedup();
        }
        let mut is_redirected = false;
        for envelope in envelopes {
            match (envelope.to, &envelope.message) {
                (PeerId::Client(client), StoreMessage::Reply { answer, .. }) => {
                    is_redirected |= matches!(answer, Answer::Redirect(_));
                    let ballot = status.written_under;
                    match answer {
                        Answer::Done => {
                            let put = client.try_into().expect("it is a writer");
                            self.history.on_acknowledged(put, puts, ballot)?
                        }
                        Answer::Redirect(_) => self.history.on_read_ended(client, None, ballot)?,
                        _ => {
                            let read = history::puts_in(answer, &envelope.attachment)?;
                            self.history.on_read_ended(client, Some(read), ballot)?
                        }
                    }
                }
                (PeerId::Node(to), _) if self.hosts[to.place].node.is_some() => {
                    let link = (place, to.place, envelope.priority == Priority::Background);
                    let index = self.messages.partition_point(|message| message.link <= link);
                    let envelope = Shared::new(envelope);
                    self.messages.insert(index, InFlight { link, is_delayed: false, envelope });
                }
                _ => {}
            }
        }
        Ok(is_redirected)
    }

    /// Every leader must have what earlier ballots have committed, and some node that the master
    /// counts on must have it all.
    fn check_durability(&self, search: &GroupSearch) -> Result<(), GroupViolation> {
        let (config, history) = (self.config(), &self.history);
        let mut leaders = self.copies().filter(|(_, status, _)| status.is_leader);
        if !leaders.all(|(_, status, puts)| history.is_kept_by(puts, Some(status.promised))) {
            return Err(GroupViolation::LostUpdate);
        }
        if config.members.is_empty() {
            let tolerance = match search.protocol {
                Protocol::WriteAll => search.copies - 1,
                Protocol::Majority => search.copies / 2,
            };
            let failures = |budget: Budget| usize::from(budget.crashes + budget.absences);
            let is_excusable = failures(search.budget) - failures(self.left) > tolerance;
            return if is_excusable { Ok(()) } else { Err(GroupViolation::GroupLost) };
        }
        let mut held = self.copies().filter(|&(place, ..)| is_holder(config, place));
        let is_kept =
            history.committed.is_empty() || held.any(|(.., puts)| history.is_kept_by(puts, None));
        if is_kept { Ok(()) } else { Err(GroupViolation::LostUpdate) }
    }

    pub fn has_changed_leader(&self) -> bool {
        self.history.committed.first().is_some_and(|(_, first)| {
            self.copies().any(|(place, status, _)| {
                status.is_leader
                    && status.is_committed
                    && status.promised > *first
                    && place != first.leader.place
            })
        })
    }

    pub fn has_changed_members(&self) -> bool {
        let config = self.config();
        let has_left = |place| config.members.iter().all(|member| member.place != place);
        config.is_settled
            && has_left(0)
            && self.history.committed.first().is_some_and(|(_, first)| first.epoch < config.epoch)
    }

    pub fn has_newcomer(&self, search: &GroupSearch) -> bool {
        self.config().is_settled
            && self.config().members.iter().any(|member| member.place >= search.copies)
    }
}
