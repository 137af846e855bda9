//! Hosts, clients, and the network between them, on virtual time.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;
use pagemesh_blockstore::save::{LoadPlan, SaveId, StartupPlan};
use pagemesh_blockstore::{
    AgentExit, ClusterManager, ManagerAction, ManagerMessage, Overview, Provider, ProviderCommand,
    ProviderEnvelope, ProviderEvent, ProviderMessage, StoreMetadata, StorePhase, StoreSettings,
};
use pagemesh_blockstore_client::Priority::{self, Background, Foreground};
use pagemesh_blockstore_client::{Attachment, PeerId, ProviderId, StoreMessage};
use pagemesh_membership::{MemberId, TICK};

use super::PlantedBug;
use super::disks::StoreDisks;
use super::host::{ADDRESS, StoreHost, node_profile};

pub const NODE_TIMEOUT: Duration = Duration::from_secs(2);
pub const CLIENT_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub enum PeerInput {
    /// A message to or from an agent.
    AgentMessage(StoreMessage<ManagerMessage>),
    /// A message to or from a node.
    NodeMessage(StoreMessage<ProviderMessage>, Attachment),
    /// The connection to the sender was turned away.
    Refusal,
    ProviderCommand(ProviderCommand),
    ProviderEvent(ProviderEvent),
    Tick,
    Wake,
}

pub struct SimEvent {
    pub from: PeerId,
    pub to: PeerId,
    pub input: PeerInput,
}

pub struct StoreCluster {
    pub rng: Rng,
    pub now: Duration,
    pub hosts: BTreeMap<usize, StoreHost>,
    /// These places reach only each other. Clients reach all.
    pub cut_off: BTreeSet<usize>,
    pub loss: f64,
    /// The chance that a message is held up for long.
    pub delays: f64,
    pub disks: StoreDisks,
    /// The saves that any node has begun to write since the store came up.
    pub attempted_saves: BTreeSet<SaveId>,
    /// Whether any agent has marked its file of a save as whole since the store came up.
    pub is_save_marked: bool,
    pub bug: Option<PlantedBug>,
    settings: StoreSettings,
    events: BTreeMap<(Duration, u64), SimEvent>,
    /// When each priority of each link has delivered all that it has.
    links: BTreeMap<(PeerId, PeerId, bool), Duration>,
    /// The earliest wake that is planned for each node and client.
    wakes: BTreeMap<PeerId, Duration>,
    /// How many events have been planned. Events of the same time keep that order.
    planned: u64,
}

fn place_of(peer: PeerId) -> Option<usize> {
    match peer {
        PeerId::Agent { place, .. } | PeerId::Node(ProviderId { place, .. }) => Some(place),
        PeerId::Client(_) => None,
    }
}

impl StoreCluster {
    pub fn new(rng: Rng, bug: Option<PlantedBug>) -> Self {
        Self {
            rng,
            now: Duration::ZERO,
            hosts: BTreeMap::new(),
            cut_off: BTreeSet::new(),
            loss: 0.0,
            delays: 0.0,
            disks: StoreDisks::new(bug),
            attempted_saves: BTreeSet::new(),
            is_save_marked: false,
            bug,
            settings: StoreSettings {
                node_timeout: NODE_TIMEOUT,
                client_timeout: CLIENT_TIMEOUT,
                ..StoreSettings::default()
            },
            events: BTreeMap::new(),
            links: BTreeMap::new(),
            wakes: BTreeMap::new(),
            planned: 0,
        }
    }

    /// Starts a store on new hosts, in place of all earlier ones. The folders are shared out among
    /// them.
    pub fn bring_up(&mut self, nodes: usize) -> Result<(), String> {
        self.hosts.clear();
        self.events.clear();
        self.wakes.clear();
        self.cut_off.clear();
        self.attempted_saves.clear();
        self.is_save_marked = false;
        let founders = (0..nodes).map(|place| node_profile(place, None)).collect();
        let startup = StartupPlan::plan(&self.disks.inventories(nodes)?, false, self.rng.u64(..))?;
        let mut metadata = StoreMetadata::founding(self.settings.clone(), founders, &startup);
        // Half the runs pace all repairs, since so few groups would never reach the backlog
        // otherwise.
        if self.rng.bool() {
            metadata.repairs_per_node = 0;
        }
        for (place, saves) in startup.load_plans.into_iter().enumerate() {
            self.start_agent(MemberId::first_at(place), Some(metadata.clone()), saves);
        }
        Ok(())
    }

