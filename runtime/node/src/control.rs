//! What the launcher and a node say to each other.

use std::ffi::OsString;
use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use pagemesh_checkpoint::{Counts, History, Level, Plan};
use pagemesh_pfs::Catalogue;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::buffer::{Buffer, Frame};
use crate::{Config, Counters, Secret, TransportKind};

/// How often a node shows that it is alive.
pub const HEARTBEAT: Duration = Duration::from_millis(500);

/// Far more than a command line, the longest message. It fills only if the reader has stopped.
const MAX_UNSENT_BYTES: usize = 16 << 20;

#[derive(Serialize, Deserialize)]
pub struct Setup {
    pub config: Config,
    pub capacity_bytes: usize,
    /// The folder that holds this node's own.
    pub store: OsString,
    pub committed: Arc<Catalogue>,
    pub transport: TransportKind,
    pub secret: Secret,
    pub program: Vec<OsString>,
}

#[derive(Serialize, Deserialize)]
pub struct Placement {
    /// The processors for the node and its ranks.
    pub cores: Vec<usize>,
    /// Whether the node may poll for a moment before it sleeps.
    pub may_spin: bool,
}

#[derive(Serialize, Deserialize)]
pub enum Command {
    /// Always the first. Answered by `Listening`.
    Setup(Box<Setup>),
    /// Starts an epoch. Answered by `Connected`, and by `Ready` when the ranks have been started.
    Begin {
        plan: Box<Plan>,
        /// Every node's address, but for the lost ones.
        addresses: Vec<Option<SocketAddr>>,
        /// `None` leaves scheduling to the kernel.
        placement: Option<Placement>,
    },
    /// Ends the epoch: kill the ranks and drop every link. Answered by `Halted`, then `Listening`.
    Halt,
    /// Take a checkpoint at the next safe point.
    Wish(Level),
    /// Pass this signal on to the ranks.
    Signal(i32),
    /// Kill whatever still runs, and exit. A closed channel means the same.
    Stop,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Notice {
    Listening(SocketAddr),
    Connected,
    Ready,
    Halted(History),
    /// The program has reached a safe point or a checkpoint, and so may reach another.
    HasSafePoints,
    /// `is_new` if some rank here has saved another state than it was restored with.
    Checkpointed {
        level: Level,
        counts: Counts,
        is_new: bool,
    },
    RankStarted {
        rank: usize,
        pid: u32,
    },
    RankEnded {
        rank: usize,
        ending: Ending,
    },
    /// The heartbeat, and the last word before the node exits.
    Counters(Box<Counters>),
    /// Someone has sent the node SIGTERM.
    Terminated,
    /// All ranks of the job have ended well.
    Finished,
    Failed(Problem),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ending {
    Exited(i32),
    Killed(i32),
    /// A wrapper exited with this code, but the program that it ran had not called `exit`.
    Vanished(i32),
}

/// Why a node cannot go on.
#[derive(Clone, Debug, Serialize, Deserialize, thiserror::Error)]
pub enum Problem {
    #[error("{message}")]
    CannotStart { message: String, exit_code: u8 },
    /// Usually the effect of something that the launcher can name better.
    #[error("node {node} lost its connection to node {peer}: {reason}")]
    LinkLost { node: usize, peer: usize, reason: String },
    #[error("{0}")]
    Other(String),
}

/// One end of the stream between the launcher and a node. It never blocks.
pub struct Channel {
    stream: UnixStream,
    inbox: Buffer,
    outbox: Buffer,
}

impl Channel {
    pub fn new(stream: UnixStream) -> io::Result<Self> {
        stream.set_nonblocking(true)?;
        Ok(Self { stream, inbox: Buffer::default(), outbox: Buffer::default() })
    }

    /// Failure shows as the end of the stream when reading, so it is not reported here.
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

    /// The next message, if one has arrived. Fails once the other end has gone.
    pub fn receive<T: DeserializeOwned>(&mut self) -> io::Result<Option<T>> {
        loop {
            if let Some(Frame { header, length, .. }) = self.inbox.peek_frame()? {
                self.inbox.consume(length);
                return Ok(Some(header));
            }
            let before = self.inbox.len();
            self.inbox.fill_from(&self.stream)?;
            if self.inbox.len() == before {
                return Ok(None);
            }
        }
    }
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.stream.as_fd()
    }
}
