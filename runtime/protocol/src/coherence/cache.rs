//! Which pages this node holds, how long it has had them, and which it has asked about.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use pagemesh_pfs::{PageMask, Pages};

use crate::Access;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Held {
    pub readable: PageMask,
    /// A subset of `readable`, as are the next four.
    pub writable: PageMask,
    /// Probably the last copy of a dirty page. Only the manager knows for sure.
    pub costly: PageMask,
    /// Known to be as it was at the last checkpoint.
    pub clean: PageMask,
    /// Lent by a relay, and so unknown to the manager. A rollback keeps none of them.
    pub borrowed: PageMask,
    /// Fetched as a relay, and not yet touched by a rank here.
    pub unclaimed: PageMask,
    /// Named in a request or an eviction that is under way.
    pub asked: PageMask,
    /// The cache's clock when pages of the stripe last arrived.
    arrival: usize,
    is_spared: bool,
}

impl Held {
    pub fn allowing(self, access: Access) -> PageMask {
        match access {
            Access::Read => self.readable,
            Access::Write => self.writable,
        }
    }

    /// The stripe's places in the order of eviction.
    fn places(self, stripe: usize) -> impl Iterator<Item = (Cost, usize, usize)> {
        let classes = [(Cost::Cheap, self.readable - self.costly), (Cost::Costly, self.costly)];
        let classes = classes
            .into_iter()
            .filter(move |(_, pages)| !self.is_spared && !(*pages - self.asked).is_empty());
        classes.map(move |(cost, _)| (cost, self.arrival, stripe))
    }
}

/// What it takes to be rid of a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Cost {
    Cheap,
    Costly,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Cache {
    /// Only stripes with a page held or asked for have an entry.
    stripes: BTreeMap<usize, Held>,
    /// By cost, arrival and stripe.
    evictable: BTreeSet<(Cost, usize, usize)>,
    resident_pages: usize,
    /// The number of pages that have arrived.
    clock: usize,
}

impl Cache {
    pub fn get(&self, stripe: usize) -> Held {
        self.stripes.get(&stripe).copied().unwrap_or_default()
    }

    pub fn update(&mut self, stripe: usize, change: impl FnOnce(&mut Held)) {
        let held = self.stripes.entry(stripe).or_default();
        let before = *held;
        change(held);
        held.writable = held.writable & held.readable;
        held.costly = held.costly & held.readable;
        held.unclaimed = held.unclaimed & held.readable;
        held.borrowed = held.borrowed & held.readable;
        held.clean = (held.clean & held.readable) - held.writable - held.borrowed;
        let gained = (held.readable - before.readable) | (held.writable - before.writable);
        if !gained.is_empty() {
            self.clock += gained.len();
            held.arrival = self.clock;
        }
        self.resident_pages = self.resident_pages + held.readable.len() - before.readable.len();
        if !before.places(stripe).eq(held.places(stripe)) {
            for place in before.places(stripe) {
                self.evictable.remove(&place);
            }
            self.evictable.extend(held.places(stripe));
        }
        if (held.readable | held.asked).is_empty() {
            self.stripes.remove(&stripe);
        }
    }

    pub fn allows(&self, pages: Pages, access: Access) -> bool {
        self.get(pages.stripe).allowing(access).includes(pages.mask)
    }

    /// Those of `pages` that would have to be asked for.
    pub fn lacking(&self, pages: Pages, access: Access) -> PageMask {
        let held = self.get(pages.stripe);
        pages.mask - held.allowing(access) - held.asked
    }

    /// The pages of one cost, oldest first, each with the number that have arrived since.
    pub fn oldest(&self, cost: Cost) -> impl Iterator<Item = (Pages, usize)> {
        self.evictable.range((cost, 0, 0)..=(cost, usize::MAX, usize::MAX)).map(
            move |&(_, arrival, stripe)| {
                let held = self.get(stripe);
                let mask =
                    if cost == Cost::Costly { held.costly } else { held.readable - held.costly };
                (Pages { stripe, mask: mask - held.asked }, self.clock - arrival)
            },
        )
    }

    pub fn all(&self) -> impl Iterator<Item = (usize, Held)> {
        self.stripes.iter().map(|(&stripe, &held)| (stripe, held))
    }

    /// A checkpoint has every page that is here.
    pub fn mark_all_clean(&mut self) {
        self.stripes.values_mut().for_each(|held| held.clean = held.readable - held.borrowed);
    }

    /// Takes the stripes out of the order of eviction, so that no search wades through them.
    pub fn spare(&mut self, stripes: Range<usize>) {
        for (&stripe, held) in self.stripes.range_mut(stripes) {
            for place in held.places(stripe) {
                self.evictable.remove(&place);
            }
            held.is_spared = true;
        }
    }

    pub fn forget(&mut self, stripes: Range<usize>) {
        self.spare(stripes.clone());
        for held in super::remove_stripes(&mut self.stripes, stripes) {
            self.resident_pages -= held.readable.len();
        }
    }

    pub fn resident_pages(&self) -> usize {
        self.resident_pages
    }
}