    pub fn start_agent(&mut self, id: MemberId, founding: Option<StoreMetadata>, saves: LoadPlan) {
        let host = StoreHost {
            id,
            agent: Some(ClusterManager::new(id, &self.settings, founding)),
            node: None,
            agent_thaws_at: self.now,
            node_thaws_at: self.now,
            clock: (Duration::from_secs(self.rng.u64(..1000)), 0.99 + self.rng.f64() / 50.0),
            saves,
            has_committed: false,
        };
        let first_tick = self.now + TICK.mul_f64(self.rng.f64());
        self.plan_timer(first_tick, host.peer_id(), PeerInput::Tick);
        self.hosts.insert(id.place, host);
    }

    fn plan(&mut self, time: Duration, event: SimEvent) {
        self.planned += 1;
        self.events.insert((time, self.planned), event);
    }

    /// Plans an input that a peer gives to itself.
    pub fn plan_timer(&mut self, time: Duration, peer: PeerId, input: PeerInput) {
        self.plan(time, SimEvent { from: peer, to: peer, input });
    }

    /// Wakes a node or client at `time`, unless it is to wake by then anyway.
    pub fn wake_by(&mut self, time: Duration, peer: PeerId) {
        if self.wakes.get(&peer).is_none_or(|&planned| planned <= self.now || time < planned) {
            self.wakes.insert(peer, time);
            self.plan_timer(time, peer, PeerInput::Wake);
        }
    }

    /// Sends an input in order with those of its priority, without loss.
    fn pass(&mut self, from: PeerId, to: PeerId, priority: Priority, input: PeerInput) {
        let is_slow = priority == Background || self.rng.f64() < self.delays;
        let doublings = if self.delays > 0.0 { 6 } else { 1 };
        let longest = if is_slow { 30_000 << self.rng.u32(..doublings) } else { 500 };
        let latency = Duration::from_micros(self.rng.u64(20..longest));
        let free_at = self.links.entry((from, to, priority == Background)).or_default();
        *free_at = (self.now + latency).max(*free_at);
        let time = *free_at;
        self.plan(time, SimEvent { from, to, input });
    }

    pub fn send(&mut self, from: PeerId, to: PeerId, priority: Priority, input: PeerInput) {
        let sides = place_of(from).zip(place_of(to));
        if sides.is_some_and(|(a, b)| self.cut_off.contains(&a) != self.cut_off.contains(&b))
            || self.rng.f64() < self.loss
        {
            return;
        }
        // What was on its way on a broken connection may arrive after what a new one carries.
        if self.rng.f64() < self.loss {
            let late = self.now + Duration::from_millis(self.rng.u64(..3000));
            self.plan(late, SimEvent { from, to, input: input.clone() });
        }
        self.pass(from, to, priority, input);
    }

    /// The hosts whose agents run.
    pub fn live_hosts(&self) -> impl Iterator<Item = &StoreHost> {
        self.hosts.values().filter(|host| host.agent.is_some())
    }

    /// The store as the leading agent sees it, if there is one.
    pub fn overview(&self) -> Option<Overview> {
        let agents = self.hosts.values().filter_map(|host| Some((host.id, host.agent.as_ref()?)));
        let leaders = agents.filter(|(id, agent)| agent.leader() == Some(*id));
        let (id, agent) = leaders.max_by_key(|(_, agent)| agent.roster())?;
        Some(agent.metadata().overview(Some(id)))
    }

    pub fn kill_node(&mut self, place: usize) {
        let host = self.hosts.get_mut(&place).expect("it is a host");
        if let (Some(_), Some(agent)) = (host.node.take(), &mut host.agent) {
            host.node_thaws_at = self.now;
            agent.on_node_ended();
            let peer = host.peer_id();
            self.plan_timer(self.now, peer, PeerInput::Wake);
        }
    }

    pub fn kill_host(&mut self, place: usize) {
        self.hosts.entry(place).and_modify(|host| (host.agent, host.node) = (None, None));
    }

    pub fn kill_all_hosts(&mut self) {
        self.hosts.values_mut().for_each(|host| (host.agent, host.node) = (None, None));
    }

    /// Serves the next event before `limit`, and returns it if it is for a client.
    pub fn step(&mut self, limit: Duration) -> Option<SimEvent> {
        let Some(entry) = self.events.first_entry().filter(|entry| entry.key().0 < limit) else {
            self.now = self.now.max(limit);
            return None;
        };
        let ((time, number), event) = entry.remove_entry();
        self.now = time;
        let Some(place) = place_of(event.to) else { return Some(event) };
        let thaws_at = self.hosts.get(&place).and_then(|host| match event.to {
            PeerId::Node(id) => (host.node_id() == Some(id)).then_some(host.node_thaws_at),
            agent => {
                (agent == host.peer_id() && host.agent.is_some()).then_some(host.agent_thaws_at)
            }
        });
        let is_message =
            matches!(event.input, PeerInput::AgentMessage(_) | PeerInput::NodeMessage(..));
        match (thaws_at, event.to) {
            (None, _) if is_message => {
                self.send(event.to, event.from, Foreground, PeerInput::Refusal)
            }
            (None, _) => {}
            // The event keeps its number, so a link stays in order even if the freeze is prolonged.
            (Some(later), _) if later > time => drop(self.events.insert((later, number), event)),
            (_, PeerId::Node(id)) => self.run_node(id, event),
            _ => self.run_agent(place, event),
        }
        if self.disks.faults().failed_call.is_some() {
            self.kill_all_hosts();
        }
        None
    }

