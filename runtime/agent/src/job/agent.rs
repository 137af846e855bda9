//! Connects a job's [`Member`] to the event loop. Every agent runs this, and so does the launcher,
//! which votes as a witness and has no node.

use std::io::ErrorKind;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::sys::signal::Signal;
use pagemesh_membership::{Member, MemberId, MemberInfo, NodeNotice, ProcessExit, UserRequest};
use pagemesh_net::MeshEvent;
use pagemesh_node::NetworkSetup;

use super::gathering::{Joined, MemberEndpoint};
use super::host_context::HostContext;
use super::hosted_node::HostedNode;
use super::message::{AgentMessage, Hello, JobMesh, JobMessage};
use super::publisher::StatusPublisher;
use super::store_thread::{StoreThread, StoreThreadAction};
use super::supervision::SupervisedAgents;
use crate::console::say;
use crate::event_loop::{Agent, EventLoop, LoopWaker};
use crate::node_process::NodeProcess;
use crate::status::REJOIN_FILE;

/// How this process has become a member of the job.
pub enum MemberRole<'a> {
    Launcher(Box<SupervisedAgents<'a>>),
    /// An agent that the launcher has started.
    Launched {
        /// Through ssh, what rank 0 reads in place of the agent's standard input.
        stdin: Option<OwnedFd>,
    },
    /// An agent that mpirun or srun has started.
    External,
}

pub struct JobAgent<'a> {
    pub role: MemberRole<'a>,
    pub own: MemberInfo,
    pub member: Member,
    pub mesh: JobMesh,
    pub host: Arc<HostContext>,
    pub publisher: StatusPublisher,
    /// The moment from which all members count the job's time.
    pub started: Instant,
    node: HostedNode<'a>,
    waker: LoopWaker,
    store_thread: Option<StoreThread>,
    disk_calls_made: u64,
    seen_revision: Option<u64>,
}

impl<'a> JobAgent<'a> {
    pub fn new(
        mut role: MemberRole<'a>,
        host: HostContext,
        joined: Joined,
        event_loop: &EventLoop<'a>,
    ) -> Result<Self> {
        let Joined { endpoint, record, started } = joined;
        let (MemberEndpoint { own, mesh, binding, secret }, host) = (endpoint, Arc::new(host));
        // Longer than a node may be silent, so that a frozen or cut-off host is reported as that.
        let link_timeout = 2 * record.settings.node_timeout + Duration::from_secs(10);
        let network = NetworkSetup {
            transport: host.spec.transport,
            // Loopback does not break, and a time-out would roll back a job after Ctrl-Z.
            link_timeout: (!binding.ip.is_loopback()).then_some(link_timeout),
            binding,
            secret,
            run: record.run,
        };
        if own.id.incarnation == 0 {
            // A request that an earlier job has left unanswered.
            let _ = std::fs::remove_file(host.folder.path.join(REJOIN_FILE));
        }
        let (stdin, is_beside_launcher) = match &mut role {
            MemberRole::Launched { stdin: None } => (None, true),
            MemberRole::Launched { stdin } => (stdin.take(), false),
            _ => (None, false),
        };
        // On the launcher's machine, the launcher alone writes the status.
        let status_folder = (!is_beside_launcher).then(|| host.folder.path.clone());
        Ok(Self {
            publisher: StatusPublisher::new(own.id, host.spec.transport, status_folder, started),
            member: Member::new(own.clone(), record, started.elapsed()),
            node: HostedNode::new(host.clone(), network, stdin, event_loop)?,
            waker: event_loop.waker.clone(),
            role,
            own,
            mesh,
            host,
            started,
            store_thread: None,
            disk_calls_made: 0,
            seen_revision: None,
        })
    }

    fn send(&mut self, to: MemberId, message: JobMessage) {
        self.mesh.send(to, &AgentMessage::Job(self.member.record().run, message));
    }

    /// Sends a disk call or its reply. The leader also calls the disk of its own host.
    fn send_disk_message(&mut self, to: MemberId, message: JobMessage) {
        if to == self.own.id { self.on_message(to, message) } else { self.send(to, message) }
    }

    fn on_record(&mut self) {
        let record = self.member.record();
        record.members.iter().for_each(|member| self.mesh.introduce(member.id, member.address));
        if self.node.process.pid.is_some() {
            self.node.disk.close_files();
        }
        if let MemberRole::Launcher(agents) = &mut self.role {
            agents.on_record(&self.member);
        }
    }

