//! The loop that every agent runs: it waits for peers, the node, signals and the clock, and tells an
//! [`Agent`] what has happened.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::signal::Signal;
use pagemesh_membership::{ProcessExit, TICK, TICKS_PER_BEAT};
use pagemesh_net::{Mesh, MeshEvent};
use pagemesh_os::process::Supervisor;
use pagemesh_os::{Interest, Poller};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::node_process::NodeProcess;

const OTHER_TOKEN: u64 = 0;
const LIFELINE_TOKEN: u64 = 1;

/// The error with which a member of a job ends when the user has already been told why. The process
/// must exit with this code, and print nothing more.
#[derive(Debug, thiserror::Error)]
#[error("the job has not started")]
pub struct QuietExit(pub u8);

/// What differs between the agent of a job and that of a standing store. Each turn of the loop calls
/// [`act`](Self::act), waits, and then calls the `on_` methods in the order in which they stand here.
pub trait Agent {
    type Peer: Copy + Ord + Serialize + DeserializeOwned;
    type Message: Serialize + DeserializeOwned;
    type NodeEvent: DeserializeOwned;

    fn mesh(&mut self) -> &mut Mesh<Self::Peer, Self::Message>;
    fn node(&mut self) -> &mut NodeProcess;

    /// Advances the logic, and carries out what it asks for.
    fn act(&mut self) -> Result<()>;
    /// When to act again even if nothing happens. The loop never waits past the next tick.
    fn deadline(&self) -> Option<Instant>;

    /// A signal other than SIGCHLD has arrived.
    fn on_signal(&mut self, signal: Signal, is_from_terminal: bool);
    fn on_node_event(&mut self, event: Self::NodeEvent);
    /// The node has closed its channel. It counts as dead only once it is reaped.
    fn on_node_hangup(&mut self) {}
    /// The node has been reaped, and so have all its descendants.
    fn on_node_ended(&mut self, ending: ProcessExit);
    /// A child other than the node has been reaped.
    fn on_child_ended(&mut self, _pid: u32, _ending: ProcessExit) {}
    fn on_mesh_event(&mut self, event: MeshEvent<Self::Peer, Self::Message>);
    /// Called once a [`TICK`]. One tick in [`TICKS_PER_BEAT`] is a beat.
    fn on_tick(&mut self, is_beat: bool);
}

/// Lets another thread end the loop's wait.
#[derive(Clone)]
pub struct LoopWaker(Arc<EventFd>);

impl LoopWaker {
    pub fn wake(&self) {
        let _ = self.0.write(1);
    }
}

pub struct EventLoop<'a> {
    pub supervisor: &'a Supervisor,
    pub waker: LoopWaker,
    /// Watches all sources but the peers. The mesh watches it in turn, so that a peer's message
    /// costs only one wait.
    poller: Poller,
    /// What the poller watches the node's channel for. `None` until the channel has been added.
    channel_interest: Option<Interest>,
    lifeline: Option<OwnedFd>,
    next_tick: Instant,
    ticks: u32,
}

