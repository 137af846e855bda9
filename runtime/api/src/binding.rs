//! Internal to pagemesh, with no stable interface: what the C and Python libraries need beside the
//! public calls.

use pagemesh_os::Operation;
use serde_bytes::{ByteBuf, Bytes};

pub use crate::session::{abort, die_with_node};
#[cfg(feature = "store")]
pub use crate::store::binding::*;
use crate::{Error, Job, Level, Result};

/// Takes a lock without a guard. Release it with [`unlock`].
pub fn lock(job: Job, id: u32) -> Result<()> {
    job.lock(id).map(std::mem::forget)
}

pub fn unlock(job: Job, id: u32) -> Result<()> {
    if !job.is_held_by_this_thread(id.into()) {
        return Err(Error::invalid_use(format!(
            "this thread does not hold lock {id}. A lock is released by the thread that took it"
        )));
    }
    job.release(id.into())
}

/// Returns one of the locks that any thread of this process holds.
pub fn held_lock(job: Job) -> Option<u64> {
    job.session.held_locks.lock().keys().next().copied()
}

/// Checks the name of a binding's collective call. It must not look like the label of a view, which
/// starts with the array's: the views are sound only if nothing else can match them.
fn label(call: &str) -> Result<&str> {
    if call.starts_with('"') || call.starts_with("file ") {
        return Err(Error::invalid_use(format!("{call:?} cannot name a collective call")));
    }
    Ok(call)
}

/// A barrier at which all ranks must give the same `call`.
pub fn agree(job: Job, call: String) -> Result<()> {
    job.session.exchange(label(&call)?.to_owned(), &[]).map(drop)
}

pub fn broadcast(job: Job, call: &str, root: usize, bytes: &mut [u8]) -> Result<()> {
    job.broadcast_as(label(call)?, root, bytes)
}

/// Gives the node a message to show if the job ends during this rank's next collective call.
pub fn set_exit_message(job: Job, message: &str) -> Result<()> {
    job.session.tell(Operation::ExitMessage(crate::session::fit_message(message)))
}

/// Gives every rank the bytes of all ranks, in rank order. Their lengths may differ.
pub fn all_gather(job: Job, call: &str, own: &[u8]) -> Result<Vec<Vec<u8>>> {
    job.all_gather(label(call)?, own)
}

/// Lets the report name elements, from `address` to the end of its array.
pub fn describe(job: Job, address: usize, element_bytes: usize, shape: &[usize]) -> Result<()> {
    job.session.describe_elements(address, element_bytes, shape)
}

pub fn prefetch(job: Job, address: usize, bytes: usize, for_writing: bool) {
    job.hint(address, bytes, for_writing);
}

/// Takes a checkpoint with a state of plain bytes. Without a `level`, it runs in the background.
pub fn checkpoint(job: Job, level: Option<Level>, state: &[u8]) -> Result<()> {
    match level {
        Some(level) => job.checkpoint(level, Bytes::new(state)),
        None => job.checkpoint_in_background(Bytes::new(state)),
    }
}

pub fn safe_point(job: Job, state: &[u8]) -> Result<Option<Level>> {
    job.safe_point(Bytes::new(state))
}

pub fn restored(job: Job) -> Result<Option<Vec<u8>>> {
    Ok(job.restored()?.map(ByteBuf::into_vec))
}

/// Makes waits for the node poll `is_interrupted`, and give up when it returns true. The rank can
/// then only exit.
pub fn interrupt_waits_if(job: Job, is_interrupted: fn() -> bool) {
    let _ = job.session.is_interrupted.set(is_interrupted);
}

/// Maps the rank's arrays in a child that has just been forked. The child cannot make calls.
pub fn share_with_child(job: Job) -> Result<()> {
    job.session.share_with_child()
}

/// Tells the node that the process is about to end by itself, where it will not run `exit`'s hooks.
pub fn announce_exit(job: Job) -> Result<()> {
    job.session.tell(Operation::Exiting)
}