    /// Starts or stops the leader's work on the store, and carries the disk calls and their replies.
    /// Returns true if the work has just been finished.
    fn work_on_store(&mut self) -> Result<bool> {
        while let Some((caller, id, reply)) = self.node.disk.take_reply() {
            self.send_disk_message(caller, JobMessage::DiskReply(id, reply));
        }
        let (wanted, record) = (self.member.store_work(), self.member.record());
        if self.store_thread.as_ref().map(|thread| &thread.work) != wanted {
            let start = |work| {
                let options = self.host.store_options(record.agents().len())?;
                StoreThread::start(work, record.clone(), options, self.waker.clone())
            };
            self.store_thread = wanted.cloned().map(start).transpose()?;
        }
        while let Some(thread) = &mut self.store_thread
            && let Some(action) = thread.next_action(&mut self.disk_calls_made)
        {
            match action {
                StoreThreadAction::SendCall { place, id, call } => {
                    let is_own = place == self.own.id.place;
                    let to = if is_own { &self.own } else { &self.member.record().members[place] };
                    self.send_disk_message(to.id, JobMessage::DiskCall(id, call));
                }
                StoreThreadAction::Finish(outcome) => {
                    self.member.on_store_done(&thread.work, outcome);
                    self.store_thread = None;
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    fn on_message(&mut self, from: MemberId, message: JobMessage) {
        match message {
            JobMessage::Membership(message) => {
                // The sender has yet to learn of the job's end, and will want the last figures.
                if !self.publisher.status.state.is_live() {
                    self.publisher.send(from, &self.member, &mut self.mesh);
                }
                self.member.on_message(from, message)
            }
            JobMessage::Status(status) => self.publisher.on_status(*status, &self.member),
            JobMessage::DiskCall(id @ (term, _), call) => {
                if self.member.serves_disk_in(term)
                    && let Some(reply) = self.node.disk.submit(from, id, call)
                {
                    self.send_disk_message(from, JobMessage::DiskReply(id, reply));
                }
            }
            JobMessage::DiskReply(id, reply) => {
                if let Some(thread) = &mut self.store_thread {
                    thread.on_reply(id, reply);
                }
            }
        }
    }

    /// Answers an agent that replaces another, or one whose first welcome was lost.
    fn on_hello(&mut self, from: MemberId, hello: Hello) {
        let record = self.member.record();
        if let Err(error) = hello.check(&self.own.host) {
            say(format_args!("a node cannot rejoin: {error:#}"));
            // An agent heeds a rejection only from a coordinator that has acknowledged its hello.
            self.mesh.send(from, &AgentMessage::Wait);
            self.mesh.send(from, &AgentMessage::Rejected);
        } else if record.members.contains(&hello.member) || from.incarnation > 0 {
            let (record, elapsed) = (Arc::new(record.clone()), self.started.elapsed());
            self.mesh.send(from, &AgentMessage::Welcome { member: hello.member, record, elapsed });
        }
    }

    fn look_for_rejoin_request(&mut self) {
        if std::fs::remove_file(self.host.folder.path.join(REJOIN_FILE)).is_ok() {
            self.member.on_request(UserRequest::Rejoin);
        }
    }
}

impl Agent for JobAgent<'_> {
    type Peer = MemberId;
    type Message = AgentMessage;
    type NodeEvent = NodeNotice;

    fn mesh(&mut self) -> &mut JobMesh {
        &mut self.mesh
    }

    fn node(&mut self) -> &mut NodeProcess {
        &mut self.node.process
    }

    fn act(&mut self) -> Result<()> {
        // With a node lost, once a beat is too seldom: a short job could end before it saw the request.
        if !self.member.record().layout.lost.is_empty() {
            self.look_for_rejoin_request();
        }
        loop {
            self.member.advance(self.started.elapsed(), &mut self.node);
            if self.seen_revision.replace(self.member.revision()) != Some(self.member.revision()) {
                self.on_record();
            }
            // The status goes first, so that whoever learns of the job's end has its last figures.
            self.publisher.publish(&self.member, &mut self.mesh);
            for (to, message) in self.member.take_outbox() {
                self.send(to, JobMessage::Membership(message));
            }
            if !self.work_on_store()? {
                return Ok(());
            }
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.member.deadline().map(|time| self.started + time)
    }

    fn on_signal(&mut self, signal: Signal, is_from_terminal: bool) {
        let is_launcher = matches!(self.role, MemberRole::Launcher(_));
        let is_ours = match signal {
            Signal::SIGTERM => true,
            // mpirun and srun send these to the ranks themselves.
            Signal::SIGUSR1 | Signal::SIGUSR2 => is_launcher,
            // What a terminal sends to a launched agent also reaches its launcher.
            _ => !matches!(self.role, MemberRole::Launched { .. }),
        };
        if is_ours {
            // What the terminal sends has reached the ranks on this machine already.
            let has_remote_ranks = is_launcher && self.member.record().settings.is_cluster;
            let should_forward = has_remote_ranks || !is_from_terminal;
            self.member.on_request(UserRequest::Signal { number: signal as i32, should_forward });
        }
    }

    fn on_node_event(&mut self, notice: NodeNotice) {
        self.member.on_notice(notice, self.started.elapsed(), &mut self.node);
    }

    fn on_node_ended(&mut self, ending: ProcessExit) {
        self.member.on_node_ended(ending);
    }

    fn on_child_ended(&mut self, pid: u32, ending: ProcessExit) {
        if let MemberRole::Launcher(agents) = &mut self.role {
            agents.on_child_ended(pid, ending, self.member.record());
        }
    }

    fn on_mesh_event(&mut self, event: MeshEvent<MemberId, AgentMessage>) {
        match event {
            MeshEvent::Message(from, AgentMessage::Job(run, message), _)
                if run == self.member.record().run =>
            {
                self.on_message(from, message)
            }
            MeshEvent::Message(from, AgentMessage::Hello(hello), _) => self.on_hello(from, hello),
            MeshEvent::Gone(member) => self.member.on_gone(member),
            MeshEvent::Failed(member, error) if error.kind() == ErrorKind::ConnectionRefused => {
                self.member.on_refused(member)
            }
            MeshEvent::Message(..) | MeshEvent::Failed(..) | MeshEvent::OtherVersion(_) => {}
        }
    }

    fn on_tick(&mut self, is_beat: bool) {
        self.member.on_tick(&mut self.node);
        if let Some(finished) = self.node.disk.progress_if_busy() {
            self.member.on_pending_disk_call(finished, &mut self.node);
        }
        if is_beat {
            self.publisher.mark_due();
            self.look_for_rejoin_request();
        }
    }
}
