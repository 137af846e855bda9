//! Follows a job from the start of its nodes to the end of its last process.

mod notices;
mod recovery;

use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::Signal;
use pagemesh_checkpoint::{History, Level, node_of_rank};
use pagemesh_node::control::{Channel, Command, HEARTBEAT, Problem};
use pagemesh_node::process::{Supervisor, send_signal};
use pagemesh_pfs::{Layout, LocalDisks, NodeId};

use self::recovery::{Recovery, Step};
use super::job::Job;
use super::resume::Start;
use super::schedule::Schedule;
use super::verdict::Verdict;
use crate::status::{REJOIN_FILE, State, Status};

/// Ranks that handle a signal get this long to clean up; a second Ctrl-C cuts it short.
const GRACE_AFTER_SIGNAL: Duration = Duration::from_secs(5);
/// A node that has been told to stop is killed after this.
const GRACE_TO_STOP: Duration = Duration::from_secs(5);

/// A node's process, from its start until it is reaped.
struct Process {
    pid: u32,
    /// `None` once the node has closed it.
    channel: Option<Channel>,
    /// Counted in the launcher's own ticks, so that a job stopped as a whole can be continued.
    silence: Duration,
    /// It has been sent SIGKILL, for a reason that is already known.
    is_doomed: bool,
    progress: Progress,
}

/// How far a node has come in the current epoch.
#[derive(Default)]
struct Progress {
    /// From the end of the epoch before.
    history: Option<History>,
    address: Option<SocketAddr>,
    is_connected: bool,
    is_ready: bool,
    is_finished: bool,
}

enum Phase {
    /// At the job's start, too.
    Recovering(Box<Recovery>),
    Running,
    /// The verdict is in, and the ranks have until then to end by themselves.
    Ending(Instant),
    /// The nodes have been told to stop, and have until then.
    Stopping(Instant),
}

pub struct Watch<'a> {
    job: &'a Job<'a>,
    supervisor: &'a Supervisor,
    disks: LocalDisks,
    nodes: Vec<Option<Process>>,
    layout: Layout,
    epoch: u64,
    phase: Phase,
    verdict: Option<Verdict>,
    status: Status,
    is_status_stale: bool,
    schedule: Schedule,
    has_safe_points: bool,
    /// SIGTERM has come, and the job ends at its next permanent checkpoint.
    is_suspending: bool,
    /// Whether the store had two copies of everything when it was last opened.
    is_store_whole: bool,
    /// The failures since the job last got further, each crash counting ten times.
    strikes: u64,
    checkpoints_at_rollback: u64,
    start: Instant,
    next_tick: Instant,
    /// Like a node's silence, counted in ticks.
    time_connecting: Duration,
}

impl<'a> Watch<'a> {
    pub fn new(job: &'a Job, supervisor: &'a Supervisor) -> Self {
        let start = Instant::now();
        Self {
            job,
            supervisor,
            disks: LocalDisks { root: job.folder.path.clone() },
            nodes: Vec::new(),
            layout: Layout::full(0),
            epoch: 0,
            phase: Phase::Running,
            verdict: None,
            status: Status::starting(job.options.transport),
            is_status_stale: true,
            schedule: Schedule::new(job.options),
            has_safe_points: false,
            is_suspending: false,
            is_store_whole: true,
            strikes: 0,
            checkpoints_at_rollback: 0,
            start,
            next_tick: start + HEARTBEAT,
            time_connecting: Duration::ZERO,
        }
    }

    pub fn run(mut self, start: Start) -> (Status, Verdict) {
        let _ = std::fs::remove_file(self.job.folder.path.join(REJOIN_FILE));
        if let Err(error) = self.begin(start).and_then(|()| self.follow()) {
            self.conclude(Verdict::Problem(Problem::Other(format!("{error:#}"))), Duration::ZERO);
        }
        self.supervisor.kill_descendants();
        self.status.elapsed_seconds = self.start.elapsed().as_secs_f64();
        (self.status, self.verdict.expect("nodes end only after a verdict"))
    }

    fn follow(&mut self) -> Result<()> {
        while self.verdict.is_none() || self.processes().next().is_some() {
            if std::mem::take(&mut self.is_status_stale) {
                self.status.elapsed_seconds = self.start.elapsed().as_secs_f64();
                // The job matters more than its status, so a full disk does not end it.
                let _ = self.status.save(&self.job.folder.path);
            }
            self.wait()?;
            self.on_signals()?;
            (0..self.nodes.len()).for_each(|id| self.hear(id));
            self.advance_recovery()?;
            self.on_time()?;
        }
        Ok(())
    }

    fn processes(&self) -> impl Iterator<Item = &Process> {
        self.nodes.iter().flatten()
    }

