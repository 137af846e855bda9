//! Keeps a node within its memory budget: decides when to evict and what, and saves last copies.
//!
//! Pages leave a stripe at a time, oldest first. Spare copies and clean pages go before last
//! copies, unless they have only just arrived. A last copy is [injected](super::injection) into a
//! node with room; failing that, it goes to this node's swap area, or to the shadow slots of its
//! file.

use std::collections::BTreeMap;
use std::ops::Range;

use pagemesh_pfs::{NodeId, PageMask, Pages};

use super::cache::{Cache, headroom};
use super::holds::Holds;
use super::injection::Injection;
use super::residency::EvictionCost;
use super::storage::Storage;
use crate::arrays::{ArrayTable, Backing};
use crate::outbox::Outbox;
use crate::{Action, Failure, Message, Metric, PayloadSource};

/// Bounds the bytes that wait for a link or a disk on this node's account.
const MAX_LEAVING_PAGES: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Eviction {
    backing: Backing,
    /// The last copies, which are being injected or written to disk.
    save: PageMask,
    /// How many disks have yet to take them.
    pending_disks: usize,
}

/// An eviction that has ended. Its last copies are with `new_owner`, or else on disk.
#[derive(Clone, Copy)]
pub(crate) struct EvictionResult {
    pub asked: Pages,
    pub new_owner: Option<NodeId>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Evictions {
    under_way: BTreeMap<Pages, Eviction>,
    pub injection: Injection,
}

impl Evictions {
    /// Whether more pages should leave memory now. A node that has room again says so to the nodes
    /// whose injections it has refused.
    pub fn check_pressure(&mut self, cache: &Cache, storage: &Storage, out: &mut Outbox) -> bool {
        let room = cache.room(out.config);
        let wanted = headroom(out.config) + cache.threads_awaiting_room();
        if room >= wanted {
            self.injection.announce_room(cache, out);
            return false;
        }
        let leaving: usize = self.under_way.keys().map(|asked| asked.mask.len()).sum();
        if leaving + storage.spilling_pages >= MAX_LEAVING_PAGES || room + leaving >= wanted {
            return false;
        }
        self.injection.is_under_pressure = true;
        true
    }

    /// The pages to evict next. If there are none while a thread waits for room, asks the driver to
    /// watch the threads that hold pages, so that their holds end.
    pub fn choose_victim(
        cache: &Cache,
        holds: &Holds,
        arrays: &ArrayTable,
        out: &mut Outbox,
    ) -> Option<Pages> {
        let (striping, budget_pages) = (out.config.striping, out.config.budget_pages);
        let oldest = |cost| {
            cache.oldest(cost).find_map(|(pages, age)| {
                let array = arrays.around(striping.first_page(pages.stripe));
                let is_closed = array.is_some_and(|array| array.is_closed);
                let mask = pages.mask - holds.held_in(pages.stripe, striping);
                (!is_closed && !mask.is_empty()).then_some((pages.with(mask), age))
            })
        };
        let cheap = oldest(EvictionCost::Cheap);
        // A copy that has just been fetched, like MGS's pivot, is probably still in use.
        let unused = cheap.filter(|&(_, age)| age >= budget_pages / 4);
        let victim = unused.or_else(|| oldest(EvictionCost::Costly)).or(cheap);
        if victim.is_none() && cache.threads_awaiting_room() > 0 {
            holds.holding().for_each(|thread| out.act(Action::Watch(thread)));
        }
        victim.map(|(pages, _)| pages)
    }

    /// Starts an eviction. The pages stay in memory until [`carry_out`](Self::carry_out).
    pub fn begin(&mut self, asked: Pages, backing: Backing, cache: &mut Cache) {
        cache.set_pending(asked, true);
        self.under_way.insert(asked, Eviction { backing, save: PageMask::EMPTY, pending_disks: 0 });
    }

    pub fn has_begun(&self, asked: Pages) -> bool {
        self.under_way.contains_key(&asked)
    }

    /// The pages of the evictions that are under way in `stripes`.
    pub fn within(&self, stripes: Range<usize>) -> impl Iterator<Item = Pages> {
        self.under_way.keys().copied().filter(move |asked| stripes.contains(&asked.stripe))
    }

    /// Discards the pages of `drop`, and starts to save those of `save`. With none to save, the
    /// eviction ends at once.
    pub fn carry_out(
        &mut self,
        asked: Pages,
        drop: PageMask,
        save: PageMask,
        cache: &mut Cache,
        storage: &mut Storage,
        out: &mut Outbox,
    ) -> Option<EvictionResult> {
        out.count(Metric::Dropped, drop);
        cache.discard(asked.with(drop), out);
        if save.is_empty() {
            return self.end(asked, None, cache, out);
        }
        self.under_way.get_mut(&asked)?.save = save;
        cache.protect(asked.with(save), out);
        self.save(asked, storage, out);
        None
    }

    /// Offers an eviction's last copies to the next node that may have room, or else to a disk.
    fn save(&mut self, asked: Pages, storage: &mut Storage, out: &mut Outbox) {
        let Some(eviction) = self.under_way.get_mut(&asked) else { return };
        let pages = asked.with(eviction.save);
        match self.injection.node_with_room(out.config) {
            Some(node) => out.send_pages(node, Message::Inject(pages), PayloadSource::Frames),
            None => eviction.pending_disks = storage.page_out(pages, eviction.backing, out),
        }
    }

    pub fn on_injected(
        &mut self,
        from: NodeId,
        pages: Pages,
        is_accepted: bool,
        cache: &mut Cache,
        storage: &mut Storage,
        out: &mut Outbox,
    ) -> Result<Option<EvictionResult>, Failure> {
        let (asked, _) = self.saving(from, pages)?;
        if is_accepted {
            out.count(Metric::Injected, pages.mask);
            return Ok(self.end(asked, Some(from), cache, out));
        }
        out.count(Metric::InjectionRefused, pages.mask);
        self.injection.on_refused(from);
        self.save(asked, storage, out);
        Ok(None)
    }

    pub fn on_written_back(
        &mut self,
        from: NodeId,
        pages: Pages,
        cache: &mut Cache,
        out: &mut Outbox,
    ) -> Result<Option<EvictionResult>, Failure> {
        let (asked, eviction) = self.saving(from, pages)?;
        eviction.pending_disks = eviction.pending_disks.saturating_sub(1);
        Ok(if eviction.pending_disks == 0 { self.end(asked, None, cache, out) } else { None })
    }

    /// The eviction that is saving exactly these pages, about which `from` has answered.
    fn saving(&mut self, from: NodeId, pages: Pages) -> Result<(Pages, &mut Eviction), Failure> {
        let mut all = self.under_way.iter_mut().map(|(&asked, eviction)| (asked, eviction));
        all.find(|(asked, eviction)| asked.with(eviction.save) == pages)
            .ok_or(Failure::Violation { from, what: "an answer about pages that were not offered" })
    }

    fn end(
        &mut self,
        asked: Pages,
        new_owner: Option<NodeId>,
        cache: &mut Cache,
        out: &mut Outbox,
    ) -> Option<EvictionResult> {
        let Eviction { save, .. } = self.under_way.remove(&asked)?;
        cache.discard(asked.with(save), out);
        cache.set_pending(asked, false);
        Some(EvictionResult { asked, new_owner })
    }
}
