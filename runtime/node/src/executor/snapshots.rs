//! The snapshot pool: keeps track of where the recovery copies are that no rank maps.
//!
//! A page has a place in each of two banks, one for its pure copy and one for its tentative copy. A
//! commit only swaps which is which.

use std::collections::BTreeMap;

use pagemesh_pfs::{PageMask, Pages};
use pagemesh_protocol::SnapshotKind;

use super::platform::Bank;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct SnapshotPool {
    /// By stripe, the pages whose pure copy is in the second bank.
    swapped: BTreeMap<usize, PageMask>,
}

impl SnapshotPool {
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

    /// Makes tentative copies pure. The pages must have no pure copy.
    pub(super) fn promote(&mut self, pages: Pages) {
        let swapped = self.swapped.entry(pages.stripe).or_default();
        *swapped = (*swapped - pages.mask) | (pages.mask - *swapped);
    }
}
