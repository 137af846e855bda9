//! The memory checkpoint: how a node makes its recovery copies, and keeps them safe from writes and
//! evictions until the next checkpoint replaces them.

use std::collections::BTreeMap;
use std::ops::Range;

use pagemesh_checkpoint::{CopyKind, Level, RecoveryCopies};
use pagemesh_pfs::{Area, NodeId, PageMask, Pages};

use super::background::BackgroundCopy;
use crate::arrays::Backing;
use crate::message::PrepareTask;
use crate::outbox::Outbox;
use crate::paging::{Cache, Storage, headroom};
use crate::{Action, Failure, Message, Metric, PayloadSource, SnapshotKind};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct MemoryCheckpoint {
    pub(super) copies: RecoveryCopies,
    /// Present from the pause of a checkpoint in the background until every node has switched.
    pub background: Option<BackgroundCopy>,
}

/// Taking a checkpoint.
impl MemoryCheckpoint {
    /// Carries out a manager's task.
    pub fn on_prepare(
        &mut self,
        pages: Pages,
        task: PrepareTask,
        backing: Backing,
        cache: &mut Cache,
        storage: &mut Storage,
        out: &mut Outbox,
    ) {
        let manager = out.config.manager(pages.stripe);
        match task {
            PrepareTask::Keep => {
                cache.protect(pages, out);
                self.copies.propose(pages);
                out.send(manager, Message::Prepared);
            }
            PrepareTask::KeepAndReplicate { to, is_readable } => {
                cache.protect(pages, out);
                self.copies.propose(pages);
                if let Some(background) = &mut self.background {
                    background.send_later(pages);
                    out.send(to, Message::ReserveReplica(pages));
                } else {
                    // Nothing is written or evicted until the replica has been answered.
                    out.send_in_place(to, Message::Replica { pages, is_readable });
                }
            }
            PrepareTask::Retire => {
                self.copies.retire(pages);
                out.send(manager, Message::Prepared);
            }
            PrepareTask::WriteBack(None) => {
                cache.protect(pages, out);
                // If a peer has refused their replica, these pages are already proposed as recovery
                // copies. Withdraw them, since they go to disk instead.
                self.copies.withdraw(pages);
                self.background.iter_mut().for_each(|background| background.cancel(pages));
                storage.write_back(pages, backing, PayloadSource::Frames, true, out);
            }
            PrepareTask::WriteBack(Some(area)) => {
                if area == Area::Recovery {
                    self.spill_pure(pages, cache, storage, out);
                }
                storage.write_back_from(area, pages, out);
            }
        }
    }

    /// Takes a replica, or reserves room for one that will come in the background.
    pub fn on_replica(
        &mut self,
        owner: NodeId,
        pages: Pages,
        is_readable: bool,
        cache: &mut Cache,
        out: &mut Outbox,
    ) {
        let manager = out.config.manager(pages.stripe);
        if cache.room(out.config) < pages.mask.len() + headroom(out.config) {
            return out.send(manager, Message::ReplicaRefused { pages, owner });
        }
        if let Some(background) = &mut self.background {
            background.expect(pages);
            cache.reserve(pages);
        } else if is_readable {
            out.count(Metric::CopyCreated, pages.mask);
            cache.accept(pages, false, out);
            self.copies.propose(pages);
        } else {
            self.store_tentative(pages, cache, out);
        }
        out.send(manager, Message::Prepared);
    }

    pub fn on_background_replica(
        &mut self,
        from: NodeId,
        pages: Pages,
        cache: &mut Cache,
        out: &mut Outbox,
    ) -> Result<(), Failure> {
        if !self.background.as_mut().is_some_and(|background| background.receive(pages)) {
            return Err(Failure::Violation { from, what: "a replica that has no room" });
        }
        cache.unreserve(pages);
        self.store_tentative(pages, cache, out);
        out.send(from, Message::BackgroundReplicaStored);
        Ok(())
    }

    fn store_tentative(&mut self, pages: Pages, cache: &mut Cache, out: &mut Outbox) {
        out.count(Metric::CopyCreated, pages.mask);
        out.act(Action::StoreTentative(pages));
        self.copies.add_tentative(pages);
        cache.add_aside(pages);
    }

