//! The collective calls that ranks make, and their results.

use std::fmt;

use pagemesh_checkpoint::Level;
use pagemesh_pfs::Catalogue;
use serde::{Deserialize, Serialize};

use crate::Rank;

/// A collective call. All ranks must make equal ones.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CollectiveCall {
    /// The call and its arguments, as the user would write them.
    pub label: String,
    pub op: CollectiveOp,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum CollectiveOp {
    /// Give every rank the payloads of all. A barrier is an exchange of empty payloads.
    Exchange,
    Open {
        name: ArrayName,
        mode: OpenMode,
    },
    Free {
        name: ArrayName,
    },
    /// The payloads are the ranks' states. With no level it is a safe point, at which a checkpoint
    /// is taken only if one has been requested.
    Checkpoint(Option<Level>),
    /// A memory checkpoint that is committed while the ranks run on.
    BackgroundCheckpoint,
    /// A rank's end is its last collective call.
    Exit,
}

impl CollectiveOp {
    /// Whether a checkpoint may be taken in this call.
    pub fn is_safe_point(&self) -> bool {
        matches!(self, Self::Checkpoint(_) | Self::BackgroundCheckpoint)
    }
}

/// The name of an array, or of a file that is mapped as one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum ArrayName {
    Array(String),
    File(String),
}

impl ArrayName {
    pub(crate) fn in_catalogue(&self) -> String {
        match self {
            Self::Array(name) => Catalogue::array_file(name),
            Self::File(name) => name.clone(),
        }
    }
}

impl fmt::Display for ArrayName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Array(name) => write!(formatter, "array {name:?}"),
            Self::File(name) => write!(formatter, "file {name:?}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum OpenMode {
    /// Zeros, in place of any file of this name. An array that is already open with this name and
    /// size, as after a rollback, is opened again instead.
    New { bytes: usize },
    /// A file that the store has, whose length must be a multiple of `unit_bytes`.
    Existing { is_writable: bool, unit_bytes: usize },
}

/// The bytes that one rank passed to a collective call.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Contribution {
    pub rank: Rank,
    #[serde(with = "serde_bytes")]
    pub payload: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum CollectiveResult {
    /// The payloads that were not empty, in rank order.
    Exchanged(Vec<Contribution>),
    Array {
        first_page: usize,
        bytes: usize,
    },
    Checkpointed(Option<Level>),
    /// The call changed nothing, on any node, for this reason.
    Refused(String),
    /// The call was refused because the store has no such file.
    NotFound(String),
}