impl<'a> EventLoop<'a> {
    pub fn new<Id, T>(supervisor: &'a Supervisor, mesh: &Mesh<Id, T>) -> Result<Self>
    where
        Id: Copy + Ord + Serialize + DeserializeOwned,
        T: Serialize + DeserializeOwned,
    {
        let poller = Poller::new()?;
        let waker = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        poller.add(&waker, OTHER_TOKEN)?;
        poller.add(&supervisor.signals, OTHER_TOKEN)?;
        mesh.watch(&poller)?;
        Ok(Self {
            supervisor,
            waker: LoopWaker(Arc::new(waker)),
            poller,
            channel_interest: None,
            lifeline: None,
            next_tick: Instant::now() + TICK,
            ticks: 0,
        })
    }

    /// Makes the loop fail with [`QuietExit`] once the other end of `lifeline` is closed. The loop
    /// does not read from it, since it may carry rank 0's input.
    pub fn watch_lifeline(&mut self, lifeline: OwnedFd) -> Result<()> {
        self.poller.add(&lifeline, LIFELINE_TOKEN)?;
        self.poller.set_interest(&lifeline, LIFELINE_TOKEN, Interest::HangUp)?;
        self.lifeline = Some(lifeline);
        Ok(())
    }

    /// Runs until `is_done` holds after the agent has acted.
    pub fn run_until<A: Agent>(
        &mut self,
        agent: &mut A,
        is_done: impl Fn(&A) -> bool,
    ) -> Result<()> {
        loop {
            agent.act()?;
            if is_done(agent) {
                return Ok(());
            }
            self.watch_channel(agent.node())?;
            let deadline = agent.deadline().map_or(self.next_tick, |due| due.min(self.next_tick));
            if agent.mesh().turn(deadline.saturating_duration_since(Instant::now()))? {
                self.serve_local_sources(agent)?;
            }
            while let Some(event) = agent.mesh().next_event() {
                agent.on_mesh_event(event);
            }
            if Instant::now() >= self.next_tick {
                (self.next_tick, self.ticks) = (Instant::now() + TICK, self.ticks.wrapping_add(1));
                agent.on_tick(self.ticks.is_multiple_of(TICKS_PER_BEAT));
            }
        }
    }

    /// Keeps the poller in line with the node's channel. A closed channel leaves the poller by itself.
    fn watch_channel(&mut self, node: &NodeProcess) -> Result<()> {
        let Some(channel) = &node.channel else { return Ok(()) };
        if self.channel_interest.is_none() {
            self.poller.add(channel, OTHER_TOKEN)?;
        }
        let wanted = if channel.has_unsent() { Interest::ReadOrWrite } else { Interest::Read };
        if self.channel_interest.replace(wanted).unwrap_or(Interest::Read) != wanted {
            self.poller.set_interest(channel, OTHER_TOKEN, wanted)?;
        }
        Ok(())
    }

    fn serve_local_sources(&mut self, agent: &mut impl Agent) -> Result<()> {
        ensure!(
            self.poller.wait(Duration::ZERO)?.all(|ready| ready.token != LIFELINE_TOKEN),
            QuietExit(1)
        );
        let _ = self.waker.0.read();
        while let Some((signal, is_from_terminal)) = next_signal(self.supervisor)? {
            agent.on_signal(signal, is_from_terminal);
        }
        while let Some((pid, ending)) = self.supervisor.reap() {
            if agent.node().pid == Some(pid) {
                // The pid goes first, as it may name another process from now on.
                agent.node().pid = None;
                read_channel(agent);
                (agent.node().channel, self.channel_interest) = (None, None);
                self.supervisor.kill_descendants();
                agent.on_node_ended(ending);
            } else {
                agent.on_child_ended(pid, ending);
            }
        }
        read_channel(agent);
        Ok(())
    }
}

/// Sends the node what is queued for it, and passes on all that it has sent.
fn read_channel(agent: &mut impl Agent) {
    while let Some(channel) = &mut agent.node().channel {
        channel.flush();
        match channel.receive() {
            Ok(Some(event)) => agent.on_node_event(event),
            Ok(None) => return,
            Err(_) => {
                agent.node().channel = None;
                agent.on_node_hangup();
            }
        }
    }
}

/// The next pending signal other than SIGCHLD, and whether the terminal has sent it.
pub fn next_signal(supervisor: &Supervisor) -> Result<Option<(Signal, bool)>> {
    while let Some(info) = supervisor.signals.read_signal()? {
        let signal = Signal::try_from(info.ssi_signo.cast_signed())?;
        if signal != Signal::SIGCHLD {
            return Ok(Some((signal, info.ssi_code == libc::SI_KERNEL)));
        }
    }
    Ok(None)
}
