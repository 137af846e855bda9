//! Decides what each node is given, and starts it.

use std::ffi::OsString;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result};
use pagemesh_node::control::{Channel, Command, Placement, Setup};
use pagemesh_node::process::Supervisor;
use pagemesh_node::{Config, NodeId, Secret, Striping, TransportKind};

use crate::arguments::{JobOptions, Transport};
use crate::machine::{Cores, Machine, available_memory};

pub struct Plan<'a> {
    options: &'a JobOptions,
    program: &'a [OsString],
    machine: Machine,
    cores: Cores,
    node_memory_bytes: usize,
    secret: Secret,
}

impl<'a> Plan<'a> {
    pub fn new(options: &'a JobOptions, program: &'a [OsString]) -> Result<Self> {
        let machine = Machine::examine().context("this machine cannot run a job")?;
        let node_memory_bytes = match options.memory {
            Some(bytes) => bytes,
            // A quarter is left for the ranks' private memory.
            None => available_memory()? / 4 * 3 / options.nodes,
        };
        Ok(Self {
            options,
            program,
            machine,
            cores: Cores::find()?,
            node_memory_bytes,
            secret: Secret::generate()?,
        })
    }

    fn setup(&self, id: usize) -> Setup {
        let page_bytes = pagemesh_link::page_bytes();
        let config = Config {
            id: NodeId(id),
            nodes: self.options.nodes,
            ranks: self.options.ranks(),
            striping: Striping::WIDEST,
            page_bytes,
            space_pages: self.machine.space.len() / page_bytes,
            budget_pages: self.node_memory_bytes / page_bytes,
        };
        Setup {
            space_address: self.machine.space.start,
            transport: match self.options.transport {
                Transport::Quic => TransportKind::Quic,
                Transport::Tcp => TransportKind::Tcp,
            },
            secret: self.secret.clone(),
            placement: (!self.options.no_pin).then(|| Placement {
                cores: self.cores.of_node(&config),
                may_spin: !self.cores.is_oversubscribed(&config),
            }),
            program: self.program.to_vec(),
            config,
        }
    }

    /// Returns the node's process id, and the channel to it.
    pub fn start_node(&self, id: usize, supervisor: &Supervisor) -> Result<(u32, Channel)> {
        let start = || {
            let (ours, theirs) = UnixStream::pair()?;
            let mut command = std::process::Command::new(crate::own_path()?);
            command.arg("node").arg(theirs.as_raw_fd().to_string());
            let mut channel = Channel::new(ours)?;
            channel.send(&Command::Setup(Box::new(self.setup(id))));
            anyhow::Ok((supervisor.spawn_node(&mut command, theirs.as_fd())?, channel))
        };
        start().with_context(|| {
            format!("cannot start node {id}; use fewer nodes, or raise `ulimit -u` and `ulimit -n`")
        })
    }
}
