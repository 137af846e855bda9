//! Shared virtual memory: write-invalidate, with one writer or many readers a page.
//!
//! A node plays three roles in a transfer. As **requester** it asks a stripe's manager for pages.
//! As **manager** it puts requests in order and tells the holders what to do. As **holder** it
//! sends and invalidates pages, and replies straight to the requester, which then tells the
//! manager that it is done.

mod cache;
mod directory;
mod holder;
mod holds;
mod prefetch;
mod read_ahead;
mod requester;

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use pagemesh_pfs::{NodeId, Pages};

use self::cache::Cache;
use self::directory::Directory;
use self::holds::Holds;
use self::prefetch::Hint;
use self::read_ahead::ReadAhead;
use self::requester::{Fetch, Wait};
use crate::message::{Order, Request};
use crate::outbox::Outbox;
use crate::{Action, Rank, Thread};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Coherence {
    cache: Cache,
    directory: Directory,
    holds: Holds,
    read_ahead: ReadAhead,
    /// This node's requests that are under way, by the pages that they asked for.
    fetches: BTreeMap<Pages, Fetch>,
    waits: BTreeMap<Thread, Wait>,
    /// Orders that wait for a hold to end: at most one for each request of another node.
    deferred: Vec<Order>,
    hints: VecDeque<Hint>,
}

impl Coherence {
    pub fn on_request(&mut self, from: NodeId, request: Request, out: &mut Outbox) {
        self.directory.on_request(from, request, out);
    }

    pub fn on_done(&mut self, from: NodeId, asked: Pages, out: &mut Outbox) {
        self.directory.close(from, asked, out);
    }

    pub fn on_thread_ran(&mut self, thread: Thread, out: &mut Outbox) {
        self.holds.release(|holder| holder == thread);
        self.retry_deferred(out);
    }

    pub fn on_exit(&mut self, rank: Rank, out: &mut Outbox) {
        self.waits.retain(|thread, _| thread.rank != rank);
        self.hints.retain(|hint| hint.rank != rank);
        self.holds.release(|holder| holder.rank == rank);
        self.retry_deferred(out);
    }

    /// A collective call has ended, so the program may now use its pages differently.
    pub fn on_new_phase(&mut self) {
        self.read_ahead.on_new_phase();
    }

    /// Drops all that is known of a freed array.
    pub fn forget(&mut self, pages: Range<usize>, out: &mut Outbox) {
        let stripes = out.config.striping.stripes(&pages);
        self.cache.forget(stripes.clone());
        self.directory.forget(stripes.clone());
        self.read_ahead.forget(stripes);
        out.act(Action::DiscardRange(pages));
    }

    pub fn resident_pages(&self) -> usize {
        self.cache.resident_pages()
    }
}

/// Removes the entries of `stripes` from a table, in time that does not depend on the other ones.
fn remove_stripes<T>(
    table: &mut BTreeMap<usize, T>,
    stripes: Range<usize>,
) -> impl Iterator<Item = T> {
    table.extract_if(stripes, |_, _| true).map(|(_, entry)| entry)
}
