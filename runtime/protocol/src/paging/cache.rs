//! A node's memory as a cache of pages: changes their state together with the actions that do so
//! in the machine, and accounts for every page against the budget.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use pagemesh_pfs::{PageMask, Pages};

use super::residency::{EvictionCost, EvictionKey, ResidentPages};
use crate::outbox::Outbox;
use crate::{Access, Action, EpochConfig, Rank, Thread};

/// A node stops guessing while it has asked for this many pages. That bounds what its peers queue
/// for it, and is enough to keep a fast link busy.
const MAX_INCOMING_PAGES: usize = 1024;

/// The room that a node keeps free, so that faults and read-ahead seldom wait for an eviction.
pub(crate) fn headroom(config: &EpochConfig) -> usize {
    (config.budget_pages / 8).min(2048)
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Cache {
    /// Only stripes with a readable or pending page have an entry.
    stripes: BTreeMap<usize, ResidentPages>,
    evictable: BTreeSet<EvictionKey>,
    readable_pages: usize,
    /// The number of pages that have arrived.
    clock: usize,
    /// The room that the fetches under way may need.
    incoming_pages: usize,
    /// The part of `incoming_pages` that was asked for to come with a barrier.
    postponed_pages: usize,
    /// Copies in memory that no rank maps, such as pure recovery copies.
    pages_aside: usize,
    /// The room that has been promised for such copies.
    reserved_pages: usize,
    /// The threads for whose page there is no room yet, in order of arrival.
    awaiting_room: VecDeque<Thread>,
    /// During a checkpoint or a rollback, no fetch or eviction starts.
    pub is_frozen: bool,
}

impl Cache {
    /// The frozen cache that a rollback leaves, which has clean read copies of `pages`.
    pub fn after_rollback(pages: impl Iterator<Item = Pages>) -> Self {
        let mut cache = Self { is_frozen: true, ..Self::default() };
        for Pages { stripe, mask } in pages {
            cache.update(stripe, |held| (held.readable, held.clean) = (mask, mask));
        }
        cache
    }

    pub fn get(&self, stripe: usize) -> ResidentPages {
        self.stripes.get(&stripe).copied().unwrap_or_default()
    }

    pub fn stripes(&self) -> impl Iterator<Item = (usize, ResidentPages)> {
        self.stripes.iter().map(|(&stripe, &held)| (stripe, held))
    }

    pub fn allows(&self, pages: Pages, access: Access) -> bool {
        self.get(pages.stripe).allowing(access).includes(pages.mask)
    }

    /// Those of `pages` that would have to be fetched, and are not on their way.
    pub fn lacking(&self, pages: Pages, access: Access) -> PageMask {
        let held = self.get(pages.stripe);
        pages.mask - held.allowing(access) - held.pending
    }

    /// Takes room for all of `asked`: even a page that is here may be invalidated before the fetch
    /// is served.
    pub fn begin_fetch(&mut self, asked: Pages, is_postponed: bool) {
        self.set_pending(asked, true);
        self.postponed_pages += if is_postponed { asked.mask.len() } else { 0 };
        self.incoming_pages += asked.mask.len();
    }

    /// `fetched` has the pages that have come, in the states that they are to have.
    pub fn end_fetch(&mut self, asked: Pages, was_postponed: bool, fetched: ResidentPages) {
        self.postponed_pages -= if was_postponed { asked.mask.len() } else { 0 };
        self.incoming_pages -= asked.mask.len();
        self.update(asked.stripe, |held| {
            held.pending -= asked.mask;
            held.readable |= fetched.readable;
            held.writable |= fetched.writable;
            held.last_copy |= fetched.writable;
            held.clean |= fetched.clean;
            held.untracked |= fetched.untracked;
            held.withheld = (held.withheld - fetched.readable) | fetched.withheld;
            held.write_withheld |= fetched.write_withheld;
        });
    }

    /// Keeps the event's payload, which another node has pushed here unasked, as read copies.
    pub fn accept(&mut self, pages: Pages, is_last_copy: bool, out: &mut Outbox) {
        self.drop_untracked(pages, out);
        out.act(Action::Store(pages));
        self.update(pages.stripe, |held| {
            held.readable |= pages.mask;
            if is_last_copy {
                held.last_copy |= pages.mask;
            }
        });
    }

    /// Maps resident pages for a rank, with all the access that this node has and does not withhold.
    pub fn map(&self, rank: Rank, pages: Pages, out: &mut Outbox) {
        let held = self.get(pages.stripe);
        let readable = pages.mask - held.withheld;
        let writable = (held.writable - held.write_withheld) & readable;
        for (mask, access) in [(writable, Access::Write), (readable - writable, Access::Read)] {
            if !mask.is_empty() {
                out.act(Action::Map { rank, pages: pages.with(mask), access });
            }
        }
    }

    /// Stops withholding this access to the pages.
    pub fn claim(&mut self, pages: Pages, access: Access) {
        self.update(pages.stripe, |held| {
            held.withheld -= pages.mask;
            if access == Access::Write {
                held.write_withheld -= pages.mask;
            }
        });
    }

    /// Stops the ranks from writing pages that are about to be copied elsewhere.
    pub fn protect(&mut self, pages: Pages, out: &mut Outbox) {
        let being_written = self.get(pages.stripe).writable & pages.mask;
        if !being_written.is_empty() {
            out.act(Action::Protect(pages.with(being_written)));
        }
        self.update(pages.stripe, |held| {
            held.writable -= pages.mask;
            held.last_copy -= pages.mask;
        });
    }

    pub fn discard(&mut self, pages: Pages, out: &mut Outbox) {
        if !pages.mask.is_empty() {
            out.act(Action::Discard(pages));
            self.record_discard(pages);
        }
    }

    /// Records a discard that another action makes, such as [`Action::Migrate`].
    pub fn record_discard(&mut self, pages: Pages) {
        self.update(pages.stripe, |held| held.readable -= pages.mask);
    }

    /// Discards the untracked copies among `pages`, and returns them.
    pub fn drop_untracked(&mut self, pages: Pages, out: &mut Outbox) -> PageMask {
        let untracked = pages.mask & self.get(pages.stripe).untracked;
        self.discard(pages.with(untracked), out);
        untracked
    }

    /// Records that a checkpoint has every page as it is here.
    pub fn mark_all_clean(&mut self) {
        self.stripes.values_mut().for_each(|held| held.clean = held.readable - held.untracked);
    }

    /// Takes the stripes of an array that is being freed out of the order of eviction, so that no
    /// search for a victim wades through them.
    pub fn close(&mut self, stripes: Range<usize>) {
        for (&stripe, held) in self.stripes.range_mut(stripes) {
            for key in held.eviction_keys(stripe) {
                self.evictable.remove(&key);
            }
            held.is_unevictable = true;
        }
    }

    pub fn forget(&mut self, stripes: Range<usize>) {
        self.close(stripes.clone());
        for (_, held) in self.stripes.extract_if(stripes, |_, _| true) {
            self.readable_pages -= held.readable.len();
        }
    }

    pub(super) fn set_pending(&mut self, pages: Pages, is_pending: bool) {
        self.update(pages.stripe, |held| match is_pending {
            true => held.pending |= pages.mask,
            false => held.pending -= pages.mask,
        });
    }

    /// The evictable pages of one cost, oldest first, each with the number of pages that have
    /// arrived since.
    pub(super) fn oldest(&self, cost: EvictionCost) -> impl Iterator<Item = (Pages, usize)> {
        let keys = self.evictable.range((cost, 0, 0)..=(cost, usize::MAX, usize::MAX));
        keys.map(move |&(_, arrival, stripe)| {
            (Pages { stripe, mask: self.get(stripe).evictable(cost) }, self.clock - arrival)
        })
    }

    /// Changes a stripe's state, and then restores the subset rules and the order of eviction.
    fn update(&mut self, stripe: usize, change: impl FnOnce(&mut ResidentPages)) {
        let held = self.stripes.entry(stripe).or_default();
        let before = *held;
        change(held);
        held.writable = held.writable & held.readable;
        held.last_copy = held.last_copy & held.readable;
        held.withheld = held.withheld & held.readable;
        held.write_withheld = held.write_withheld & held.writable;
        held.untracked = held.untracked & held.readable;
        held.clean = (held.clean & held.readable) - held.writable - held.untracked;
        let gained = (held.readable - before.readable) | (held.writable - before.writable);
        if !gained.is_empty() {
            self.clock += gained.len();
            held.arrival = self.clock;
        }
        self.readable_pages = self.readable_pages + held.readable.len() - before.readable.len();
        if !before.eviction_keys(stripe).eq(held.eviction_keys(stripe)) {
            for key in before.eviction_keys(stripe) {
                self.evictable.remove(&key);
            }
            self.evictable.extend(held.eviction_keys(stripe));
        }
        if (held.readable | held.pending).is_empty() {
            self.stripes.remove(&stripe);
        }
    }
}

/// The budget.
impl Cache {
    pub fn resident_pages(&self) -> usize {
        self.readable_pages + self.pages_aside
    }

    pub fn incoming_pages(&self) -> usize {
        self.incoming_pages
    }

    /// How many more pages this node may ask for or accept.
    pub fn room(&self, config: &EpochConfig) -> usize {
        let taken = self.resident_pages() + self.incoming_pages + self.reserved_pages;
        config.budget_pages.saturating_sub(taken)
    }

    /// Whether this node may fetch pages that none of its threads waits for.
    pub fn may_guess(&self) -> bool {
        self.awaiting_room.is_empty() && !self.is_frozen
    }

    /// How many such pages it may ask for.
    pub fn room_to_guess(&self, config: &EpochConfig) -> usize {
        let is_link_busy = self.incoming_pages - self.postponed_pages >= MAX_INCOMING_PAGES;
        if self.may_guess() && !is_link_busy { self.room(config) } else { 0 }
    }

    pub fn add_aside(&mut self, pages: Pages) {
        self.pages_aside += pages.mask.len();
    }

    pub fn remove_aside(&mut self, pages: Pages) {
        self.pages_aside -= pages.mask.len();
    }

    pub fn reserve(&mut self, pages: Pages) {
        self.reserved_pages += pages.mask.len();
    }

    pub fn unreserve(&mut self, pages: Pages) {
        self.reserved_pages -= pages.mask.len();
    }

    pub fn threads_awaiting_room(&self) -> usize {
        self.awaiting_room.len()
    }

    pub fn await_room(&mut self, thread: Thread) {
        if !self.awaiting_room.contains(&thread) {
            self.awaiting_room.push_back(thread);
        }
    }

    pub fn stop_awaiting_room(&mut self, is_meant: impl Fn(Thread) -> bool) {
        self.awaiting_room.retain(|&thread| !is_meant(thread));
    }

    /// The thread that has waited longest for room, if there is room now.
    pub fn admit_next(&mut self, config: &EpochConfig) -> Option<Thread> {
        if self.room(config) > 0 { self.awaiting_room.pop_front() } else { None }
    }
}
