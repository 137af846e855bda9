//! Locks across the whole job.

use std::marker::PhantomData;
use std::os::unix::fs::MetadataExt;

use pagemesh_os::Operation;

use crate::session::{expect_done, thread_id};
use crate::{Error, Job, Result};

/// Holds a lock until it is dropped.
#[derive(Debug)]
#[must_use = "the lock is released as soon as the guard is dropped"]
pub struct LockGuard {
    job: Job,
    lock: u64,
    /// The lock belongs to the thread that took it.
    not_send: PhantomData<std::sync::MutexGuard<'static, ()>>,
}

impl Job {
    /// Waits for the lock `id`, which excludes all other threads of all ranks.
    ///
    /// Any `id` may be used without setting it up. Waiters are served in order of arrival. To guard
    /// the contents of one array, see [`Array::guarded`](crate::Array::guarded).
    pub fn lock(&self, id: u32) -> Result<LockGuard> {
        LockGuard::acquire(*self, id.into())
    }

    pub(crate) fn is_held_by_this_thread(&self, lock: u64) -> bool {
        self.session.held_locks.lock().get(&lock) == Some(&thread_id())
    }

    pub(crate) fn release(&self, lock: u64) -> Result<()> {
        self.session.held_locks.lock().remove(&lock);
        self.session.tell(Operation::Unlock(lock))
    }
}

/// Whether this process has one thread, so that the node can tell when waiting is a deadlock.
/// `/proc/self/task` has a link for each thread, and two more.
fn is_only_thread() -> bool {
    std::fs::metadata("/proc/self/task").is_ok_and(|folder| folder.nlink() == 3)
}

impl LockGuard {
    pub(crate) fn acquire(job: Job, lock: u64) -> Result<Self> {
        if job.is_held_by_this_thread(lock) {
            return Err(Error::invalid_use(
                "this thread already holds the lock, and would wait for itself for ever. Release it first",
            ));
        }
        expect_done(job.session.call(Operation::Lock { lock, is_only_thread: is_only_thread() })?)?;
        job.session.held_locks.lock().insert(lock, thread_id());
        Ok(Self { job, lock, not_send: PhantomData })
    }
}

impl Drop for LockGuard {
    fn drop(&mut self) {
        if let Err(error) = self.job.release(self.lock) {
            // Going on would leave every other rank waiting for the lock.
            eprintln!("pagemesh: rank {} cannot release a lock: {error}", self.job.rank());
            std::process::abort();
        }
    }
}
