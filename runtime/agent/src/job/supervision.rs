//! The launcher's care of its agents: it starts them, replaces those that end too soon, gives its
//! standard input to one, and waits for them at the end.

use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use pagemesh_checkpoint::node_of_rank;
use pagemesh_membership::{
    Member, MemberId, MemberInfo, NodeError, ProcessExit, Record, TICK, Verdict,
};
use pagemesh_os::process::Supervisor;
use pagemesh_os::wait_readable;

use super::gathering::AwaitedAgents;
use super::message::JobAgentTask;
use super::stdin;
use crate::bootstrap::ClusterConfig;
use crate::bootstrap::agent_process::{AgentKind, AgentProcess, AgentSetup};
use crate::console::say;

/// The exit code of a launched agent whose job has agreed that it did not succeed.
pub const FAILED_BY_AGREEMENT: u8 = 3;
/// How long agents get to exit after the job, so that ssh can deliver the last of their output.
const GRACE_TO_LEAVE: Duration = Duration::from_secs(5);

pub struct SupervisedAgents<'a> {
    /// What the first agent that has exited at the job's end says of the job.
    pub verdict_from_exits: Option<Verdict>,
    task: JobAgentTask,
    cluster: ClusterConfig,
    supervisor: &'a Supervisor,
    /// By place. An agent ends when its stream is closed.
    agents: Vec<(MemberId, AgentProcess)>,
    rejoins_seen: u64,
    /// The agent that standard input has been sent to through ssh.
    stdin_reader: Option<MemberId>,
    /// Standard input is a file or a pipe, and the user has yet to hear that rank 0 has moved.
    should_warn_of_stdin: bool,
}

/// `None` if the agent has ended for a reason of its own, and not with the job.
fn verdict_from_exit(ending: ProcessExit) -> Option<Verdict> {
    const AWAY: &str = "the job failed or was stopped while its launcher was away. `pagemesh status` on one of its hosts says why";
    match ending {
        ProcessExit::Exited(0) => Some(Verdict::Success),
        ProcessExit::Exited(code) if code == i32::from(FAILED_BY_AGREEMENT) => {
            Some(Verdict::Error(NodeError::Other(AWAY.to_owned())))
        }
        _ => None,
    }
}

impl<'a> SupervisedAgents<'a> {
    /// Starts an agent on each of `hosts`. Each gets `task`, with an id of its own.
    pub fn start(
        hosts: Vec<String>,
        task: JobAgentTask,
        cluster: ClusterConfig,
        supervisor: &'a Supervisor,
    ) -> Result<Self> {
        let mut all = Self {
            verdict_from_exits: None,
            task,
            cluster,
            supervisor,
            agents: Vec::new(),
            rejoins_seen: 0,
            stdin_reader: None,
            should_warn_of_stdin: nix::sys::stat::fstat(std::io::stdin())
                .is_ok_and(|input| input.st_mode & libc::S_IFMT != libc::S_IFCHR),
        };
        for (place, host) in hosts.into_iter().enumerate() {
            all.agents.push(all.start_one(MemberId::first_at(place), host)?);
        }
        Ok(all)
    }

    fn start_one(&self, id: MemberId, host: String) -> Result<(MemberId, AgentProcess)> {
        let setup = AgentSetup {
            login: self.cluster.names_hosts().then_some(host),
            cluster: self.cluster.clone(),
            task: JobAgentTask { id, ..self.task.clone() },
        };
        let process = AgentProcess::start(AgentKind::Job(self.supervisor), &setup)?;
        if self.stdin_reader.is_some() {
            stdin::send_end(&process.stream);
        }
        Ok((id, process))
    }

    fn replace(&mut self, place: usize) {
        let (id, old) = &self.agents[place];
        old.kill();
        match self.start_one(MemberId { place, incarnation: id.incarnation + 1 }, old.host.clone())
        {
            Ok(agent) => self.agents[place] = agent,
            Err(error) => say(format_args!("{error:#}")),
        }
    }

    /// Notes that a child has been reaped. `None` if it was no agent, but an orphan such as a killed
    /// agent's node.
    fn mark_ended(&mut self, pid: u32) -> Option<(MemberId, &AgentProcess)> {
        let (id, process) = self.agents.iter_mut().find(|(_, process)| process.pid == Some(pid))?;
        process.pid = None;
        Some((*id, process))
    }

