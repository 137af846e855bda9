//! What the protocol asks of its driver.

use std::ops::Range;

use pagemesh_pfs::{NodeId, Pages};

use crate::{Access, Envelope, Failure, Outcome, Rank, Thread};

/// Ranks keep running while actions are carried out, so their order matters.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    /// Stop every rank from writing these pages.
    Protect(Pages),
    /// Copy the pages' bytes, to travel with the next `Send`.
    Capture(Pages),
    Send {
        to: NodeId,
        envelope: Envelope,
    },
    /// Keep the bytes that came with the message being handled. No rank sees them before `Map`.
    Store(Pages),
    /// Like `Store`, for pages that nobody has touched yet.
    Zero(Pages),
    /// Let one rank use these pages.
    Map {
        rank: Rank,
        pages: Pages,
        access: Access,
    },
    /// Take these pages from every rank and free them.
    Discard(Pages),
    /// `Discard` whatever this node holds of a freed array.
    DiscardRange(Range<usize>),
    /// The page that the thread faulted on has just been mapped.
    Resume(Thread),
    /// Another node waits for a page that is held for this thread: answer with
    /// [`Event::ThreadRan`](crate::Event::ThreadRan), within a bounded time whatever it does.
    Watch(Thread),
    /// End the collective call that each of these threads waits in.
    Complete {
        threads: Vec<Thread>,
        outcome: Outcome,
    },
    Locked(Thread),
    /// Every rank of the job has ended well.
    Finished,
    /// The job cannot go on.
    Fail(Failure),
}