    fn wait(&self) -> Result<()> {
        let channels = self.processes().filter_map(|node| node.channel.as_ref()).map(|channel| {
            let writes = if channel.has_unsent() { PollFlags::POLLOUT } else { PollFlags::empty() };
            PollFd::new(channel.as_fd(), PollFlags::POLLIN | writes)
        });
        let mut descriptors: Vec<_> = channels
            .chain([PollFd::new(self.supervisor.signals.as_fd(), PollFlags::POLLIN)])
            .collect();
        let deadline = match self.phase {
            Phase::Recovering(_) => None,
            Phase::Running => self.schedule.next_deadline(),
            Phase::Ending(deadline) | Phase::Stopping(deadline) => Some(deadline),
        };
        let deadline = deadline.map_or(self.next_tick, |deadline| deadline.min(self.next_tick));
        let timeout = deadline.saturating_duration_since(Instant::now()) + Duration::from_millis(1);
        match poll(&mut descriptors, PollTimeout::try_from(timeout)?) {
            Ok(_) | Err(Errno::EINTR) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }

    fn on_signals(&mut self) -> Result<()> {
        while let Some(info) = self.supervisor.signals.read_signal()? {
            // What the terminal sends has reached the ranks already.
            self.on_signal(
                Signal::try_from(info.ssi_signo.cast_signed())?,
                info.ssi_code != libc::SI_KERNEL,
            );
        }
        while let Some((pid, ending)) = self.supervisor.reap() {
            if let Some(id) =
                self.nodes.iter().position(|node| node.as_ref().is_some_and(|node| node.pid == pid))
            {
                self.on_node_ended(id, ending);
            }
        }
        Ok(())
    }

    fn on_signal(&mut self, signal: Signal, should_forward: bool) {
        match signal {
            Signal::SIGCHLD => return,
            Signal::SIGUSR1 | Signal::SIGUSR2 => {}
            Signal::SIGTERM if self.verdict.is_some() => return,
            Signal::SIGTERM if self.has_safe_points => {
                if !std::mem::replace(&mut self.is_suspending, true) {
                    crate::say(
                        "SIGTERM: stopping at the next safe point, with a permanent checkpoint",
                    );
                }
                return self.schedule.want_now(Level::Permanent);
            }
            Signal::SIGINT if matches!(self.verdict, Some(Verdict::Interrupted(_))) => {
                self.stop_nodes()
            }
            _ => self.conclude(Verdict::Interrupted(signal), GRACE_AFTER_SIGNAL),
        }
        if should_forward {
            self.tell_all(&Command::Signal(signal as i32));
        }
    }

    /// The first cause stands, unless it was only a symptom of the one that comes now.
    fn conclude(&mut self, verdict: Verdict, grace: Duration) {
        let is_root_cause = matches!(verdict, Verdict::NodeDied { .. } | Verdict::Interrupted(_));
        if self.verdict.as_ref().is_none_or(|first| first.may_be_a_symptom() && is_root_cause) {
            self.verdict = Some(verdict);
        }
        if matches!(self.phase, Phase::Running | Phase::Recovering(_)) {
            self.phase = Phase::Ending(Instant::now() + grace);
        }
    }

    fn on_time(&mut self) -> Result<()> {
        let now = Instant::now();
        if now >= self.next_tick {
            self.next_tick = now + HEARTBEAT;
            self.is_status_stale = true;
            self.on_tick();
        }
        match self.phase {
            Phase::Running => {
                let speaker = node_of_rank(&self.layout, self.job.identity.ranks, 0);
                self.schedule
                    .take_due(now)
                    .into_iter()
                    .for_each(|level| self.tell(speaker, &Command::Wish(level)));
            }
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

    fn on_tick(&mut self) {
        let seconds = self.job.options.node_timeout;
        let limit = Duration::from_secs(seconds.into());
        for id in 0..self.nodes.len() {
            let Some(node) = self.nodes[id].as_mut().filter(|node| !node.is_doomed) else {
                continue;
            };
            node.silence += HEARTBEAT;
            if node.silence > limit {
                self.expel(id, Verdict::NodeSilent { node: id, seconds });
            } else if matches!(self.phase, Phase::Running) && !self.disks.has_folder(NodeId(id)) {
                self.expel(id, Verdict::FolderGone { node: id });
            }
        }
        let is_restoring = matches!(&self.phase, Phase::Recovering(recovery) if matches!(recovery.step, Step::Restoring(_)));
        if is_restoring && self.processes().any(|node| !node.progress.is_connected) {
            self.time_connecting += HEARTBEAT;
            // Longer than a silence, so that a frozen node is named as that.
            if self.time_connecting > 2 * limit {
                let message = "the nodes cannot connect to each other. If a firewall blocks UDP, use --transport tcp";
                self.conclude(Verdict::Problem(Problem::Other(message.to_owned())), Duration::ZERO);
            }
        }
        if self.wants_rejoin() {
            self.schedule.want_now(Level::Memory);
        }
    }

    fn wants_rejoin(&self) -> bool {
        !self.layout.lost.is_empty() && self.job.folder.path.join(REJOIN_FILE).exists()
    }

    /// Killing the node first means that it can do no harm if it would have woken.
    fn expel(&mut self, id: usize, cause: Verdict) {
        self.kill(id);
        self.on_failure(cause, Some(id));
    }

    fn kill(&mut self, id: usize) {
        if let Some(node) = &mut self.nodes[id] {
            node.is_doomed = true;
            send_signal(node.pid, Signal::SIGKILL);
            self.status.nodes[id].state = State::Failed;
        }
    }

    fn stop_nodes(&mut self) {
        self.tell_all(&Command::Stop);
        self.phase = Phase::Stopping(Instant::now() + GRACE_TO_STOP);
    }

    fn tell(&mut self, node: NodeId, command: &Command) {
        self.nodes[node.0]
            .iter_mut()
            .filter_map(|node| node.channel.as_mut())
            .for_each(|channel| channel.send(command));
    }

    fn tell_all(&mut self, command: &Command) {
        (0..self.nodes.len()).for_each(|id| self.tell(NodeId(id), command));
    }
}
