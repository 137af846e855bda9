//! Checkpoints, and finding out whether the job has gone back to one.
//!
//! A state is saved as CBOR, which says what it holds. With a bare encoding, a step saved as `i32`
//! and restored as `u64` would silently come back as another number.

use std::sync::atomic::Ordering::Relaxed;

use pagemesh_os::{Effect, MAX_EXCHANGE_BYTES, NodeAnswer, Operation, WireLevel};
use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};

use crate::session::{type_label, unexpected};
use crate::{Error, Job, Result};

/// The limit on all ranks' states together, since every node keeps all of them.
const MAX_STATES_BYTES: usize = 4 << 20;

/// What a checkpoint survives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Level {
    /// Kept in the memories of two nodes. It survives killed ranks, and one failed node at a time.
    Memory,
    /// Kept on the disks of two nodes, and committed together with the mapped files. It also
    /// survives the end of the whole job, which `--resume` then continues.
    Permanent,
}

impl Job {
    /// Saves all arrays and mapped files, and this rank's `state`. *Collective.*
    ///
    /// After a failure every rank is started again, and gets its state from
    /// [`restored`](Self::restored). The state may take 64 KiB, or 4 MiB divided by the number of
    /// ranks if that is less. The rank's other threads must not write to shared memory meanwhile.
    pub fn checkpoint<T: Serialize + ?Sized>(&self, level: Level, state: &T) -> Result<()> {
        let asked = match level {
            Level::Memory => WireLevel::Memory,
            Level::Permanent => WireLevel::Permanent,
        };
        let label = format!("checkpoint({level:?})");
        self.checkpoint_call(label, Effect::Checkpoint(Some(asked)), state).map(drop)
    }

    /// Like a [`checkpoint`](Self::checkpoint) in memory, but returns as soon as the pages are
    /// protected. *Collective.*
    ///
    /// The program may write at once. Until [`is_checkpoint_committed`](Self::is_checkpoint_committed),
    /// a failure goes back to the checkpoint before. The next checkpoint waits for this one, as do
    /// the end of the job and the calls that open or free an array.
    pub fn checkpoint_in_background<T: Serialize + ?Sized>(&self, state: &T) -> Result<()> {
        let label = "checkpoint_in_background()".to_owned();
        self.checkpoint_call(label, Effect::BackgroundCheckpoint, state).map(drop)
    }

    /// Returns false while a [background checkpoint](Self::checkpoint_in_background) is under way,
    /// and true otherwise. Ranks may learn of the commit at different times.
    pub fn is_checkpoint_committed(&self) -> Result<bool> {
        self.poll_commit(false)
    }

    /// Waits until the background checkpoint, if there is one, has been committed.
    pub fn wait_for_checkpoint(&self) -> Result<()> {
        self.poll_commit(true).map(drop)
    }

    fn poll_commit(&self, should_wait: bool) -> Result<bool> {
        match self.session.call(Operation::Commit { should_wait })? {
            NodeAnswer::Committed(is_committed) => Ok(is_committed),
            other => Err(unexpected(other)),
        }
    }

    /// Marks a place where a checkpoint may be taken, and returns its level if one was.
    /// *Collective.*
    ///
    /// A checkpoint is taken when the job's `--checkpoint-interval` or `--permanent-interval` has
    /// passed, or after a SIGTERM. Otherwise the call costs about as much as a barrier.
    pub fn safe_point<T: Serialize + ?Sized>(&self, state: &T) -> Result<Option<Level>> {
        self.checkpoint_call("safe_point()".to_owned(), Effect::Checkpoint(None), state)
    }

    /// Encodes `state` and makes the collective call. Returns the level of the checkpoint, if any.
    fn checkpoint_call<T: Serialize + ?Sized>(
        &self,
        label: String,
        effect: Effect,
        state: &T,
    ) -> Result<Option<Level>> {
        let limit = MAX_EXCHANGE_BYTES.min(MAX_STATES_BYTES / self.size());
        let mut encoded = Vec::new();
        ciborium::into_writer(state, &mut encoded)
            .map_err(|error| Error::invalid_use(format!("cannot save the state: {error}")))?;
        if encoded.len() > limit {
            return Err(Error::invalid_use(format!(
                "the state takes {} bytes, and may take {limit} bytes. Keep anything larger in an array",
                encoded.len()
            )));
        }
        if !self.session.knows_of_rollback.load(Relaxed) && self.restored::<IgnoredAny>()?.is_some()
        {
            self.session.knows_of_rollback.store(false, Relaxed);
            return Err(Error::invalid_use(
                "the job has gone back to a checkpoint, but the program has not called restored(), and \
                 would do its work twice. Call it at the start, and go on from the state that it gives",
            ));
        }
        crate::process::survive_sigterm();
        match self.session.collective(label, effect, &encoded)? {
            NodeAnswer::Checkpointed(taken) => Ok(taken.map(|level| match level {
                WireLevel::Memory => Level::Memory,
                WireLevel::Permanent => Level::Permanent,
            })),
            other => Err(unexpected(other)),
        }
    }

    /// The state that this rank saved, if the job has gone back to a checkpoint; `None` on a fresh
    /// start.
    ///
    /// The arrays and files that were open at the checkpoint are open again, with the contents that
    /// they had. Get handles on them with the calls that first made them. A file that had been
    /// freed is not open, and [`create`](Self::create) would replace it.
    pub fn restored<T: DeserializeOwned>(&self) -> Result<Option<T>> {
        let state = match self.session.call(Operation::Restored)? {
            NodeAnswer::State(state) => state,
            other => return Err(unexpected(other)),
        };
        self.session.knows_of_rollback.store(true, Relaxed);
        state.map(|state| ciborium::from_reader(&state[..])).transpose().map_err(|error| {
            Error::invalid_use(format!(
                "the saved state cannot be read as {} ({error}). Ask for the type that was saved",
                type_label::<T>()
            ))
        })
    }
}
