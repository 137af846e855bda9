//! Which pages this node holds, and which it has asked for.

use std::collections::BTreeMap;
use std::ops::Range;

use pagemesh_pfs::{PageMask, Pages};

use crate::Access;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Held {
    pub readable: PageMask,
    /// A subset of `readable`.
    pub writable: PageMask,
    pub asked: PageMask,
}

impl Held {
    pub fn allowing(self, access: Access) -> PageMask {
        match access {
            Access::Read => self.readable,
            Access::Write => self.writable,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Cache {
    /// Only stripes with a page held or asked for have an entry.
    stripes: BTreeMap<usize, Held>,
    resident_pages: usize,
    asked_pages: usize,
}

impl Cache {
    pub fn get(&self, stripe: usize) -> Held {
        self.stripes.get(&stripe).copied().unwrap_or_default()
    }

    pub fn update(&mut self, stripe: usize, change: impl FnOnce(&mut Held)) {
        let held = self.stripes.entry(stripe).or_default();
        let before = *held;
        change(held);
        debug_assert!(held.readable.includes(held.writable));
        self.resident_pages = self.resident_pages + held.readable.len() - before.readable.len();
        self.asked_pages = self.asked_pages + held.asked.len() - before.asked.len();
        if *held == Held::default() {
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

    pub fn forget(&mut self, stripes: Range<usize>) {
        for held in super::remove_stripes(&mut self.stripes, stripes) {
            self.resident_pages -= held.readable.len();
        }
    }

    pub fn resident_pages(&self) -> usize {
        self.resident_pages
    }

    pub fn asked_pages(&self) -> usize {
        self.asked_pages
    }
}
