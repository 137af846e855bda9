//! Follows a job from the start of its nodes to the end of its last process.

use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::Signal;
use pagemesh_node::control::{Channel, Command, Ending, HEARTBEAT, Notice, Problem};
use pagemesh_node::process::{Supervisor, send_signal};

use super::nodes::Plan;
use super::verdict::Verdict;
use crate::status::{NodeStatus, RankStatus, State, Status};

/// When one rank fails, the others get this long to print what they have to say.
const GRACE_AFTER_FAILURE: Duration = Duration::from_millis(250);
/// Ranks that handle a signal get this long to clean up; a second signal cuts it short.
const GRACE_AFTER_SIGNAL: Duration = Duration::from_secs(5);
/// A node that has been told to stop is killed after this.
const GRACE_TO_STOP: Duration = Duration::from_secs(5);

struct Node {
    /// `None` once the node has closed it.
    channel: Option<Channel>,
    is_reaped: bool,
    address: Option<SocketAddr>,
    is_connected: bool,
    is_finished: bool,
    /// Counted in the launcher's own ticks, so that a job stopped as a whole can be continued.
    silence: Duration,
}

enum Phase {
    Running,
    /// The verdict is in, and the ranks have until then to end by themselves.
    Ending(Instant),
    /// The nodes have been told to stop, and have until then.
    Stopping(Instant),
}

pub struct Watch<'a> {
    plan: &'a Plan<'a>,
    supervisor: &'a Supervisor,
    nodes: Vec<Node>,
    status: Status,
    is_status_stale: bool,
    phase: Phase,
    verdict: Option<Verdict>,
    start: Instant,
    next_tick: Instant,
    /// Like a node's silence, counted in ticks.
    time_starting: Duration,
}

impl<'a> Watch<'a> {
    pub fn new(plan: &'a Plan, supervisor: &'a Supervisor) -> Self {
        let start = Instant::now();
        Self {
            plan,
            supervisor,
            nodes: Vec::new(),
            status: Status::starting(plan.options.transport, plan.is_redundant),
            is_status_stale: true,
            phase: Phase::Running,
            verdict: None,
            start,
            next_tick: start + HEARTBEAT,
            time_starting: Duration::ZERO,
        }
    }

    pub fn run(mut self) -> (Status, Verdict) {
        if let Err(error) = self.start_nodes().and_then(|()| self.follow()) {
            self.conclude(Verdict::Problem(Problem::Other(format!("{error:#}"))), Duration::ZERO);
        }
        self.supervisor.kill_descendants();
        let verdict = self.verdict.take().expect("nodes end only after a verdict");
        self.status.end(verdict.state(), verdict.reason());
        self.save_status();
        (self.status, verdict)
    }

    fn start_nodes(&mut self) -> Result<()> {
        for id in 0..self.plan.nodes {
            let (pid, channel) = self.plan.start_node(id, self.supervisor)?;
            self.status.nodes.push(NodeStatus {
                id,
                pid,
                state: State::Starting,
                counters: Default::default(),
            });
            self.nodes.push(Node {
                channel: Some(channel),
                is_reaped: false,
                address: None,
                is_connected: false,
                is_finished: false,
                silence: Duration::ZERO,
            });
        }
        Ok(())
    }

    fn follow(&mut self) -> Result<()> {
        while !self.nodes.iter().all(|node| node.is_reaped) {
            if self.is_status_stale {
                self.save_status();
            }
            self.wait()?;
            self.on_signals()?;
            (0..self.nodes.len()).for_each(|id| self.hear(id));
            self.on_time()?;
        }
        Ok(())
    }

