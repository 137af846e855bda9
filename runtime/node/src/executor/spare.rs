//! Spare pages: memory that holds nothing of use, and is kept because its place will probably be
//! filled again. Freeing a page and allocating it anew costs several times as much as filling it.

use std::collections::BTreeMap;

use pagemesh_pfs::{PageMask, Pages};

use super::platform::Bank;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct SparePages {
    /// By bank and stripe.
    masks: BTreeMap<(Bank, usize), PageMask>,
    count: usize,
}

impl SparePages {
    pub fn count(&self) -> usize {
        self.count
    }

    pub fn among(&self, bank: Bank, pages: Pages) -> PageMask {
        self.masks.get(&(bank, pages.stripe)).map_or(PageMask::EMPTY, |&spare| spare & pages.mask)
    }

    pub fn add(&mut self, bank: Bank, pages: Pages) {
        let new = pages.mask - self.among(bank, pages);
        if !new.is_empty() {
            *self.masks.entry((bank, pages.stripe)).or_default() |= new;
            self.count += new.len();
        }
    }

    /// Must come before pages are filled, since spare pages may be freed at any time.
    pub fn remove(&mut self, bank: Bank, pages: Pages) {
        let Some(spare) = self.masks.get_mut(&(bank, pages.stripe)) else { return };
        self.count -= (*spare & pages.mask).len();
        *spare -= pages.mask;
        if spare.is_empty() {
            self.masks.remove(&(bank, pages.stripe));
        }
    }

    /// Forgets all spare pages, and returns them to be freed.
    pub fn take_all(&mut self) -> impl Iterator<Item = (Bank, Pages)> + use<> {
        let masks = std::mem::take(self).masks.into_iter();
        masks.map(|((bank, stripe), mask)| (bank, Pages { stripe, mask }))
    }
}
