//! What a rank and its node say to each other.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

/// Programs link the library statically, so they meet nodes of later releases. A node must go on
/// serving every version that has been released: add variants at the end, and change none.
pub const VERSION: u32 = 7;

/// This version lacks [`Operation::RevocationList`] and [`Operation::Mailbox`].
pub const VERSION_WITHOUT_SHORT_CUTS: u32 = 6;

/// This version has the same messages as version 6, but its node would take a userfaultfd's report
/// of an `munmap` or `mremap` for a page fault.
pub const VERSION_WITHOUT_MAPPING_CHANGES: u32 = 5;

pub const MAX_RANKS: usize = 4096;

/// The most that all ranks together bring to one collective call. Longer data takes several.
pub const MAX_EXCHANGE_BYTES: usize = 64 << 10;

/// The variables that a node sets for its ranks.
pub mod environment {
    pub const NODE_SOCKET: &str = "PAGEMESH_NODE_SOCKET";
    pub const RANK: &str = "PAGEMESH_RANK";
    pub const SIZE: &str = "PAGEMESH_SIZE";
    /// The job's folder.
    pub const STORE: &str = "PAGEMESH_STORE";
    /// The standing store's group of nodes that a client is in.
    pub const GROUP: &str = "PAGEMESH_GROUP";
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RankRequest {
    pub rank: usize,
    /// The kernel's id of the calling thread, as it also appears in faults.
    pub thread: u32,
    pub operation: Operation,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Operation {
    /// Answered by `Welcome`, which brings the node's memory as a file descriptor.
    Join { version: u32, pid: u32 },
    /// Brings the rank's fault channel. Answered by `Done`. The socket becomes the rank's lifeline:
    /// closing it, or sending anything that the rank has not asked for, kills the rank.
    Attach,
    /// Answered by `Exchanged`, `Array`, `Checkpointed`, `Refused` or `NotFound`.
    Collective { label: String, effect: Effect, payload: ByteBuf },
    /// Answered by `Done`.
    Lock { lock: u64, is_only_thread: bool },
    /// Not answered.
    Unlock(u64),
    /// Not answered. The offset counts from the start of the shared space.
    Prefetch { offset: usize, bytes: usize, for_writing: bool },
    /// Answered by `State`.
    Restored,
    /// Not answered. The process is calling `exit`, as opposed to crashing.
    Exiting,
    /// Answered by `Done`, which brings a [`SharedBarrier`](crate::SharedBarrier) if the job can use one.
    SharedBarrier,
    /// Not answered. Of the array at `start`, the rank will write `length` bytes at `offset` and at
    /// every `period` after it. With a period of 0, it has no such share any more.
    Share { start: usize, offset: usize, length: usize, period: usize },
    /// Asks whether the checkpoint in the background has been committed. Answered by `Committed`.
    Commit { should_wait: bool },
    /// Not answered. What the array holds from this offset on, in C order, for the report.
    Describe { offset: usize, element_bytes: usize, shape: Vec<usize> },
    /// Brings the fault channel of a forked child, which then shares the rank's pages. Answered by `Done`.
    AttachChild,
    /// Ends the job with this message. The sender need not have joined.
    Abort(String),
    /// Not answered. To be shown if the job ends before the rank's next collective call does.
    ExitMessage(String),
    /// Answered by `Array` if the job has one of that name, and otherwise by `Done`.
    ArrayBytes(String),
    /// Answered by `Done`, which brings the rank's [`RevocationList`](crate::RevocationList).
    RevocationList,
    /// Brings a doorbell. Answered by `Done`, which brings a [`Mailbox`](crate::Mailbox) for this
    /// socket if the node expects that to be quicker.
    Mailbox,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Effect {
    Exchange,
    Open {
        name: String,
        bytes: usize,
    },
    Free {
        name: String,
    },
    CreateFile {
        name: String,
        bytes: usize,
    },
    /// The file's length must be a multiple of `unit_bytes`.
    MapFile {
        name: String,
        is_writable: bool,
        unit_bytes: usize,
    },
    UnmapFile {
        name: String,
    },
    /// The payload is the rank's state. With no level, it is a safe point.
    Checkpoint(Option<WireLevel>),
    BackgroundCheckpoint,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum WireLevel {
    Memory,
    Permanent,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum NodeAnswer {
    Refused(String),
    Welcome(JobInfo),
    Done,
    /// The payloads that were not empty, in rank order.
    Exchanged(Vec<ByteBuf>),
    Array {
        offset: usize,
        bytes: usize,
    },
    Checkpointed(Option<WireLevel>),
    State(Option<ByteBuf>),
    Committed(bool),
    NotFound(String),
}

impl NodeAnswer {
    /// Rephrases the answer in the variants that a library of that version knows.
    pub fn for_version(self, version: u32) -> Self {
        match self {
            Self::NotFound(reason) if version < 5 => Self::Refused(reason),
            answer => answer,
        }
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct JobInfo {
    pub ranks: usize,
    pub space_address: usize,
    pub space_bytes: usize,
    pub node_memory_bytes: usize,
    pub capacity_bytes: usize,
}
