//! The manager's role: knows where each page is, and puts transfers and evictions in order.

mod checkpoint_plan;
mod entry;
mod transfer_plan;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use pagemesh_checkpoint::Level;
use pagemesh_pfs::{NodeId, PageMask, Pages};

use self::entry::DirectoryEntry;
use crate::arrays::{ArrayTable, Backing};
use crate::checkpointing::{PrepareGoal, StripePlan};
use crate::message::{PageRequest, Transfer};
use crate::outbox::Outbox;
use crate::paging::EvictionResult;
use crate::{Access, CoherenceMessage};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum DirectoryRequest {
    Fetch(PageRequest),
    Evict(NodeId, Pages),
}

/// A request that the manager has granted, and whose end it has yet to hear of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Transaction {
    Transfer(Transfer),
    Eviction { node: NodeId, asked: Pages, drop: PageMask, save: PageMask },
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct ManagedStripe {
    /// Where the pages were before the open transactions.
    entry: DirectoryEntry,
    /// Transfers of read copies may overlap each other; nothing else does.
    open: Vec<Transaction>,
    /// A node asks about a page once at a time, which bounds this.
    queue: VecDeque<DirectoryRequest>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Directory {
    stripes: BTreeMap<usize, ManagedStripe>,
    /// Includes every stripe that the next memory checkpoint has work for, so that its cost depends
    /// on what has changed and not on what there is.
    changed: BTreeSet<usize>,
}

impl Directory {
    pub fn on_request(&mut self, request: PageRequest, backing: Backing, out: &mut Outbox) {
        // Even a read makes an untouched page its reader's own.
        if request.access == Access::Write || backing.is_new {
            self.changed.insert(request.asked.stripe);
        }
        let stripe = self.stripes.entry(request.asked.stripe).or_default();
        stripe.queue.push_back(DirectoryRequest::Fetch(request));
        stripe.serve_queue(backing, out);
    }

    pub fn on_evict(&mut self, node: NodeId, asked: Pages, backing: Backing, out: &mut Outbox) {
        let stripe = self.stripes.entry(asked.stripe).or_default();
        stripe.queue.push_back(DirectoryRequest::Evict(node, asked));
        stripe.serve_queue(backing, out);
    }

    pub fn end_transfer(&mut self, node: NodeId, pages: Pages, backing: Backing, out: &mut Outbox) {
        self.end_transaction(pages.stripe, backing, out, |transaction, entry| match transaction {
            Transaction::Transfer(transfer)
                if (transfer.requester, transfer.asked) == (node, pages) =>
            {
                entry.record_transfer(&transfer);
                true
            }
            _ => false,
        });
    }

    /// `relayed` has the evicted pages that other nodes may still have from `from`.
    pub fn end_eviction(
        &mut self,
        from: NodeId,
        result: EvictionResult,
        relayed: PageMask,
        backing: Backing,
        out: &mut Outbox,
    ) {
        let EvictionResult { asked: pages, new_owner } = result;
        self.end_transaction(pages.stripe, backing, out, |transaction, entry| match transaction {
            Transaction::Eviction { node, asked, drop, save } if (node, asked) == (from, pages) => {
                entry.record_saving(node, save, new_owner, backing);
                entry.of_mut(node).relayed |= relayed & (drop | save);
                entry.record_leaving(node, drop | save);
                true
            }
            _ => false,
        });
    }

    /// Ends the first open transaction that `record` recognises and writes into the entry.
    ///
    /// A node may have both a transfer and an eviction open for the same pages, since its request
    /// through a relay can overtake the end of its eviction. An end may also be reported after its
    /// array has been freed, and is then ignored.
    fn end_transaction(
        &mut self,
        number: usize,
        backing: Backing,
        out: &mut Outbox,
        record: impl Fn(Transaction, &mut DirectoryEntry) -> bool,
    ) {
        let Some(stripe) = self.stripes.get_mut(&number) else { return };
        let ended = stripe.open.iter().position(|&open| record(open, &mut stripe.entry));
        let Some(index) = ended else { return };
        stripe.open.remove(index);
        stripe.serve_queue(backing, out);
        if stripe.open.is_empty() {
            // Most stripes of a large job are idle, and should cost little.
            (stripe.open, stripe.queue) = Default::default();
            if stripe.entry == DirectoryEntry::default() {
                self.stripes.remove(&number);
            }
        }
    }

    /// The requester needs the pages of its request now, whether that is open or still queued.
    pub fn expedite(&mut self, node: NodeId, pages: Pages, backing: Backing, out: &mut Outbox) {
        let Some(stripe) = self.stripes.get_mut(&pages.stripe) else { return };
        stripe.expedite(pages.mask, out);
        for queued in &mut stripe.queue {
            if let DirectoryRequest::Fetch(request) = queued
                && (request.requester, request.asked) == (node, pages)
            {
                request.not_before = None;
            }
        }
        stripe.serve_queue(backing, out);
    }

    pub fn forget(&mut self, stripes: Range<usize>) {
        self.changed.extract_if(stripes.clone(), |_| true).for_each(drop);
        self.stripes.extract_if(stripes, |_, _| true).for_each(drop);
    }

    /// Plans the first of `stripes` that may need work for `goal`.
    pub fn plan_checkpoint(
        &mut self,
        stripes: Range<usize>,
        goal: PrepareGoal,
        is_background: bool,
        arrays: &ArrayTable,
        out: &mut Outbox,
    ) -> StripePlan {
        let (level, next) = match goal {
            PrepareGoal::Checkpoint(Level::Memory) => {
                (Level::Memory, self.changed.range(stripes).next())
            }
            _ => (Level::Permanent, self.stripes.range(stripes).next().map(|(stripe, _)| stripe)),
        };
        let Some(&stripe) = next else { return StripePlan::NoneLeft };
        let tasks = match self.stripes.get_mut(&stripe) {
            Some(ManagedStripe { open, .. }) if !open.is_empty() => return StripePlan::Busy,
            Some(ManagedStripe { entry, .. }) => {
                let backing = arrays.backing(stripe, out.config);
                checkpoint_plan::tasks(entry, level, is_background, backing, out)
            }
            None => Vec::new(),
        };
        self.changed.remove(&stripe);
        StripePlan::Ready { stripe, tasks }
    }

    /// The node `by` had no room for a replica, so the owner is to write the pages back instead.
    pub fn on_replica_refused(
        &mut self,
        by: NodeId,
        owner: NodeId,
        pages: Pages,
        backing: Backing,
    ) {
        let entry = &mut self.stripes.entry(pages.stripe).or_default().entry;
        entry.of_mut(owner).recovery -= pages.mask;
        entry.of_mut(by).recovery -= pages.mask;
        entry.record_leaving(by, pages.mask);
        entry.record_write_back(pages.mask, backing);
    }

    /// Records what a node still has after a rollback.
    pub fn register(&mut self, node: NodeId, copies: Pages, recovery: PageMask) {
        let entry = &mut self.stripes.entry(copies.stripe).or_default().entry;
        entry.add_copies(node, copies.mask);
        entry.of_mut(node).recovery = recovery;
        entry.unsaved |= recovery;
        self.changed.insert(copies.stripe);
    }
}

impl ManagedStripe {
    /// Grants every request that conflicts with nothing open and with no earlier request.
    fn serve_queue(&mut self, backing: Backing, out: &mut Outbox) {
        let mut reserved = PageMask::EMPTY;
        let mut index = 0;
        while let Some(&request) = self.queue.get(index) {
            let (needed, access) = match request {
                DirectoryRequest::Fetch(request) => (request.needed, request.access),
                DirectoryRequest::Evict(_, asked) => (asked.mask, Access::Write),
            };
            let busy =
                self.open.iter().map(|open| open.busy(access)).collect::<PageMask>() | reserved;
            if needed.intersects(busy) {
                self.expedite(needed, out);
                reserved |= needed;
                index += 1;
                continue;
            }
            if let DirectoryRequest::Fetch(request) = request
                && self.must_follow_open(&request)
            {
                index += 1;
                continue;
            }
            self.queue.remove(index);
            self.open.push(match request {
                DirectoryRequest::Fetch(request) => {
                    let transfer = transfer_plan::start(&self.entry, &request, busy, backing, out);
                    Transaction::Transfer(transfer)
                }
                DirectoryRequest::Evict(node, asked) => {
                    let (drop, save) = self.entry.to_drop_and_save(node, asked.mask);
                    out.send(node, CoherenceMessage::EvictionGranted { asked, drop, save });
                    Transaction::Eviction { node, asked, drop, save }
                }
            });
        }
    }

    /// Whether a request for a barrier conflicts with a transaction that is due before it. It then
    /// waits for that one to end, where any other guess would be refused the pages.
    fn must_follow_open(&self, request: &PageRequest) -> bool {
        self.open.iter().any(|open| {
            let due = if let Transaction::Transfer(it) = open { it.not_before } else { None };
            due < request.not_before && open.busy(request.access).intersects(request.asked.mask)
        })
    }

    /// Tells the holders not to postpone the open transfers of `pages` any longer.
    fn expedite(&mut self, pages: PageMask, out: &mut Outbox) {
        for open in &mut self.open {
            if let Transaction::Transfer(transfer) = open
                && transfer.asked.mask.intersects(pages)
                && transfer.not_before.take().is_some()
            {
                let Transfer { requester, asked, exclusive, .. } = *transfer;
                // A read is ordered from the owners, or from the manager itself. A write is ordered
                // from all that have or have relayed a copy, which may include the requester.
                let holders = self.entry.holders.iter().filter(|(_, has)| {
                    has.owned.intersects(asked.mask)
                        || (has.copies | has.relayed).intersects(exclusive)
                });
                let others =
                    [out.config.id].into_iter().chain((!exclusive.is_empty()).then_some(requester));
                for node in BTreeSet::from_iter(holders.map(|&(node, _)| node).chain(others)) {
                    out.send(node, CoherenceMessage::ExpediteOrder { requester, asked });
                }
            }
        }
    }
}

impl Transaction {
    /// The pages that this transaction keeps from a request with this access.
    fn busy(&self, access: Access) -> PageMask {
        match (self, access) {
            (Self::Transfer(transfer), Access::Read) => transfer.exclusive,
            (Self::Transfer(transfer), Access::Write) => transfer.exclusive | transfer.shared,
            (Self::Eviction { drop, save, .. }, _) => *drop | *save,
        }
    }
}