    pub fn is_in_background(&self) -> bool {
        self.background.is_some()
    }

    /// Sends the next replicas in the background. Returns false if none can be sent now.
    pub fn advance_background(&mut self, out: &mut Outbox) -> bool {
        self.background.as_mut().is_some_and(|background| background.advance(&self.copies, out))
    }

    /// The second phase: every node has prepared a checkpoint of `level`, so the old one can go.
    pub fn switch(&mut self, level: Level, cache: &mut Cache, out: &mut Outbox) {
        if level == Level::Permanent {
            self.copies.retire_all();
        }
        let (retired, promoted) = self.copies.commit();
        for pages in retired {
            out.act(Action::DiscardSnapshots(SnapshotKind::Pure, pages));
            cache.remove_aside(pages);
        }
        promoted.into_iter().for_each(|pages| out.act(Action::Promote(pages)));
        // In the background, the ranks may have written since the pause.
        if !self.is_in_background() {
            cache.mark_all_clean();
        }
    }
}

/// Between checkpoints.
impl MemoryCheckpoint {
    /// Copies the recovery copies among `pages`, which are about to be written or invalidated, out
    /// of the ranks' reach. Those of the standing checkpoint thus become pure.
    pub fn set_aside(&mut self, pages: Pages, cache: &mut Cache, out: &mut Outbox) {
        let pure = self.copies.convert(pages, CopyKind::Readable, CopyKind::Pure);
        if !pure.mask.is_empty() {
            out.act(Action::SetAside(SnapshotKind::Pure, pure));
            cache.add_aside(pure);
        }
        let tentative = self.copies.make_tentative(pages);
        if !tentative.mask.is_empty() {
            out.count(Metric::CopiedOnWrite, tentative.mask);
            out.act(Action::SetAside(SnapshotKind::Tentative, tentative));
            cache.add_aside(tentative);
        }
    }

    /// Writes the recovery copies among `pages`, which are about to be evicted, to this node's
    /// disk. A recovery copy never leaves its node, so a page's two copies never end up on one.
    pub fn spill_readable(&mut self, pages: Pages, storage: &mut Storage, out: &mut Outbox) {
        let moved = self.copies.convert(pages, CopyKind::Readable, CopyKind::Spilled);
        if !moved.mask.is_empty() {
            storage.spill(moved, PayloadSource::Frames, out);
        }
    }

    /// Some pure copies, if there are any. They are the first to leave a full memory.
    pub fn first_pure(&self) -> Option<Pages> {
        self.copies.first_pure()
    }

    /// Moves the pure copies among `pages` to disk. This must come before a read of the checkpoint
    /// area: a manager takes the recovery copy of a page that is in no memory to be there, but a
    /// replica that was set aside at once may still be pure.
    pub fn spill_pure(
        &mut self,
        pages: Pages,
        cache: &mut Cache,
        storage: &mut Storage,
        out: &mut Outbox,
    ) {
        let moved = self.copies.convert(pages, CopyKind::Pure, CopyKind::Spilled);
        if !moved.mask.is_empty() {
            storage.spill(moved, PayloadSource::Snapshots(SnapshotKind::Pure), out);
            out.act(Action::DiscardSnapshots(SnapshotKind::Pure, moved));
            cache.remove_aside(moved);
        }
    }

    /// Sets aside the recovery copies of a freed array, since a rollback would bring it back.
    pub fn on_array_freed(&mut self, stripes: Range<usize>, cache: &mut Cache, out: &mut Outbox) {
        for (stripe, copies) in self.copies.within(stripes.clone()) {
            let pages = Pages { stripe, mask: copies.readable };
            self.set_aside(pages, cache, out);
            cache.discard(pages, out);
        }
        self.copies.on_array_freed(stripes);
    }

    /// The read copies and the recovery copies that this node has of each stripe.
    pub fn copies_by_stripe(&self, cache: &Cache) -> BTreeMap<usize, (PageMask, PageMask)> {
        let readable =
            cache.stripes().map(|(stripe, held)| (stripe, (held.readable, PageMask::EMPTY)));
        let mut stripes = BTreeMap::from_iter(readable);
        for (stripe, copies) in self.copies.within(0..usize::MAX) {
            stripes.entry(stripe).or_default().1 = copies.all();
        }
        stripes
    }
}
