//! Joining the job, and what a rank can ask about it.

use std::fmt;
use std::iter::StepBy;
use std::ops::Range;
use std::sync::OnceLock;

use pagemesh_os::Operation;

use crate::session::Session;
use crate::{Result, split};

/// Joins the job that `pagemesh run` started this process in. Later calls give the same result.
///
/// There is nothing to call at the end: a rank leaves the job by exiting.
pub fn init() -> Result<Job> {
    static SESSION: OnceLock<Result<Session>> = OnceLock::new();
    let session = SESSION
        .get_or_init(|| Session::join().inspect(|_| crate::process::at_exit(announce_exit)))
        .as_ref()
        .map_err(Clone::clone)?;
    Ok(Job { session })
}

/// Tells the node that the program is ending by itself. Behind a wrapper script, the node cannot
/// see the exit status. It takes an end without this message for a crash, so that a script which
/// goes on cannot commit half-written files.
extern "C" fn announce_exit() {
    let _ = init().and_then(|job| job.session.tell(Operation::Exiting));
}

/// This rank's handle on the job. Copy it freely, also to other threads.
#[derive(Clone, Copy)]
pub struct Job {
    pub(crate) session: &'static Session,
}

impl Job {
    /// This rank's number, from zero.
    pub fn rank(&self) -> usize {
        self.session.rank
    }

    /// The number of ranks.
    pub fn size(&self) -> usize {
        self.session.info.ranks
    }

    /// The size of a page in bytes. Memory moves between nodes in whole pages, so data that
    /// different ranks write at the same time should lie on different pages.
    pub fn page_size(&self) -> usize {
        pagemesh_os::page_bytes()
    }

    /// How many bytes of shared pages this rank's node may hold in memory. Further pages go to
    /// other nodes, or to disk.
    pub fn node_memory(&self) -> usize {
        self.session.info.node_memory_bytes
    }

    /// Roughly how many bytes of arrays and new files the job has room for: its nodes' memory, and
    /// what was free on their disks when it started.
    pub fn capacity(&self) -> usize {
        self.session.info.capacity_bytes
    }

    /// This rank's part of `0..count`, cut in consecutive blocks as [`Split::block`] cuts it.
    ///
    /// [`Split::block`]: crate::Split::block
    pub fn block(&self, count: usize) -> Range<usize> {
        split::block(count, self.rank(), self.size())
    }

    /// This rank's part of `0..count`, dealt out in turn as [`Split::cyclic`] deals it.
    ///
    /// [`Split::cyclic`]: crate::Split::cyclic
    pub fn cyclic(&self, count: usize) -> StepBy<Range<usize>> {
        (self.rank()..count).step_by(self.size())
    }

    /// Starts to bring these elements to this node for reading, and returns at once.
    ///
    /// It is only a hint: it changes no result, and does nothing for memory that is not shared.
    pub fn prefetch<T>(&self, elements: &[T]) {
        self.hint(elements.as_ptr().addr(), size_of_val(elements), false);
    }

    /// Like [`prefetch`](Self::prefetch), for elements that this rank is about to write.
    pub fn prefetch_mut<T>(&self, elements: &mut [T]) {
        self.hint(elements.as_ptr().addr(), size_of_val(elements), true);
    }

    /// Asks the node to prefetch a range of addresses, if it lies in the shared space.
    pub(crate) fn hint(&self, address: usize, bytes: usize, for_writing: bool) {
        let info = self.session.info;
        let offset = address.wrapping_sub(info.space_address);
        if self.session.takes_hints && offset < info.space_bytes && bytes > 0 {
            // Asking the kernel costs far less than waking the node.
            if !for_writing && self.session.space.mapping().is_resident(offset, bytes) {
                return;
            }
            // If the node cannot be reached, the next real call says so.
            let _ = self.session.tell(Operation::Prefetch { offset, bytes, for_writing });
        }
    }
}

impl fmt::Debug for Job {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (rank, size) = (self.rank(), self.size());
        formatter.debug_struct("Job").field("rank", &rank).field("size", &size).finish()
    }
}
