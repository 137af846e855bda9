//! The snapshot pool: keeps track of where the recovery copies are that no rank maps.
//!
//! A page has a place in each of two banks, one for its pure copy and one for its tentative copy. A
//! commit only swaps which is which. A discarded copy's memory is kept as a *spare page* while there
//! is plenty, because freeing and allocating it again costs more than filling it.

use std::collections::BTreeMap;

use pagemesh_pfs::{PageMask, Pages};
use pagemesh_protocol::SnapshotKind;

use super::platform::Bank;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct SnapshotPool {
    /// By stripe, the pages whose pure copy is in the second bank.
    swapped: BTreeMap<usize, PageMask>,
    /// By bank and stripe.
    spare: BTreeMap<(Bank, usize), PageMask>,
    spare_pages: usize,
}

impl SnapshotPool {
    pub fn spare_pages(&self) -> usize {
        self.spare_pages
    }

    /// Splits `pages` by the bank in which this kind of copy of each has its place.
    pub fn places(
        &self,
        kind: SnapshotKind,
        pages: Pages,
    ) -> impl Iterator<Item = (Bank, Pages)> + use<> {
        let swapped = pages.mask & self.swapped.get(&pages.stripe).copied().unwrap_or_default();
        let second = if kind == SnapshotKind::Pure { swapped } else { pages.mask - swapped };
        let parts = [(Bank::FirstSnapshots, pages.mask - second), (Bank::SecondSnapshots, second)];
        let parts = parts.into_iter().filter(|(_, mask)| !mask.is_empty());
        parts.map(move |(bank, mask)| (bank, pages.with(mask)))
    }

    /// Like `places`, for pages that are about to be filled, and so are spare no longer.
    pub(super) fn claim(
        &mut self,
        kind: SnapshotKind,
        pages: Pages,
    ) -> impl Iterator<Item = (Bank, Pages)> {
        self.places(kind, pages).inspect(|&(bank, part)| {
            if let Some(spare) = self.spare.get_mut(&(bank, part.stripe)) {
                self.spare_pages -= (*spare & part.mask).len();
                *spare -= part.mask;
            }
        })
    }

    /// Makes tentative copies pure. The pages must have no pure copy.
    pub(super) fn promote(&mut self, pages: Pages) {
        let swapped = self.swapped.entry(pages.stripe).or_default();
        *swapped = (*swapped - pages.mask) | (pages.mask - *swapped);
    }

    /// Discards copies, and keeps their memory as spare pages.
    pub(super) fn release(&mut self, kind: SnapshotKind, pages: Pages) {
        for (bank, part) in self.places(kind, pages) {
            *self.spare.entry((bank, part.stripe)).or_default() |= part.mask;
            self.spare_pages += part.mask.len();
        }
    }

    /// Forgets all spare pages, and returns them to be freed.
    pub(super) fn take_spare(&mut self) -> impl Iterator<Item = (Bank, Pages)> {
        self.spare_pages = 0;
        let spare = std::mem::take(&mut self.spare).into_iter();
        spare.map(|((bank, stripe), mask)| (bank, Pages { stripe, mask }))
    }
}
