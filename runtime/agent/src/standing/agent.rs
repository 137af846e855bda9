//! A standing store's agent: connects a [`ClusterManager`] to the event loop, and starts its
//! provider again whenever that ends.

use std::fs::File;
use std::io::ErrorKind;
use std::mem::ManuallyDrop;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::sys::signal::Signal;
use pagemesh_blockstore::save::LoadPlan;
use pagemesh_blockstore::{
    AgentExit, ClusterManager, ManagerAction, ManagerMessage, NodeProfile, ProviderEvent,
    StorePhase, peer_id,
};
use pagemesh_blockstore_client::{Answer, Cause, Credentials, PeerId, Refusal, StoreMessage};
use pagemesh_membership::{ProcessExit, TICK};
use pagemesh_net::{Binding, Mesh, MeshEvent};
use pagemesh_node::provider::{ProviderSetup, host_time, save_folders};
use pagemesh_os::process::{Supervisor, close_inherited};

use super::folder;
use super::starting::{Admission, HostReport, StoreAgentTask};
use crate::bootstrap::address::{self, Destination};
use crate::bootstrap::agent_process::{AgentSetup, answer_starter, read_setup};
use crate::bootstrap::message;
use crate::console::{say, warn};
use crate::event_loop::{Agent, EventLoop};
use crate::machine::{available_memory, host_name};
use crate::node_process::NodeProcess;

/// By default a host's nodes offer this fraction of its memory. The rest is for jobs, and for puts on
/// their way.
const SHARE_OF_MEMORY: usize = 4;
/// A provider that ends at once is not started more often than this.
const RESTART_PAUSE: Duration = Duration::from_millis(200);
/// How long an agent stays after its end, so that its last messages can leave.
const LINGER: Duration = Duration::from_millis(100);
/// How long it stays if the other agents have yet to learn of the end, or `pagemesh up` of a failure.
const LONG_LINGER: Duration = Duration::from_secs(3);
/// After SIGTERM, how long the agent waits for the store to begin saving.
const GRACE: Duration = Duration::from_secs(10);

type StoreMesh = Mesh<PeerId, StoreMessage<ManagerMessage>>;

/// What the agent has set up on its host before it is admitted.
struct StoreHostContext {
    dir: PathBuf,
    credentials: Credentials,
    place: usize,
    /// `down` waits for this lock, so only the end of the process may release it.
    lock: ManuallyDrop<File>,
    binding: Binding,
    mesh: StoreMesh,
}

struct StoreAgent<'a> {
    host: StoreHostContext,
    manager: ClusterManager,
    supervisor: &'a Supervisor,
    /// What the provider loads while the store comes up.
    saves: LoadPlan,
    provider: NodeProcess,
    may_start_at: Instant,
    /// The roster's revision when it was last acted on, and whether the store was serving then.
    seen_roster: Option<(u64, bool)>,
    /// When SIGTERM or SIGINT first arrived.
    terminated_at: Option<Instant>,
    /// When the manager decided that this agent ends.
    ended_at: Option<Instant>,
    /// Why this host could not commit the store's save.
    commit_failure: Option<Refusal>,
    /// Why the last save since the signal has failed.
    save_failure: Option<String>,
}

/// The work of an agent that `up`, `join` or `rejoin` has started.
pub fn run() -> Result<()> {
    close_inherited();
    let (setup, stream) = read_setup::<StoreAgentTask>(None)?;
    let settings = setup.task.0.settings.clone();
    let prepared = prepare_host(setup);
    answer_starter(prepared.as_ref().map(|(_, report)| report))?;
    let (Ok((mut host, _)), Ok(Admission { id, founding, saves })) =
        (prepared, message::read(stream))
    else {
        // The starter tells the user why.
        return Ok(());
    };
    let supervisor = Supervisor::new()?;
    detach(&host)?;
    host.mesh.rename(peer_id(id));
    let mut event_loop = EventLoop::new(&supervisor, &host.mesh)?;
    let mut agent = StoreAgent {
        manager: ClusterManager::new(id, &settings, founding),
        host,
        supervisor: &supervisor,
        saves,
        provider: NodeProcess::default(),
        may_start_at: Instant::now(),
        seen_roster: None,
        terminated_at: None,
        ended_at: None,
        commit_failure: None,
        save_failure: None,
    };
    let result = event_loop.run_until(&mut agent, StoreAgent::may_leave);
    if result.is_ok() && agent.ended_at.is_none() {
        say(format_args!(
            "node {} ends on a signal, and the store could not be saved: {}",
            agent.host.place,
            agent.save_failure.as_deref().unwrap_or("too few of its nodes answer")
        ));
    }
    supervisor.kill_descendants();
    result
}

