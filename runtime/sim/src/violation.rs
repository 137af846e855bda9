//! The promises that the simulator checks.

use pagemesh_protocol::{Failure, Thread};

#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
pub enum Violation {
    #[error("page {0} is writable on one node and mapped on another")]
    TwoWriters(usize),
    #[error("{thread:?} saw version {seen} of page {page}, but {latest} is the latest")]
    StaleRead { thread: Thread, page: usize, seen: u32, latest: u32 },
    #[error("the driver cannot carry out an action: {0}")]
    ImpossibleAction(&'static str),
    #[error("two threads hold lock {0}")]
    LockShared(u64),
    #[error("{0:?} left a collective call early, or with the wrong result")]
    BadCollective(Thread),
    #[error("nothing can happen, but the job has not finished")]
    Deadlock,
    #[error("threads keep faulting without getting anywhere")]
    Livelock,
    #[error("node {0} holds more pages than its budget")]
    OverBudget(usize),
    #[error("the store is wrong: {0}")]
    BadStore(String),
    #[error("the store cannot be read: {0}")]
    Unreadable(String),
    #[error("a node has lost its index of a file")]
    IndexLost,
    #[error("an epoch has committed after a later one began")]
    StaleEpoch,
    #[error("the job went back to the wrong checkpoint")]
    WrongCheckpoint,
    /// Not a fault of the protocol: the test has made a disk go dead.
    #[error("the power was cut")]
    PowerCut,
    /// Not a fault of the protocol either: the test has filled or deleted this node's folder.
    #[error("the disk of node {node} refused a write")]
    WriteRefused { node: usize, errno: i32 },
    #[error("expected {0}")]
    Expected(String),
    #[error("the job failed: {0}")]
    Failed(Failure),
}
