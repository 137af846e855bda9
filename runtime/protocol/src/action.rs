//! What the protocol asks of its driver.

use std::ops::Range;

use pagemesh_checkpoint::{CheckpointCounts, Level};
use pagemesh_pfs::{DiskTask, NodeId, Pages};

use crate::{Access, CollectiveResult, Envelope, Failure, Metric, Rank, Thread};

/// The checkpoint that a *snapshot*, a recovery copy that no rank maps, belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum SnapshotKind {
    /// The last one that was committed.
    Pure,
    /// The one that is under way.
    Tentative,
}

/// Where an action finds the bytes of the pages that it sends or writes to disk.
///
/// Consecutive actions that name the same pages in the same source share one copy of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum PayloadSource {
    /// The pages that ranks map. They must be protected first, or a store could be lost.
    Frames,
    Snapshots(SnapshotKind),
    /// The payload of the message or the disk's result that is being handled.
    Event,
}

/// Ranks keep running while actions are carried out, so their order matters.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    /// Stop every rank from writing these pages.
    Protect(Pages),
    /// `Protect` every page at once, which makes each later one free. It only saves time.
    ProtectAll,
    /// Send a message. If it carries pages, `source` says where their bytes are.
    Send {
        to: NodeId,
        envelope: Envelope,
        source: Option<PayloadSource>,
    },
    /// Copy the message's pages from the frames, then `Discard` the pages of `discard`, and only
    /// then send the message. So no rank here can read them once the receiver may write them.
    Migrate {
        to: NodeId,
        envelope: Envelope,
        discard: Pages,
    },
    /// Like `Send` from the frames, for pages that stay as they are until the message has arrived.
    /// The network may therefore read them in place, without a copy.
    SendInPlace {
        to: NodeId,
        envelope: Envelope,
    },
    /// Queue a task, and answer with [`Event::DiskDone`](crate::Event::DiskDone). If the task
    /// writes pages, it comes with their source and their numbers in the address space. The task's
    /// own numbers may differ, since a file's stripes count from its start.
    Disk(DiskTask, Option<(PayloadSource, Pages)>),
    /// Like `Disk`, for a read of these pages that goes straight into the frames. Its `DiskDone`
    /// comes without bytes.
    Load(DiskTask, Pages),
    /// Put the event's payload, which has exactly these pages, in the frames. No rank sees them
    /// before `Map`.
    Store(Pages),
    /// Send what has been queued, and then find memory for these pages, which are about to come.
    Allocate(Pages),
    /// Fill the frames of these pages, which nobody has touched yet, with zeros.
    Zero(Pages),
    /// Let one rank use these pages.
    Map {
        rank: Rank,
        pages: Pages,
        access: Access,
    },
    /// The node will lose this access to the pages once its ranks have entered their next barrier,
    /// so they may as well give it up on their way in. It only saves time.
    RevokeSoon(Pages, Access),
    /// Take these pages from every rank, and give up their contents.
    Discard(Pages),
    /// `Discard` whatever this node holds of a freed array.
    DiscardRange {
        pages: Range<usize>,
        stripes: Range<usize>,
    },
    /// Copy these pages from their frames to the snapshot pool.
    SetAside(SnapshotKind, Pages),
    DiscardSnapshots(SnapshotKind, Pages),
    /// Move pure recovery copies into the place of whatever these pages hold. No rank is running.
    Restore(Pages),
    /// Keep the event's payload, which has exactly these pages, as tentative copies.
    StoreTentative(Pages),
    /// The checkpoint is committed, so these tentative copies become pure recovery copies.
    Promote(Pages),
    /// The page that the thread faulted on has just been mapped, which has woken the thread.
    FaultServed(Thread),
    /// Another node waits for a page that is held for this thread: answer with
    /// [`Event::ThreadRan`](crate::Event::ThreadRan), within a bounded time whatever it does.
    Watch(Thread),
    /// Another node waits for the end of this node's turn on an array of this size. Start a timer, in
    /// place of any earlier one, and answer with [`Event::TurnTimedOut`](crate::Event::TurnTimedOut).
    TimeTurn {
        array_pages: usize,
    },
    /// End the collective call that each of these threads waits in.
    Complete {
        threads: Vec<Thread>,
        outcome: CollectiveResult,
    },
    /// The thread now has the lock that it asked for.
    Locked(Thread),
    /// Every node is ready. Start this one's ranks, with all ranks' states if there is a
    /// checkpoint.
    StartRanks(Option<Vec<Vec<u8>>>),
    /// A checkpoint is committed. The counts include it.
    Checkpointed(Level, CheckpointCounts),
    /// Count these pages as given up to a writer on another node. Other actions discard them.
    CountInvalidated(Pages),
    /// Count something that happened to this many pages.
    Count(Metric, usize),
    /// Every rank of the job has ended well, and its files are committed.
    Finished,
    /// The job cannot go on.
    Fail(Failure),
}