/// Takes the node's place in the folder, starts to listen, and looks at what the host has.
fn prepare_host(setup: AgentSetup<StoreAgentTask>) -> Result<(StoreHostContext, HostReport)> {
    let (login, (store, node)) = (setup.host(), setup.task);
    let (dir, credentials, place) = (PathBuf::from(store.dir), store.credentials, node.place);
    folder::create(&dir)?;
    let lock = ManuallyDrop::new(folder::lock_place(&dir, place)?);
    let peers = store.peer_ip.map_or(Destination::ThisMachine, Destination::Host);
    let binding = address::choose(&setup.cluster, peers)?;
    let mut mesh = credentials.mesh(PeerId::Client(0))?;
    let memory = available_memory()?;
    let profile = NodeProfile {
        place,
        login,
        host: host_name(),
        address: mesh.listen(&binding)?,
        pid: std::process::id(),
        group: node.location.group,
        offer: node.offer.unwrap_or(memory / SHARE_OF_MEMORY / node.nodes_on_host),
        memory,
        succeeds: node.succeeds,
    };
    profile.check_offer(profile.offer)?;
    let finds_old_key = Credentials::path_in(&dir).exists();
    let report = HostReport { profile, saves: save_folders(&dir).inventory()?, finds_old_key };
    Ok((StoreHostContext { dir, credentials, place, lock, binding, mesh }, report))
}

/// Lets go of all that the starter's shell could wait for or signal, and tells the starter so.
fn detach(host: &StoreHostContext) -> Result<()> {
    let _ = nix::unistd::setsid();
    std::env::set_current_dir("/")?;
    let null = File::options().read(true).write(true).open("/dev/null")?;
    nix::unistd::dup2_stderr(folder::open_log(&host.dir)?)?;
    answer_starter(Ok(&()))?;
    Ok(nix::unistd::dup2_stdin(&null).and_then(|()| nix::unistd::dup2_stdout(&null))?)
}

impl StoreAgent<'_> {
    fn may_leave(&self) -> bool {
        let Some(time) = self.ended_at.map(|time| time.elapsed()) else {
            let is_saving =
                self.manager.leader().is_some() && self.manager.metadata().phase.is_going_down();
            return self.terminated_at.is_some_and(|time| time.elapsed() > GRACE) && !is_saving;
        };
        let is_leader = self.manager.leader().is_some_and(|leader| leader.place == self.host.place);
        let is_needed = match self.manager.ending() {
            Some(AgentExit::Failed(_)) => true,
            Some(AgentExit::Closed(_)) if is_leader => {
                self.manager.agents().any(|(agent, _)| self.host.mesh.is_connected(agent))
            }
            _ => false,
        };
        time > if is_needed { LONG_LINGER } else { LINGER }
    }

    /// Once the manager has decided that this agent ends: commits the save, if there is one, removes the
    /// key file, and ends the provider.
    fn finish_if_ended(&mut self) {
        let Some(ending) = self.manager.ending().filter(|_| self.ended_at.is_none()) else {
            return;
        };
        let StoreHostContext { dir, credentials, place, .. } = &self.host;
        if let Some(save) = ending.saved()
            && let Err(error) = save_folders(dir).commit(*place, save)
        {
            let reason = format!("the store is down, but on node {place} {error:#}");
            say(&reason);
            self.commit_failure = Some(Cause::Unavailable.because(reason));
        }
        ending.saved().iter().flat_map(|save| &save.warnings).for_each(warn);
        if *ending == AgentExit::Stalled {
            say(format_args!("node {place} ends, since the store's hosts have not all met"));
        }
        let phase = &self.manager.metadata().phase;
        let has_served = !matches!(phase, StorePhase::Starting { .. } | StorePhase::Failed(_));
        if *ending != AgentExit::Removed && has_served {
            folder::remove_key(dir, credentials);
        }
        (self.provider.channel, self.ended_at) = (None, Some(Instant::now()));
    }

    /// Keeps the mesh and the key file in line with the store's agents.
    fn follow_roster(&mut self) {
        let is_serving =
            self.manager.metadata().phase == StorePhase::Serving && self.manager.ending().is_none();
        let roster = (self.manager.roster(), is_serving);
        if self.seen_roster.replace(roster) == Some(roster) {
            return;
        }
        let StoreHostContext { dir, credentials, mesh, .. } = &mut self.host;
        credentials.agents = self.manager.agents().collect();
        credentials.agents.iter().for_each(|&(agent, address)| mesh.introduce(agent, address));
        if is_serving
            && !credentials.agents.is_empty()
            && let Err(error) = folder::write_key(dir, credentials)
        {
            say(format_args!("cannot write the key file in {dir:?}: {error:#}"));
        }
    }

    fn start_provider_if_wanted(&mut self) {
        let Some(id) = self.manager.wanted_node().filter(|_| Instant::now() >= self.may_start_at)
        else {
            return;
        };
        self.may_start_at = Instant::now() + RESTART_PAUSE;
        let StoreHostContext { dir, credentials, lock, binding, .. } = &self.host;
        let is_starting = matches!(self.manager.metadata().phase, StorePhase::Starting { .. });
        let saves = if is_starting { self.saves.clone() } else { LoadPlan::default() };
        let setup = ProviderSetup {
            id,
            credentials: credentials.clone(),
            binding: binding.clone(),
            store: dir.into(),
            saves,
        };
        // The store outlives builds and upgrades, which replace the file at the executable's path.
        let mut command = Command::new("/proc/self/exe");
        command.arg0("pagemesh").arg("provider");
        match self.provider.start(self.supervisor, command, lock.as_fd(), Signal::SIGKILL, &setup) {
            Ok(pid) => self.manager.on_node_started(id, pid),
            Err(error) => say(format_args!("cannot start node {}: {error:#}", id.place)),
        }
    }
}

