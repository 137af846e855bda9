//! The primitives that the executor needs of a machine, real or simulated.
//!
//! A method with a default body is one that a simulator may leave out: it saves time, reports,
//! or guards against a program's misuse of the kernel.

use std::ops::Range;
use std::time::Duration;

use pagemesh_checkpoint::{CheckpointCounts, Level};
use pagemesh_pfs::{DiskTask, NodeId, PageMask, Pages, Payload};
use pagemesh_protocol::{Access, CollectiveResult, Envelope, Failure, Metric, Rank, Thread};

/// An action has named pages that its source does not have.
#[derive(Debug, thiserror::Error)]
#[error("an action names pages that its source lacks. This is a bug in pagemesh")]
pub struct MissingPayload;

/// One of the three places that a node's memory has for each page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Bank {
    /// The page frames, which ranks map.
    Frames,
    /// The two banks of the snapshot pool, which no rank maps.
    FirstSnapshots,
    SecondSnapshots,
}

/// How long a turn may last once its pages are here: 10 ms, and 10 µs for each page, up to a second.
pub fn turn_time_limit(array_pages: usize) -> Duration {
    Duration::from_micros((10_000 + 10 * array_pages as u64).min(1_000_000))
}

/// The machine under one node: its memory, its disk, its links and its ranks.
pub trait Platform {
    type Error: From<Failure> + From<MissingPayload>;

    // The bytes of the node's pages, and its ranks' page tables.

    /// `buffer` has room for the pages of `whole`, in order. Fills the places of those of `part`.
    fn read(
        &self,
        bank: Bank,
        part: Pages,
        whole: PageMask,
        buffer: &mut [u8],
    ) -> Result<(), Self::Error>;
    /// Stores those pages of the payload that are in `part`.
    fn write(
        &mut self,
        bank: Bank,
        part: Pages,
        payload: Payload<&[u8]>,
    ) -> Result<(), Self::Error>;
    fn copy(&mut self, from: Bank, to: Bank, pages: Pages) -> Result<(), Self::Error>;
    /// Freeing a frame also takes it out of every rank's page table.
    fn free(&mut self, bank: Bank, pages: Pages) -> Result<(), Self::Error>;
    /// These pages' contents are of no more use, but their memory stays until it is filled or freed.
    fn keep_as_spare(&mut self, _bank: Bank, _pages: Pages) -> Result<(), Self::Error> {
        Ok(())
    }
    /// Frees the frames of a range that shares no stripe with pages that are kept.
    fn free_frames(&mut self, pages: Range<usize>) -> Result<(), Self::Error>;
    /// Finds memory for frames that are about to be written.
    fn allocate(&mut self, _pages: Pages) -> Result<(), Self::Error> {
        Ok(())
    }
    /// These frames have been read as zeros. Fails if that is because the program destroyed them.
    fn check_blank_frames(&self, _pages: Pages) -> Result<(), Self::Error> {
        Ok(())
    }

    /// Lets the rank use the pages, and wakes its threads that wait for them.
    fn map(&mut self, rank: Rank, pages: Pages, access: Access) -> Result<(), Self::Error>;
    /// [`RevokeSoon`](pagemesh_protocol::Action::RevokeSoon).
    fn revoke_soon(&mut self, _pages: Pages, _access: Access) {}
    /// Those of `pages` that some rank may have in its page table. It must miss none.
    fn maybe_mapped(&self, pages: Pages) -> PageMask;
    /// Once this returns, no rank can write the pages.
    fn protect(&mut self, pages: Pages) -> Result<(), Self::Error>;
    fn protect_all(&mut self) -> Result<(), Self::Error>;

    // The node's disk, which does its tasks in order.

    /// The pages that the task reads go straight into `frames`, if those are given.
    fn submit(
        &mut self,
        task: DiskTask,
        payload: Payload,
        frames: Option<Pages>,
    ) -> Result<(), Self::Error>;

    // An ordered link to each other node.

    fn send(
        &mut self,
        to: NodeId,
        envelope: Envelope,
        payload: Payload<&[u8]>,
    ) -> Result<(), Self::Error>;
    /// Whether `send_in_place` is possible for these pages, and quicker than copying them.
    fn can_send_in_place(&self, _pages: Pages) -> bool {
        true
    }
    /// Sends pages from their frames, which may be read at any time until the message has arrived.
    fn send_in_place(
        &mut self,
        to: NodeId,
        envelope: Envelope,
        pages: Pages,
    ) -> Result<(), Self::Error>;
    /// Starts the queued messages on their way, without waiting.
    fn flush(&mut self) -> Result<(), Self::Error> {
        Ok(())
    }

    // The node's ranks and their threads. Each method serves the action that its comment names.

    /// [`StartRanks`](pagemesh_protocol::Action::StartRanks).
    fn start_ranks(&mut self, states: Option<Vec<Vec<u8>>>) -> Result<(), Self::Error>;
    /// [`FaultServed`](pagemesh_protocol::Action::FaultServed).
    fn on_fault_served(&mut self, thread: Thread);
    /// [`Watch`](pagemesh_protocol::Action::Watch).
    fn watch(&mut self, thread: Thread);
    /// [`TimeTurn`](pagemesh_protocol::Action::TimeTurn).
    fn time_turn(&mut self, array_pages: usize);
    /// [`Complete`](pagemesh_protocol::Action::Complete).
    fn complete(
        &mut self,
        threads: Vec<Thread>,
        outcome: CollectiveResult,
    ) -> Result<(), Self::Error>;
    /// [`Locked`](pagemesh_protocol::Action::Locked).
    fn grant_lock(&mut self, thread: Thread) -> Result<(), Self::Error>;

    // What the node reports.

    fn on_checkpointed(&mut self, _level: Level, _counts: CheckpointCounts) {}
    fn on_finished(&mut self) {}
    fn count(&mut self, _metric: Metric, _pages: usize) {}
    fn count_invalidated(&mut self, _pages: Pages) {}
}
