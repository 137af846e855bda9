//! Spare pages: memory that holds nothing of use, and is kept because its place will probably be
//! filled again. Freeing a page and allocating it anew costs several times as much as filling it.

use std::collections::BTreeMap;
use std::ops::Range;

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

    /// Forgets the spare pages of one stripe, and returns them to be freed.
    pub fn pop(&mut self) -> Option<(Bank, Pages)> {
        let ((bank, stripe), mask) = self.masks.pop_first()?;
        self.count -= mask.len();
        Some((bank, Pages { stripe, mask }))
    }

    /// Forgets all spare pages in `stripes`, and returns them to be freed.
    pub fn take_within(&mut self, stripes: Range<usize>) -> Vec<(Bank, Pages)> {
        let within = self.masks.extract_if(.., |(_, stripe), _| stripes.contains(stripe));
        let taken =
            Vec::from_iter(within.map(|((bank, stripe), mask)| (bank, Pages { stripe, mask })));
        self.count -= taken.iter().map(|(_, pages)| pages.mask.len()).sum::<usize>();
        taken
    }
}
