//! Why the protocol ends a job, in the words that the user reads.

use pagemesh_pfs::NodeId;

use crate::Rank;

#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
pub enum Failure {
    #[error(
        "ranks disagree on a collective call: rank {} called {}, but rank {} called {}. Every rank \
         must make the same collective calls, with the same arguments, in the same order",
        first.0, first.1, second.0, second.1
    )]
    Disagreement { first: (Rank, String), second: (Rank, String) },

    #[error(
        "rank {exited} exited while rank {waiting} waits for it in {call}. Every rank must make \
         the same collective calls before it ends"
    )]
    ExitedEarly { exited: Rank, waiting: Rank, call: String },

    #[error(
        "two threads of rank {0} are in collective calls at once. Make collective calls from one \
         thread at a time"
    )]
    OverlappingCalls(Rank),

    #[error(
        "rank {exited} exited while it held a lock that rank {waiting} waits for. Release every \
         lock before the program ends"
    )]
    AbandonedLock { exited: Rank, waiting: Rank },

    #[error("rank {rank} released lock {lock}, which it does not hold")]
    NotLocked { rank: Rank, lock: u64 },

    #[error(
        "rank {rank} touched shared memory outside every array{}. Look for an index out of bounds \
         or a pointer into a freed array",
        after.as_ref().map_or(String::new(), |name| format!(", just past the end of {name:?}"))
    )]
    StrayAccess { rank: Rank, after: Option<String> },

    #[error(
        "node {node} needs more than its {budget_bytes} bytes of memory. Raise --memory, use more \
         machines, or free arrays that are done with"
    )]
    OutOfMemory { node: NodeId, budget_bytes: usize },

    #[error("node {from} broke the protocol ({what}). This is a bug in pagemesh; please report it")]
    Violation { from: NodeId, what: &'static str },
}