    fn wait(&self) -> Result<()> {
        let channels = self.nodes.iter().filter_map(|node| node.channel.as_ref()).map(|channel| {
            let writes = if channel.has_unsent() { PollFlags::POLLOUT } else { PollFlags::empty() };
            PollFd::new(channel.as_fd(), PollFlags::POLLIN | writes)
        });
        let mut descriptors: Vec<_> = channels
            .chain([PollFd::new(self.supervisor.signals.as_fd(), PollFlags::POLLIN)])
            .collect();
        let deadline = match self.phase {
            Phase::Running => self.next_tick,
            Phase::Ending(deadline) | Phase::Stopping(deadline) => deadline.min(self.next_tick),
        };
        let timeout = deadline.saturating_duration_since(Instant::now()) + Duration::from_millis(1);
        match poll(&mut descriptors, PollTimeout::try_from(timeout)?) {
            Ok(_) | Err(Errno::EINTR) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }

    fn on_signals(&mut self) -> Result<()> {
        while let Some(info) = self.supervisor.signals.read_signal()? {
            let signal = Signal::try_from(info.ssi_signo.cast_signed())?;
            // What the terminal sends has reached the ranks already.
            if signal != Signal::SIGCHLD && info.ssi_code != libc::SI_KERNEL {
                self.tell_all(&Command::Signal(signal as i32));
            }
            match signal {
                Signal::SIGCHLD | Signal::SIGUSR1 | Signal::SIGUSR2 => {}
                _ if matches!(self.verdict, Some(Verdict::Interrupted(_)))
                    && signal == Signal::SIGINT =>
                {
                    self.stop_nodes()
                }
                _ => self.conclude(Verdict::Interrupted(signal), GRACE_AFTER_SIGNAL),
            }
        }
        while let Some((pid, ending)) = self.supervisor.reap() {
            if let Some(id) = self.status.nodes.iter().position(|node| node.pid == pid) {
                self.on_node_ended(id, ending);
            }
        }
        Ok(())
    }

    fn on_node_ended(&mut self, id: usize, ending: Ending) {
        self.hear(id);
        self.nodes[id].is_reaped = true;
        let was_told_to = matches!(self.phase, Phase::Stopping(_)) && ending == Ending::Exited(0);
        if !was_told_to && !matches!(self.verdict, Some(Verdict::Success)) {
            self.status.nodes[id].state = State::Failed;
            self.conclude(Verdict::NodeDied { node: id, ending }, Duration::ZERO);
        }
    }

    fn hear(&mut self, id: usize) {
        while let Some(channel) = &mut self.nodes[id].channel {
            channel.flush();
            match channel.receive() {
                Ok(Some(notice)) => self.on_notice(id, notice),
                Ok(None) => return,
                Err(_) => self.nodes[id].channel = None,
            }
        }
    }

    fn on_notice(&mut self, id: usize, notice: Notice) {
        self.nodes[id].silence = Duration::ZERO;
        match notice {
            Notice::Listening(address) => {
                self.nodes[id].address = Some(address);
                if let Some(addresses) = self.nodes.iter().map(|node| node.address).collect() {
                    self.tell_all(&Command::Connect(addresses));
                }
            }
            Notice::Connected => {
                self.nodes[id].is_connected = true;
                self.status.nodes[id].state = State::Running;
                if self.nodes.iter().all(|node| node.is_connected) && self.verdict.is_none() {
                    self.tell_all(&Command::StartRanks);
                }
            }
            Notice::RankStarted { rank, pid } => {
                let ranks = &mut self.status.ranks;
                let place = ranks.partition_point(|earlier| earlier.rank < rank);
                ranks.insert(place, RankStatus { rank, pid, node: id, state: State::Running });
                if ranks.len() == self.plan.ranks {
                    (self.status.state, self.is_status_stale) = (State::Running, true);
                }
            }
            Notice::RankEnded { rank, ending } => self.on_rank_ended(rank, ending),
            Notice::Counters(counters) => self.status.nodes[id].counters = counters,
            Notice::Terminated if self.verdict.is_none() => {
                self.tell_all(&Command::Signal(Signal::SIGTERM as i32));
                self.conclude(Verdict::Interrupted(Signal::SIGTERM), GRACE_AFTER_SIGNAL);
            }
            Notice::Terminated => {}
            Notice::Finished => {
                self.nodes[id].is_finished = true;
                if self.nodes.iter().all(|node| node.is_finished) {
                    self.conclude(Verdict::Success, Duration::ZERO);
                }
            }
            // Nodes stop one after the other, so the later ones see their links close.
            Notice::Failed(_) if matches!(self.phase, Phase::Stopping(_)) => {}
            Notice::Failed(problem) => self.conclude(Verdict::Problem(problem), Duration::ZERO),
        }
    }

    fn on_rank_ended(&mut self, rank: usize, ending: Ending) {
        let (state, verdict) = match ending {
            Ending::Exited(0) => (State::Finished, None),
            Ending::Exited(code) => (State::Failed, Some(Verdict::RankExited { rank, code })),
            Ending::Killed(signal) => (State::Failed, Some(Verdict::RankKilled { rank, signal })),
        };
        if let Some(status) = self.status.ranks.iter_mut().find(|status| status.rank == rank) {
            status.state = state;
        }
        if let Some(verdict) = verdict {
            self.conclude(verdict, GRACE_AFTER_FAILURE);
        }
    }

    /// The first cause stands, unless it was only a symptom of the one that comes now.
    fn conclude(&mut self, verdict: Verdict, grace: Duration) {
        let is_root_cause = matches!(verdict, Verdict::NodeDied { .. } | Verdict::Interrupted(_));
        if self.verdict.as_ref().is_none_or(|first| first.may_be_a_symptom() && is_root_cause) {
            self.verdict = Some(verdict);
        }
        if matches!(self.phase, Phase::Running) {
            self.phase = Phase::Ending(Instant::now() + grace);
        }
    }

    fn on_time(&mut self) -> Result<()> {
        let now = Instant::now();
        if now >= self.next_tick {
            self.next_tick = now + HEARTBEAT;
            self.is_status_stale = true;
            self.count_silence();
        }
        match self.phase {
            Phase::Ending(deadline)
                if now >= deadline
                    || !self.status.ranks.iter().any(|rank| rank.state.is_live()) =>
            {
                self.stop_nodes();
            }
            Phase::Stopping(deadline) if now >= deadline => bail!("a node does not stop"),
            _ => {}
        }
        Ok(())
    }

    fn count_silence(&mut self) {
        let seconds = self.plan.options.node_timeout;
        let limit = Duration::from_secs(seconds.into());
        self.nodes
            .iter_mut()
            .filter(|node| !node.is_reaped)
            .for_each(|node| node.silence += HEARTBEAT);
        if let Some(id) = self.nodes.iter().position(|node| !node.is_reaped && node.silence > limit)
        {
            self.conclude(Verdict::NodeSilent { node: id, seconds }, Duration::ZERO);
            send_signal(self.status.nodes[id].pid, Signal::SIGKILL);
        }
        if let Some(id) = self.nodes.iter().position(|node| !node.is_connected) {
            self.time_starting += HEARTBEAT;
            if self.time_starting > limit {
                let message = format!(
                    "node {id} could not connect to the others in {seconds} s. If a firewall blocks UDP, use --transport tcp"
                );
                self.conclude(Verdict::Problem(Problem::Other(message)), Duration::ZERO);
            }
        }
    }

    fn stop_nodes(&mut self) {
        self.tell_all(&Command::Stop);
        self.phase = Phase::Stopping(Instant::now() + GRACE_TO_STOP);
    }

    fn tell_all(&mut self, command: &Command) {
        self.nodes
            .iter_mut()
            .filter_map(|node| node.channel.as_mut())
            .for_each(|channel| channel.send(command));
    }

    /// The job matters more than its status, so a full disk does not end it.
    fn save_status(&mut self) {
        self.is_status_stale = false;
        self.status.elapsed_seconds = self.start.elapsed().as_secs_f64();
        let _ = self.status.save(&self.plan.folder.path);
    }
}