    /// Call it whenever the launcher's record has changed.
    pub fn on_record(&mut self, launcher: &Member) {
        let record = launcher.record();
        self.route_stdin(record);
        if std::mem::replace(&mut self.rejoins_seen, record.rejoin_requests)
            == record.rejoin_requests
        {
            return;
        }
        // The user has asked for the lost nodes back, and each needs an agent that answers.
        let absent = launcher.absent_places();
        for &node in &record.layout.lost {
            let place = record.place_of(node);
            if self.agents[place].1.pid.is_none() || absent.contains(&place) {
                self.replace(place);
            }
        }
    }

    /// Sends standard input through ssh to the agent of rank 0, once it is known which that is.
    fn route_stdin(&mut self, record: &Record) {
        let Some(config) = record.config.as_ref().filter(|_| self.cluster.names_hosts()) else {
            return;
        };
        let MemberInfo { id: reader, host, .. } =
            record.agent_of(node_of_rank(&record.layout, config.program.ranks, 0));
        if let Some(first) = self.stdin_reader {
            if first != *reader && std::mem::take(&mut self.should_warn_of_stdin) {
                say(format_args!(
                    "rank 0 is restarted on {host}, where it will find its standard input empty"
                ));
            }
            return;
        }
        self.stdin_reader = Some(*reader);
        for (id, process) in &self.agents {
            if id != reader || process.stream.try_clone().and_then(stdin::forward).is_err() {
                stdin::send_end(&process.stream);
            }
        }
    }

    /// Replaces an agent that has died. One that never became a member is not tried again until the
    /// user asks.
    pub fn on_child_ended(&mut self, pid: u32, ending: ProcessExit, record: &Record) {
        let Some((id, _)) = self.mark_ended(pid) else { return };
        if let Some(verdict) = verdict_from_exit(ending) {
            self.verdict_from_exits.get_or_insert(verdict);
        } else if record.has_member(id) && record.config.is_some() && record.verdict.is_none() {
            self.replace(id.place);
        }
    }

    /// Tells the agents that the job is over, kills those at the `absent` places, and waits for the
    /// rest. A signal from the user ends the wait.
    pub fn stop_all(&mut self, absent: &[usize]) {
        for (id, process) in &self.agents {
            let _ = process.stream.shutdown(std::net::Shutdown::Write);
            if absent.contains(&id.place) {
                process.kill();
            }
        }
        let mut deadline = Instant::now() + GRACE_TO_LEAVE;
        loop {
            while let Some((pid, _)) = self.supervisor.reap() {
                self.mark_ended(pid);
            }
            let have_all_ended = self.agents.iter().all(|(_, process)| process.pid.is_none());
            if have_all_ended || Instant::now() > deadline {
                return;
            }
            let signals = &self.supervisor.signals;
            wait_readable(signals, TICK);
            match signals.read_signal() {
                Ok(Some(info)) if info.ssi_signo.cast_signed() != libc::SIGCHLD => return,
                _ if is_output_backed_up() => deadline = Instant::now() + GRACE_TO_LEAVE,
                _ => {}
            }
        }
    }
}

impl AwaitedAgents for SupervisedAgents<'_> {
    fn check_alive(&mut self) -> Result<()> {
        while let Some((pid, ending)) = self.supervisor.reap() {
            if let Some((_, process)) = self.mark_ended(pid) {
                bail!(process.explain_early_exit(ending, "job"));
            }
        }
        Ok(())
    }

    fn explain_absence(&self, places: &[usize], launcher: SocketAddr) -> String {
        let mut hosts = Vec::from_iter(places.iter().map(|&place| &*self.agents[place].1.host));
        hosts.dedup();
        format!(
            "no agent on {} has reached the launcher at {launcher} in {} s (see --start-timeout). Choose \
             a network that all hosts are on with --interface or --subnet, and give --ports if there is \
             a firewall",
            hosts.join(", "),
            self.cluster.start_timeout.as_secs_f64()
        )
    }
}

/// Whether standard output or error is full. ssh then waits for their reader, and is not stuck.
fn is_output_backed_up() -> bool {
    let (output, errors) = (std::io::stdout(), std::io::stderr());
    let mut descriptors =
        [output.as_fd(), errors.as_fd()].map(|sink| PollFd::new(sink, PollFlags::POLLOUT));
    poll(&mut descriptors, PollTimeout::ZERO).is_ok_and(|ready| ready < 2)
}
