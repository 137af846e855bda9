//! Starts an agent, here or through ssh, and exchanges bootstrap messages with it.

use std::fs::File;
use std::io::Write;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use nix::sys::signal::Signal;
use pagemesh_membership::{ProcessExit, TICK};
use pagemesh_os::process::{Supervisor, inherit, send_signal};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::config::ClusterConfig;
use super::{message, ssh};
use crate::machine::{host_name, own_path};

const LIMITS: &str = "cannot start an agent; use fewer nodes, or raise `ulimit -u` and `ulimit -n`";

#[derive(Clone, Copy)]
pub enum AgentKind<'a> {
    /// Ends with its starter, whose supervisor reaps it. It shares the starter's standard output.
    Job(&'a Supervisor),
    /// Outlives its starter. Until it detaches, it answers on its standard output.
    Store,
}

/// The first message that an agent reads.
#[derive(Serialize, Deserialize)]
pub struct AgentSetup<T> {
    /// The agent's host as ssh knows it. `None` for the starter's machine.
    pub login: Option<String>,
    pub cluster: ClusterConfig,
    pub task: T,
}

impl<T> AgentSetup<T> {
    /// The agent's host as the user knows it.
    pub fn host(&self) -> String {
        self.login.clone().unwrap_or_else(host_name)
    }
}

/// The starter's handle on an agent, or on the ssh that runs it.
pub struct AgentProcess {
    pub host: String,
    /// Whoever reaps the process clears this.
    pub pid: Option<u32>,
    pub stream: UnixStream,
    is_remote: bool,
    /// A process that no supervisor looks after, and that is killed when this handle is dropped.
    unsupervised: Option<Child>,
}

impl AgentProcess {
    pub fn start(kind: AgentKind, setup: &AgentSetup<impl Serialize>) -> Result<Self> {
        let word = if matches!(kind, AgentKind::Job(_)) { "agent" } else { "standing-agent" };
        let (mut command, failure) = match &setup.login {
            Some(login) => {
                let command = ssh::command(&setup.cluster, login, word)?;
                let program = command.get_program();
                let failure = format!("cannot run {program:?}. Install it, or give --ssh");
                (command, failure)
            }
            None => {
                let mut command = Command::new(own_path()?);
                command.arg(word);
                (command, LIMITS.to_owned())
            }
        };
        let (stream, theirs) = UnixStream::pair().context(LIMITS)?;
        let (theirs, is_remote) = (OwnedFd::from(theirs), setup.login.is_some());
        let mut unsupervised = None;
        let spawned = match kind {
            AgentKind::Job(supervisor) if is_remote => {
                supervisor.spawn_foreign(command.stdin(theirs), false)
            }
            // Standard input is left to rank 0.
            AgentKind::Job(supervisor) => {
                command.arg(theirs.as_raw_fd().to_string());
                supervisor.spawn_own(&mut command, &[theirs.as_fd()], Signal::SIGCONT)
            }
            AgentKind::Store => {
                let child = command.stdin(theirs.try_clone()?).stdout(theirs).spawn();
                child.map(|child| unsupervised.insert(child).id())
            }
        };
        // The command holds the agent's end of the stream, and would keep writes to it from failing.
        drop(command);
        let pid = Some(spawned.context(failure)?);
        let process = Self { host: setup.host(), pid, stream, is_remote, unsupervised };
        let timeout = Some(setup.cluster.start_timeout.max(TICK));
        process.stream.set_read_timeout(timeout)?;
        process.stream.set_write_timeout(timeout)?;
        process.send(setup);
        Ok(process)
    }

    /// Reports no failure: if the agent has gone, its exit says more about why.
    pub fn send(&self, contents: &impl Serialize) {
        let _ = (&self.stream).write_all(&message::encode(contents));
    }

    /// Waits for what a store's agent passes to [`answer_starter`].
    pub fn receive<T: DeserializeOwned>(&mut self) -> Result<T> {
        if let Ok(answer) = message::read::<Result<T, String>>(&self.stream) {
            return answer.map_err(|obstacle| anyhow!("on {}: {obstacle}", self.host));
        }
        // A process's output closes a moment before it can be reaped.
        let deadline = Instant::now() + Duration::from_secs(1);
        while let Some(child) = self.unsupervised.as_mut().filter(|_| Instant::now() < deadline) {
            if let Some(code) = child.try_wait()?.and_then(|status| status.code()) {
                bail!(self.explain_early_exit(ProcessExit::Exited(code), "store"));
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        bail!(
            "the agent on {} does not answer (see --start-timeout). Does a login script there print something?",
            self.host
        )
    }

    /// The error for an agent that has ended before it joined `what`: the job, or the store.
    pub fn explain_early_exit(&self, ending: ProcessExit, what: &str) -> String {
        let reason = ssh::explain_exit(&self.host, ending).filter(|_| self.is_remote);
        reason
            .unwrap_or(format!("the agent on {} ended before it had joined the {what}", self.host))
    }

    pub fn kill(&self) {
        self.pid.into_iter().for_each(|pid| send_signal(pid, Signal::SIGKILL));
    }

    /// Leaves a store's agent to run on its own. Its ssh is killed, which a detached agent survives.
    pub fn release(mut self) {
        self.unsupervised.take_if(|_| !self.is_remote);
    }
}

impl Drop for AgentProcess {
    fn drop(&mut self) {
        if let Some(child) = &mut self.unsupervised {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}

/// Reads this agent's setup from an inherited `descriptor`, or else from standard input. Also returns
/// the stream, on which the starter may send more.
pub fn read_setup<T: DeserializeOwned>(descriptor: Option<RawFd>) -> Result<(AgentSetup<T>, File)> {
    let stream = File::from(match descriptor {
        Some(descriptor) => inherit(descriptor)?,
        None => std::io::stdin().as_fd().try_clone_to_owned()?,
    });
    Ok((message::read(&stream)?, stream))
}

/// Sends this agent's starter a value, or the error that it is to show the user.
pub fn answer_starter<T: Serialize>(answer: Result<&T, &anyhow::Error>) -> Result<()> {
    let mut output = std::io::stdout();
    output.write_all(&message::encode(&answer.map_err(|error| format!("{error:#}"))))?;
    Ok(output.flush()?)
}
