//! What the leader asks of an agent's disk.

use std::io::{self, ErrorKind};
use std::ops::Range;

use pagemesh_pfs::{FolderId, FolderSummary};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

/// Carries the leader's calls to the agents.
pub trait DiskClient {
    /// Waits for the answer of the agent at `place`. Fails once the leader has given the work up.
    fn call(&self, place: usize, call: DiskCall) -> io::Result<DiskAnswer>;
}

pub type DiskReply = Result<DiskAnswer, RemoteError>;

#[derive(Clone, Serialize, Deserialize)]
pub enum DiskCall {
    /// Asks for the host's facts. It is always a leader's first call, and once it is answered, no
    /// call of an earlier leader is under way on that host.
    Examine {
        /// Whether to read each folder, which takes long in a store of many files.
        wants_summaries: bool,
    },
    /// Tries a write, and leaves nothing.
    Probe(FolderId),
    Claim(FolderId),
    Create(FolderId),
    Remove(FolderId),
    /// Removes a folder with all the store's files in it, unless a job is using it.
    Discard(FolderId),
    SyncRoot,
    /// Answered at once. The agent then lists the folder for the `List` that follows, while the
    /// leader turns to other agents.
    StartListing(FolderId),
    List(FolderId),
    SyncNames(FolderId),
    File(FolderId, String, FileCall),
}

#[derive(Clone, Serialize, Deserialize)]
pub enum FileCall {
    Length,
    Read(Range<usize>),
    Write(usize, ByteBuf),
    Truncate(usize),
    Sync,
    Rename(String),
    Remove,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum DiskAnswer {
    Done,
    Facts(Box<HostFacts>),
    Names(Vec<String>),
    Length(usize),
    Bytes(ByteBuf),
}

/// What a host has to offer.
#[derive(Clone, Serialize, Deserialize)]
pub struct HostFacts {
    pub folders: Vec<FolderFacts>,
    /// Identifies the machine. It is equal for agents that share their memory.
    pub machine: u64,
    pub available_memory_bytes: usize,
    pub file_system: u64,
    pub free_disk_bytes: usize,
    pub space: Range<usize>,
    pub gap_bytes: usize,
    pub description: String,
    pub fingerprint: u64,
    /// A hash of the input files of a built-in program, or zero.
    pub input_digest: u64,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct FolderFacts {
    pub id: FolderId,
    pub summary: Option<FolderSummary>,
}

/// An I/O error that can be sent. It keeps the errno and the end of a file, by which the store
/// tells damage from other errors.
#[derive(Clone, Serialize, Deserialize)]
pub enum RemoteError {
    System(i32),
    EndOfFile,
    Other(String),
}

impl From<io::Error> for RemoteError {
    fn from(error: io::Error) -> Self {
        match error.raw_os_error() {
            Some(errno) => Self::System(errno),
            None if error.kind() == ErrorKind::UnexpectedEof => Self::EndOfFile,
            None => Self::Other(error.to_string()),
        }
    }
}

impl From<RemoteError> for io::Error {
    fn from(error: RemoteError) -> Self {
        match error {
            RemoteError::System(errno) => Self::from_raw_os_error(errno),
            RemoteError::EndOfFile => ErrorKind::UnexpectedEof.into(),
            RemoteError::Other(text) => Self::other(text),
        }
    }
}
