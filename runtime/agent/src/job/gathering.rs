//! Forms a job's group: every agent calls one coordinator, which waits for all and sends each the
//! job's first record.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use nix::sys::signal::Signal;
use pagemesh_membership::{JobSettings, MemberId, MemberInfo, Record, TICK, Verdict};
use pagemesh_net::{Binding, Greeting, Mesh, MeshEvent, Privacy, Secret};
use pagemesh_os::process::Supervisor;

use super::message::{AgentMessage, CoordinatorInfo, Hello, JobMesh};
use crate::bootstrap::ClusterConfig;
use crate::bootstrap::address::{self, Destination};
use crate::bootstrap::message::VERSION;
use crate::console::say;
use crate::event_loop::{QuietExit, next_signal};
use crate::machine::Cores;

/// The pause between attempts to reach the coordinator grows by this much each time.
const RETRY_STEP: Duration = Duration::from_millis(10);

#[derive(Clone)]
pub struct MemberIdentity {
    pub id: MemberId,
    pub host: String,
    /// Tells apart jobs that have the same secret.
    pub job: u64,
}

/// A member's listening end of the mesh.
pub struct MemberEndpoint {
    pub own: MemberInfo,
    pub mesh: JobMesh,
    pub binding: Binding,
    pub secret: Secret,
}

/// A member that has joined its group.
pub struct Joined {
    pub endpoint: MemberEndpoint,
    pub record: Record,
    /// When the coordinator began to gather, on this host's clock.
    pub started: Instant,
}

/// What the coordinator knows of the processes that it waits for.
pub trait AwaitedAgents {
    /// Fails if one of the processes has ended.
    fn check_alive(&mut self) -> Result<()>;
    /// The error for when the agents at `places` have not called in time.
    fn explain_absence(&self, places: &[usize], coordinator: SocketAddr) -> String;
}

/// Fails if the user has interrupted the start. Only the coordinator says so.
fn check_signals(supervisor: &Supervisor, is_coordinator: bool) -> Result<()> {
    while let Some((signal, _)) = next_signal(supervisor)? {
        if ![Signal::SIGUSR1, Signal::SIGUSR2].contains(&signal) {
            let verdict = Verdict::Interrupted(signal as i32);
            verdict.reason().filter(|_| is_coordinator).into_iter().for_each(say);
            bail!(QuietExit(verdict.exit_code()));
        }
    }
    Ok(())
}

fn other_version(greeting: &Greeting<MemberId>, own_host: &str) -> String {
    format!(
        "{} has pagemesh {}, but {own_host} has {VERSION}. Install one version on all hosts",
        greeting.host, greeting.version
    )
}

impl MemberEndpoint {
    pub fn open(identity: MemberIdentity, binding: Binding, secret: Secret) -> Result<Self> {
        let MemberIdentity { id, host, job } = identity;
        let greeting = Greeting { version: VERSION.to_owned(), host: host.clone(), job, from: id };
        let mut mesh = Mesh::new(&secret, Privacy::Encrypted, greeting)?;
        let (address, pid, cores) =
            (mesh.listen(&binding)?, std::process::id(), Cores::find()?.id());
        Ok(Self { own: MemberInfo { id, host, address, pid, cores }, mesh, binding, secret })
    }

    pub fn as_coordinator(&self) -> CoordinatorInfo {
        let MemberInfo { host, address, .. } = self.own.clone();
        CoordinatorInfo { host, address, secret: self.secret.clone() }
    }

