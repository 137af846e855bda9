//! The child process that an agent runs: a job's node, or a standing store's provider.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::process::Command;

use anyhow::Result;
use nix::sys::signal::Signal;
use pagemesh_node::control::ControlChannel;
use pagemesh_os::process::{Supervisor, send_signal};
use serde::Serialize;

#[derive(Default)]
pub struct NodeProcess {
    /// Set from the start of the process until it is reaped.
    pub pid: Option<u32>,
    /// Set until either end closes it. A node ends when it finds its channel closed.
    pub channel: Option<ControlChannel>,
}

impl NodeProcess {
    /// Runs `command` with two more arguments, the descriptors of its channel and of the folder's
    /// `lock`, and sends it `setup`. The process gets the signal `on_orphaned` if the agent dies.
    pub fn start(
        &mut self,
        supervisor: &Supervisor,
        mut command: Command,
        lock: BorrowedFd,
        on_orphaned: Signal,
        setup: &impl Serialize,
    ) -> Result<u32> {
        let (ours, theirs) = UnixStream::pair()?;
        let inherited = [theirs.as_fd(), lock];
        command.args(inherited.map(|descriptor| descriptor.as_raw_fd().to_string()));
        let mut channel = ControlChannel::new(ours)?;
        channel.send(setup);
        let pid = supervisor.spawn_own(&mut command, &inherited, on_orphaned)?;
        *self = Self { pid: Some(pid), channel: Some(channel) };
        Ok(pid)
    }

    /// Drops the message if there is no channel: the agent's logic learns of the node's end anyway.
    pub fn send(&mut self, message: &impl Serialize) {
        self.channel.iter_mut().for_each(|channel| channel.send(message));
    }

    pub fn kill(&self) {
        self.pid.into_iter().for_each(|pid| send_signal(pid, Signal::SIGKILL));
    }
}