impl Agent for StoreAgent<'_> {
    type Peer = PeerId;
    type Message = StoreMessage<ManagerMessage>;
    type NodeEvent = ProviderEvent;

    fn mesh(&mut self) -> &mut StoreMesh {
        &mut self.host.mesh
    }

    fn node(&mut self) -> &mut NodeProcess {
        &mut self.provider
    }

    fn act(&mut self) -> Result<()> {
        self.start_provider_if_wanted();
        let actions = self.manager.advance();
        self.follow_roster();
        // The commit goes first, since the answer to `pagemesh down` is among the actions.
        self.finish_if_ended();
        for action in actions {
            match action {
                ManagerAction::Send(to, mut message) => {
                    if let Some(failure) = &self.commit_failure
                        && let StoreMessage::Reply { answer, .. } = &mut message
                        && matches!(answer, Answer::Done | Answer::Text(_))
                    {
                        *answer = Answer::Refused(failure.clone());
                    }
                    self.host.mesh.send(to, &message)
                }
                ManagerAction::Command(command) => self.provider.send(&command),
            }
        }
        Ok(())
    }

    /// An agent that has ended looks often at whether it may leave.
    fn deadline(&self) -> Option<Instant> {
        self.ended_at.map(|_| Instant::now() + TICK / 50)
    }

    fn on_signal(&mut self, signal: Signal, _is_from_terminal: bool) {
        if matches!(signal, Signal::SIGTERM | Signal::SIGINT) {
            self.terminated_at.get_or_insert_with(Instant::now);
            self.manager.terminate();
        }
    }

    fn on_node_event(&mut self, event: ProviderEvent) {
        self.manager.on_provider_event(event);
    }

    fn on_node_hangup(&mut self) {
        self.provider.kill();
    }

    fn on_node_ended(&mut self, ending: ProcessExit) {
        if self.ended_at.is_none() {
            let place = self.host.place;
            say(format_args!("node {place} has ended ({ending:?}), and is started again"));
        }
        self.manager.on_node_ended();
    }

    fn on_mesh_event(&mut self, event: MeshEvent<PeerId, Self::Message>) {
        match event {
            MeshEvent::Message(from, message, _) => self.manager.on_message(from, message),
            MeshEvent::Gone(peer) => self.manager.on_gone(peer),
            MeshEvent::Failed(peer, error) if error.kind() == ErrorKind::ConnectionRefused => {
                self.manager.on_gone(peer)
            }
            MeshEvent::Failed(..) | MeshEvent::OtherVersion(_) => {}
        }
    }

    fn on_tick(&mut self, is_beat: bool) {
        self.manager.on_tick(host_time());
        // After a signal, the agent keeps asking the store to save itself and go down.
        if is_beat && self.terminated_at.is_some() {
            let failure = self.manager.metadata().save_failure().map(str::to_owned);
            self.save_failure = failure.or(self.save_failure.take());
            self.manager.terminate();
        }
    }
}