    /// The coordinator's part: waits for the agents at places below `agents`, and fails if no new
    /// one calls within the start time-out. The coordinator is one of them, or else it is the
    /// launcher, which has the next place and is the witness.
    pub fn gather(
        mut self,
        agents: usize,
        settings: JobSettings,
        supervisor: &Supervisor,
        awaited: &mut impl AwaitedAgents,
    ) -> Result<Joined> {
        let (started, own) = (Instant::now(), self.own.id);
        let mut members = vec![None; agents.max(own.place + 1)];
        members[own.place] = Some(self.own.clone());
        let mut last_arrival = started;
        let mut wait_for_all = || {
            while members.contains(&None) {
                check_signals(supervisor, true)?;
                self.mesh.turn(TICK / 4)?;
                while let Some(event) = self.mesh.next_event() {
                    match event {
                        MeshEvent::Message(from, AgentMessage::Hello(hello), _)
                            if from.place < agents && from != own =>
                        {
                            self.mesh.send(from, &AgentMessage::Wait);
                            if members[from.place].replace(hello.member.clone()).is_none() {
                                last_arrival = Instant::now();
                            }
                            hello.check(&self.own.host)?;
                        }
                        MeshEvent::OtherVersion(greeting) => {
                            bail!(other_version(&greeting, &self.own.host))
                        }
                        _ => {}
                    }
                }
                awaited.check_alive()?;
                if last_arrival.elapsed() > settings.start_timeout {
                    let missing = Vec::from_iter((0..agents).filter(|&at| members[at].is_none()));
                    bail!(awaited.explain_absence(&missing, self.own.address));
                }
            }
            Ok(())
        };
        let waited = wait_for_all();
        let members = Vec::from_iter(members.into_iter().flatten());
        let record = waited.and_then(|()| {
            // Zero stands for no run.
            let run = pagemesh_net::random_number()? | 1;
            let has_witness = own.place == agents;
            Ok(Arc::new(Record::founding(run, settings, members.clone(), has_witness)))
        });
        for member in members.into_iter().filter(|member| member.id != own) {
            let (to, elapsed) = (member.id, started.elapsed());
            let answer = match &record {
                Ok(record) => AgentMessage::Welcome { member, record: record.clone(), elapsed },
                Err(_) => AgentMessage::Rejected,
            };
            self.mesh.send(to, &answer);
        }
        Ok(Joined { endpoint: self, record: Arc::unwrap_or_clone(record?), started })
    }
}

/// An agent that looks for the coordinator.
pub struct Joiner<'a> {
    pub identity: MemberIdentity,
    pub coordinator: MemberId,
    pub cluster: &'a ClusterConfig,
    /// Why this host cannot run a node. The coordinator tells the user.
    pub obstacle: Option<String>,
    pub supervisor: &'a Supervisor,
}

