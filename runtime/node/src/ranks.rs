//! The rank processes of this node.

use std::collections::BTreeMap;
use std::io::{ErrorKind, Write};
use std::process::{Command, Stdio};

use nix::sys::signal::Signal;
use pagemesh_membership::NodeError;
use pagemesh_os::environment;
use pagemesh_os::process::{Supervisor, is_child, send_signal};
use pagemesh_protocol::Rank;

use crate::control::NodeSetup;

#[derive(Default)]
struct RunningRank {
    pid: u32,
    has_joined: bool,
    /// The program, while it runs as a descendant of the process that was started.
    wrapped_pid: Option<u32>,
    exit_message: String,
}

#[derive(Default)]
pub(crate) struct Ranks {
    running: BTreeMap<Rank, RunningRank>,
}

impl Ranks {
    /// Ranks write straight to the job's standard output and error. Rank 0 also gets its input.
    pub fn start(
        &mut self,
        supervisor: &Supervisor,
        setup: &NodeSetup,
        rank: Rank,
        socket_name: &str,
        gives_way: bool,
    ) -> Result<u32, NodeError> {
        let program = &setup.program;
        let mut command = Command::new(&program[0]);
        command
            .args(&program[1..])
            .env(environment::NODE_SOCKET, socket_name)
            .env(environment::RANK, rank.to_string())
            .env(environment::SIZE, setup.config.program.ranks.to_string())
            .stdin(if rank == Rank(0) { Stdio::inherit() } else { Stdio::null() });
        let pid = supervisor.spawn_foreign(&mut command, gives_way).map_err(|error| {
            // The codes are those that a shell gives.
            let (remedy, exit_code) = match error.kind() {
                ErrorKind::NotFound => (
                    "Check its path, or PATH; a program in this folder needs ./ before its name",
                    127,
                ),
                ErrorKind::WouldBlock => {
                    ("Raise the limit on processes with `ulimit -u`, or use fewer ranks", 126)
                }
                _ => ("Check that it is a program, and executable", 126),
            };
            let is_script = program[0].as_encoded_bytes().ends_with(b".py");
            let remedy = if is_script { "Put `python` before a script's name" } else { remedy };
            NodeError::CannotStart {
                message: format!("cannot start {:?}: {error}. {remedy}", program[0]),
                exit_code,
            }
        })?;
        self.running.insert(rank, RunningRank { pid, ..RunningRank::default() });
        Ok(pid)
    }

    /// Lets one process act as the rank, once.
    pub fn admit(&mut self, rank: Rank, pid: u32) -> Result<(), String> {
        match self.running.get_mut(&rank) {
            Some(running) if !running.has_joined => {
                (running.has_joined, running.wrapped_pid) =
                    (true, (pid != running.pid).then_some(pid));
                Ok(())
            }
            Some(_) => Err(format!(
                "another process has already joined the job as rank {rank}. Give each program its own `pagemesh run`"
            )),
            None => Err(format!("rank {rank} is not running on this node")),
        }
    }

    pub fn is_member(&self, rank: Rank) -> bool {
        self.running.get(&rank).is_some_and(|running| running.has_joined)
    }

    pub fn with_pid(&self, pid: u32) -> Option<Rank> {
        self.running.iter().find(|(_, running)| running.pid == pid).map(|(&rank, _)| rank)
    }

    /// If the rank's wrapper script has died, and its program has become this process's child,
    /// tracks that program as the rank. Returns whether it has done so.
    pub fn adopt_program(&mut self, rank: Rank) -> bool {
        let Some(running) = self.running.get_mut(&rank) else { return false };
        let orphan = running.wrapped_pid.take_if(|pid| is_child(*pid));
        orphan.inspect(|&pid| running.pid = pid).is_some()
    }

    pub fn on_exiting(&mut self, rank: Rank) {
        self.running.entry(rank).and_modify(|running| running.wrapped_pid = None);
    }

    /// Forgets a rank whose process has ended. Returns false if that process was a wrapper, and the
    /// program that it ran has not been seen to call `exit`.
    pub fn remove(&mut self, rank: Rank) -> bool {
        self.running.remove(&rank).is_some_and(|running| running.wrapped_pid.is_none())
    }

    pub fn set_exit_message(&mut self, rank: Rank, message: String) {
        self.running.entry(rank).and_modify(|running| running.exit_message = message);
    }

    pub fn show_exit_message(&self) {
        self.running
            .values()
            .for_each(|running| _ = std::io::stderr().write_all(running.exit_message.as_bytes()));
    }

    pub fn count(&self) -> usize {
        self.running.len()
    }

    pub fn signal(&self, signal: Signal) {
        self.running.values().for_each(|running| send_signal(running.pid, signal));
    }
}
