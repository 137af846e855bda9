//! What an agent tells its node, and the channel between them.

use std::ffi::OsString;
use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use pagemesh_checkpoint::{EpochPlan, Level};
use pagemesh_net::Buffer;
use pagemesh_os::process::inherit;
use pagemesh_pfs::Catalogue;
use pagemesh_protocol::Config;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::NetworkSetup;

/// How often a node shows that it is alive.
pub(crate) const HEARTBEAT: Duration = Duration::from_millis(500);

/// Bounds a channel's queue. It exceeds the longest message, so only a stopped reader fills it.
const MAX_UNSENT_BYTES: usize = 64 << 20;

#[derive(Serialize, Deserialize)]
pub struct NodeSetup {
    pub config: Config,
    /// Whether to count the reads and writes of each stripe, for a report.
    pub counts_uses: bool,
    pub capacity_bytes: usize,
    /// The store's folder, which holds this node's folder.
    pub store: OsString,
    pub committed: Arc<Catalogue>,
    pub network: NetworkSetup,
    /// The first epoch that this process takes part in.
    pub epoch: u64,
    pub program: Vec<OsString>,
}

#[derive(Serialize, Deserialize)]
pub struct CorePinning {
    /// The processors for the node and its ranks.
    pub cores: Vec<usize>,
    /// Whether the node may poll for a moment before it sleeps.
    pub may_spin: bool,
}

#[derive(Serialize, Deserialize)]
pub enum NodeCommand {
    /// Always the first command. Answered by `Listening`.
    Setup(Box<NodeSetup>),
    /// Starts an epoch. Answered by `Ready` when the ranks have been started.
    Begin {
        plan: Box<EpochPlan>,
        /// Every node's address, but for the lost ones.
        addresses: Vec<Option<SocketAddr>>,
        /// `None` leaves scheduling to the kernel.
        pinning: Option<CorePinning>,
    },
    /// Ends the epoch: kill the ranks and drop every link. Answered by `Listening` for the epoch
    /// with this number.
    Halt(u64),
    /// Take a checkpoint at the next safe point.
    RequestCheckpoint(Level),
    /// Pass this signal on to the ranks.
    Signal(i32),
    /// Kill whatever still runs, and exit. A closed channel means the same.
    Stop,
}

/// One end of the stream between an agent and its node. It never blocks.
pub struct ControlChannel {
    stream: UnixStream,
    inbox: Buffer,
    outbox: Buffer,
}

impl ControlChannel {
    /// Takes over the two descriptors that an agent leaves open for its child, or fails with
    /// `complaint`. The lock is kept until the process ends, even if the agent is killed, so whoever
    /// gets it next knows that this process can write nothing more.
    pub(crate) fn inherit(
        channel: RawFd,
        lock: RawFd,
        complaint: &'static str,
    ) -> anyhow::Result<Self> {
        ensure!(channel != lock, complaint);
        std::mem::forget(inherit(lock).context(complaint)?);
        Ok(Self::new(inherit(channel).context(complaint)?.into())?)
    }

    pub fn new(stream: UnixStream) -> io::Result<Self> {
        stream.set_nonblocking(true)?;
        Ok(Self { stream, inbox: Buffer::default(), outbox: Buffer::default() })
    }

    /// Queues a message. A failure is not reported here, since it shows in `receive`.
    pub fn send(&mut self, message: &impl Serialize) {
        if self.outbox.len() < MAX_UNSENT_BYTES {
            self.outbox.push_frame(message, &[]);
        } else {
            let _ = self.stream.shutdown(std::net::Shutdown::Both);
        }
        self.flush();
    }

    pub fn flush(&mut self) {
        if self.has_unsent() && self.outbox.drain_into(&self.stream).is_err() {
            self.outbox = Buffer::default();
        }
    }

    pub fn has_unsent(&self) -> bool {
        !self.outbox.is_empty()
    }

    /// Blocks until a message comes. Returns `None` once the other end has gone.
    pub fn wait_for_message<T: DeserializeOwned>(&mut self) -> Option<T> {
        loop {
            self.flush();
            if let Some(message) = self.receive().ok()? {
                return Some(message);
            }
            pagemesh_os::wait_readable(&self.stream, HEARTBEAT);
        }
    }

    /// The next message, if one has arrived. Fails once the other end has gone.
    pub fn receive<T: DeserializeOwned>(&mut self) -> io::Result<Option<T>> {
        loop {
            if let Some(message) = self.inbox.take_message()? {
                return Ok(Some(message));
            }
            let before = self.inbox.len();
            self.inbox.fill_from(&self.stream)?;
            if self.inbox.len() == before {
                return Ok(None);
            }
        }
    }
}

impl AsFd for ControlChannel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.stream.as_fd()
    }
}