impl Joiner<'_> {
    /// Tries each of the `candidates` in turn. `none_found` is the error if there never is one.
    pub fn join(
        &self,
        candidates: impl Fn() -> Vec<CoordinatorInfo>,
        none_found: String,
    ) -> Result<Joined> {
        let (mut deadline, mut trouble) = (Instant::now() + self.cluster.start_timeout, None);
        for attempt in 0.. {
            check_signals(self.supervisor, false)?;
            let candidates = candidates();
            if let Some(candidate) = candidates.get(attempt % candidates.len().max(1)) {
                match self.call(candidate, &mut deadline)? {
                    Ok(joined) => return Ok(joined),
                    // Keep the previous error: this attempt may have failed only because the
                    // deadline has passed.
                    Err(_) if trouble.is_some() && Instant::now() >= deadline => {}
                    Err(reason) => {
                        let CoordinatorInfo { host, address, .. } = candidate;
                        trouble = Some(format!("cannot reach {host} at {address}: {reason}"));
                    }
                }
            }
            if Instant::now() > deadline {
                break;
            }
            std::thread::sleep(RETRY_STEP * u32::try_from(attempt.min(10))?);
        }
        bail!(trouble.unwrap_or(none_found))
    }

    /// One attempt to join. The inner error is a reason to try again, and the outer one is final.
    fn call(
        &self,
        coordinator: &CoordinatorInfo,
        deadline: &mut Instant,
    ) -> Result<Result<Joined, String>> {
        const ADVICE: &str = "Choose a network that all hosts are on with --interface or --subnet, and \
                              give --ports if there is a firewall";
        let binding =
            match address::choose(self.cluster, Destination::Host(coordinator.address.ip())) {
                Ok(binding) => binding,
                Err(error) => return Ok(Err(format!("{error:#}"))),
            };
        let mut endpoint =
            MemberEndpoint::open(self.identity.clone(), binding, coordinator.secret.clone())?;
        endpoint.mesh.introduce(self.coordinator, coordinator.address);
        let (member, obstacle) = (endpoint.own.clone(), self.obstacle.clone());
        let hello =
            AgentMessage::Hello(Hello { member, page_bytes: pagemesh_os::page_bytes(), obstacle });
        let (mut is_known, mut next_hello) = (false, Instant::now());
        while Instant::now() < *deadline {
            check_signals(self.supervisor, false)?;
            if Instant::now() >= next_hello {
                next_hello = Instant::now() + 5 * TICK;
                endpoint.mesh.send(self.coordinator, &hello);
            }
            endpoint.mesh.turn(TICK)?;
            while let Some(event) = endpoint.mesh.next_event() {
                match event {
                    MeshEvent::Message(_, AgentMessage::Welcome { member, record, elapsed }, _)
                        if member == endpoint.own =>
                    {
                        let started =
                            Instant::now().checked_sub(elapsed).unwrap_or_else(Instant::now);
                        let record = Arc::unwrap_or_clone(record);
                        return Ok(Ok(Joined { endpoint, record, started }));
                    }
                    MeshEvent::Message(_, AgentMessage::Wait, _) => {
                        (is_known, *deadline) = (true, Instant::now() + self.cluster.start_timeout)
                    }
                    MeshEvent::Message(_, AgentMessage::Rejected, _) | MeshEvent::Gone(_)
                        if is_known =>
                    {
                        bail!(QuietExit(1))
                    }
                    MeshEvent::OtherVersion(greeting) => {
                        bail!(other_version(&greeting, &self.identity.host))
                    }
                    MeshEvent::Failed(_, error) if error.kind() == ErrorKind::PermissionDenied => {
                        return Ok(Err(error.to_string()));
                    }
                    MeshEvent::Failed(_, error) if !is_known => {
                        return Ok(Err(format!("{error}. {ADVICE}")));
                    }
                    _ => {}
                }
            }
        }
        Ok(Err(format!("it does not answer. {ADVICE}")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn endpoint(place: usize, secret: &Secret) -> MemberEndpoint {
        let (id, host) = (MemberId::first_at(place), format!("host-{place}"));
        let binding = Binding { ip: [127, 0, 0, 1].into(), ports: 0..=0 };
        MemberEndpoint::open(MemberIdentity { id, host, job: 1 }, binding, secret.clone()).unwrap()
    }

    #[test]
    fn another_page_size_is_named() {
        let member = endpoint(1, &Secret::generate().unwrap()).own;
        let error = Hello { member, page_bytes: 3, obstacle: None }.check("here").unwrap_err();
        assert!(error.to_string().starts_with("host-1 has pages of 3 bytes, but here has"));
    }

    #[test]
    fn both_ends_learn_that_their_versions_differ_and_no_message_passes() {
        let secret = Secret::generate().unwrap();
        let ours = endpoint(0, &secret);
        let greeting = Greeting {
            version: "0.0.1".to_owned(),
            host: "old".to_owned(),
            job: 1,
            from: MemberId::first_at(1),
        };
        let mut theirs = Mesh::new(&secret, Privacy::Encrypted, greeting).unwrap();
        theirs.introduce(ours.own.id, ours.own.address);
        theirs.send(ours.own.id, &AgentMessage::Wait);
        let (mut meshes, mut versions) = ([ours.mesh, theirs], [None, None]);
        while versions.contains(&None) {
            for (mesh, version) in meshes.iter_mut().zip(&mut versions) {
                mesh.turn(RETRY_STEP).unwrap();
                match mesh.next_event() {
                    Some(MeshEvent::OtherVersion(greeting)) => *version = Some(greeting.version),
                    event => assert!(
                        event.is_none()
                            || version.is_some() && matches!(event, Some(MeshEvent::Failed(..)))
                    ),
                }
            }
        }
        assert_eq!(versions.map(Option::unwrap), ["0.0.1", VERSION]);
    }
}
