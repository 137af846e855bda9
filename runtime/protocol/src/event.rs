//! What a driver tells the protocol.

use std::ops::Range;

use pagemesh_checkpoint::{EpochPlan, Level};
use pagemesh_pfs::{NodeId, Pages};

use crate::{Access, CollectiveCall, Envelope, Rank, StridePattern, Thread};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Event {
    /// Starts an epoch, and is the first event of each. After a failure, the ranks must be dead by
    /// now, and the disk must have done every task, whose results are dropped.
    Begin(Box<EpochPlan>),
    /// Take a checkpoint at the program's next safe point.
    RequestCheckpoint(Level),
    /// The thread is stopped until an [`Action::Map`](crate::Action::Map) of its page.
    Fault {
        thread: Thread,
        page: usize,
        access: Access,
        /// The thread has hardly run since its last fault was served.
        is_prompt: bool,
    },
    /// The timer of the latest [`Action::TimeTurn`](crate::Action::TimeTurn) has run out.
    TurnTimedOut,
    /// The thread has had its chance to use the pages that were fetched for it.
    ThreadRan(Thread),
    /// A hint that the rank will soon use these pages.
    Prefetch {
        rank: Rank,
        pages: Range<usize>,
        access: Access,
    },
    /// The rank is about to write this cyclic share of the array at `page`, or no longer has one.
    Share {
        rank: Rank,
        page: usize,
        share: Option<StridePattern>,
    },
    /// A turn for the work that [`Node::has_background_work`](crate::Node::has_background_work)
    /// announced.
    Idle,
    /// The thread waits until [`Action::Complete`](crate::Action::Complete).
    Collective {
        thread: Thread,
        call: CollectiveCall,
        payload: Vec<u8>,
    },
    /// The thread waits until [`Action::Locked`](crate::Action::Locked).
    /// `is_alone` says that its rank has no other thread that could make a collective call.
    Lock {
        thread: Thread,
        lock: u64,
        is_alone: bool,
    },
    Unlock {
        thread: Thread,
        lock: u64,
    },
    /// The rank's process ended successfully.
    RankExited(Rank),
    /// The oldest disk task is done. The pages that it found are the event's payload.
    DiskDone(Pages),
    Message {
        from: NodeId,
        envelope: Envelope,
    },
}