    fn run_agent(&mut self, place: usize, SimEvent { from, to: own, input }: SimEvent) {
        let host = self.hosts.get_mut(&place).expect("it was just found");
        let (time, is_tick) = (host.time(self.now), matches!(input, PeerInput::Tick));
        let mut agent = host.agent.take().expect("it was just found");
        let node = host.node_id().map(PeerId::Node);
        match input {
            PeerInput::AgentMessage(message) => agent.on_message(from, message),
            PeerInput::Refusal => agent.on_gone(from),
            PeerInput::ProviderEvent(event) if node == Some(from) => agent.on_provider_event(event),
            PeerInput::Tick => {
                agent.on_tick(time);
                if node.is_some() && host.node_thaws_at <= self.now {
                    agent.on_provider_event(ProviderEvent::Alive);
                }
            }
            _ => {}
        }
        let serving = agent.wanted_node().map(|id| {
            let is_starting = matches!(agent.metadata().phase, StorePhase::Starting { .. });
            let (loaded, restored) =
                if is_starting { self.disks.load(&host.saves) } else { Default::default() };
            agent.on_node_started(id, 1);
            host.node = Some((id, Provider::new(id, loaded)));
            ProviderEvent::Serving { address: ADDRESS, restored }
        });
        let (actions, node) = (agent.advance(), host.node_id().map(PeerId::Node));
        if let Some(saved) = agent.ending().and_then(AgentExit::saved)
            && !std::mem::replace(&mut host.has_committed, true)
        {
            self.is_save_marked |= self.disks.commit(place, saved.clone());
        }
        if agent.ending() == Some(&AgentExit::Removed) {
            host.node = None;
        } else {
            host.agent = Some(agent);
        }
        let mut commands = Vec::new();
        for action in actions {
            match action {
                ManagerAction::Command(command) => commands.push(command),
                ManagerAction::Send(to, message) => {
                    self.send(own, to, Foreground, PeerInput::AgentMessage(message))
                }
            }
        }
        if let Some(node) = node {
            if let Some(event) = serving {
                self.pass(node, own, Foreground, PeerInput::ProviderEvent(event));
            }
            for command in commands {
                self.pass(own, node, Foreground, PeerInput::ProviderCommand(command));
            }
        }
        if is_tick {
            self.plan_timer(self.now + TICK, own, PeerInput::Tick);
        }
    }

    fn run_node(&mut self, id: ProviderId, SimEvent { from, to: own, input }: SimEvent) {
        let host = self.hosts.get_mut(&id.place).expect("it was just found");
        let (time, agent, mut saved) = (host.time(self.now), host.peer_id(), None);
        let (_, provider) = host.node.as_mut().expect("it was just found");
        match input {
            PeerInput::NodeMessage(message, attachment) => {
                provider.on_message(from, message, attachment, time)
            }
            PeerInput::ProviderCommand(ProviderCommand::Save(descriptor, copies)) => {
                let (save, write) = (descriptor.id, provider.begin_save(descriptor, &copies));
                self.attempted_saves.insert(save);
                let result = self.disks.prepare(id.place, write, self.now);
                saved = Some(ProviderEvent::Saved(save, result));
            }
            PeerInput::ProviderCommand(ProviderCommand::Lease(_))
                if self.bug == Some(PlantedBug::EndlessLeases) =>
            {
                provider.on_command(ProviderCommand::Lease(Duration::MAX), time)
            }
            PeerInput::ProviderCommand(command) => provider.on_command(command, time),
            _ => {}
        }
        let (envelopes, event) = provider.advance(time);
        if let Some(due) = provider.deadline() {
            self.wake_by(self.now + due.saturating_sub(time) + Duration::from_micros(200), own);
        }
        for event in saved.into_iter().chain(event) {
            self.pass(own, agent, Foreground, PeerInput::ProviderEvent(event));
        }
        for ProviderEnvelope { to, priority, message, attachment } in envelopes {
            self.send(own, to, priority, PeerInput::NodeMessage(message, attachment));
        }
    }
}
