//! One node's copies for the memory checkpoint, and its part in that checkpoint's two phases.
//!
//! While a new checkpoint is prepared, its copies are only `pending` and those that it replaces are
//! only `retiring`. So the old one stands until [`commit`](RecoveryCopies::commit).

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use pagemesh_pfs::{PageMask, Pages};

/// A stripe's recovery copies. Each page is in at most one of the three.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Kept {
    /// The node's ordinary read copy of the page is the recovery copy.
    pub readable: PageMask,
    /// Set aside in memory.
    pub pure: PageMask,
    /// In the checkpoint area of the node's disk.
    pub shelved: PageMask,
}

impl Kept {
    pub fn all(self) -> PageMask {
        self.readable | self.pure | self.shelved
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct RecoveryCopies {
    stripes: BTreeMap<usize, Kept>,
    with_pure: BTreeSet<usize>,
    pure_pages: usize,
    pending: BTreeMap<usize, PageMask>,
    /// The new checkpoint's copies that are no read copies. They are not in `pending`.
    fresh: BTreeMap<usize, PageMask>,
    fresh_pages: usize,
    retiring: Vec<Pages>,
    /// The stripes of the arrays that have been freed since the checkpoint.
    freed: BTreeSet<(usize, usize)>,
}

impl RecoveryCopies {
    pub fn get(&self, stripe: usize) -> Kept {
        self.stripes.get(&stripe).copied().unwrap_or_default()
    }

    pub fn within(&self, stripes: Range<usize>) -> Vec<(usize, Kept)> {
        self.stripes.range(stripes).map(|(&stripe, &kept)| (stripe, kept)).collect()
    }

    /// The memory that the copies take beyond the node's ordinary pages.
    pub fn pages_aside(&self) -> usize {
        self.pure_pages + self.fresh_pages
    }

    pub fn first_pure(&self) -> Option<Pages> {
        self.with_pure.first().map(|&stripe| Pages { stripe, mask: self.get(stripe).pure })
    }

    /// Moves those of `pages` that have a copy from one state to another, and returns them.
    pub fn shift(
        &mut self,
        pages: Pages,
        from: fn(&mut Kept) -> &mut PageMask,
        to: fn(&mut Kept) -> &mut PageMask,
    ) -> Pages {
        let mut kept = self.get(pages.stripe);
        let moved = *from(&mut kept) & pages.mask;
        if !moved.is_empty() {
            *from(&mut kept) -= moved;
            *to(&mut kept) |= moved;
            self.set(pages.stripe, kept);
        }
        pages.with(moved)
    }

    fn set(&mut self, stripe: usize, kept: Kept) {
        let before = if kept.all().is_empty() {
            self.stripes.remove(&stripe)
        } else {
            self.stripes.insert(stripe, kept)
        };
        self.pure_pages = self.pure_pages + kept.pure.len() - before.unwrap_or_default().pure.len();
        if kept.pure.is_empty() {
            self.with_pure.remove(&stripe);
        } else {
            self.with_pure.insert(stripe);
        }
    }

    /// These read copies are to be part of the new checkpoint.
    pub fn propose(&mut self, pages: Pages) {
        *self.pending.entry(pages.stripe).or_default() |= pages.mask;
    }

    pub fn fresh(&self, stripe: usize) -> PageMask {
        self.fresh.get(&stripe).copied().unwrap_or_default()
    }

    pub fn add_fresh(&mut self, pages: Pages) {
        *self.fresh.entry(pages.stripe).or_default() |= pages.mask;
        self.fresh_pages += pages.mask.len();
    }

    /// Returns those of `pages` that were proposed, and must now be set aside.
    pub fn make_fresh(&mut self, pages: Pages) -> Pages {
        let moved =
            pages.with(pages.mask & self.pending.get(&pages.stripe).copied().unwrap_or_default());
        if !moved.mask.is_empty() {
            self.withdraw(moved);
            self.add_fresh(moved);
        }
        moved
    }

    fn take_fresh(&mut self) -> Vec<Pages> {
        self.fresh_pages = 0;
        std::mem::take(&mut self.fresh)
            .into_iter()
            .map(|(stripe, mask)| Pages { stripe, mask })
            .collect()
    }

    pub fn withdraw(&mut self, pages: Pages) {
        self.pending.entry(pages.stripe).and_modify(|pending| *pending -= pages.mask);
    }

    pub fn retire(&mut self, pages: Pages) {
        self.retiring.push(pages);
    }

    pub fn retire_all(&mut self) {
        self.freed.insert((0, usize::MAX));
    }

    pub fn on_array_freed(&mut self, stripes: Range<usize>) {
        self.freed.insert((stripes.start, stripes.end));
    }

    pub fn was_freed(&self, stripe: usize) -> bool {
        self.freed.range(..=(stripe, usize::MAX)).any(|&(_, end)| stripe < end)
    }

    /// Switches to the new checkpoint. Returns the pure copies that are no longer needed, and the
    /// fresh ones that are pure from now on.
    pub fn commit(&mut self) -> (Vec<Pages>, Vec<Pages>) {
        let mut retired = std::mem::take(&mut self.retiring);
        for (start, end) in std::mem::take(&mut self.freed) {
            retired.extend(
                self.stripes
                    .range(start..end)
                    .map(|(&stripe, kept)| Pages { stripe, mask: kept.all() }),
            );
        }
        for pages in &mut retired {
            let Kept { readable, pure, shelved } = self.get(pages.stripe);
            self.set(
                pages.stripe,
                Kept {
                    readable: readable - pages.mask,
                    pure: pure - pages.mask,
                    shelved: shelved - pages.mask,
                },
            );
            pages.mask = pages.mask & pure;
        }
        for (stripe, pending) in std::mem::take(&mut self.pending) {
            let kept = self.get(stripe);
            debug_assert!(
                !kept.all().intersects(pending),
                "a page has two recovery copies on one node"
            );
            self.set(stripe, Kept { readable: kept.readable | pending, ..kept });
        }
        let promoted = self.take_fresh();
        for &Pages { stripe, mask } in &promoted {
            let kept = self.get(stripe);
            debug_assert!(
                !kept.all().intersects(mask),
                "a page has two recovery copies on one node"
            );
            self.set(stripe, Kept { pure: kept.pure | mask, ..kept });
        }
        retired.retain(|pages| !pages.mask.is_empty());
        (retired, promoted)
    }

    /// Forgets all that has happened since the standing checkpoint, but for the copies' states.
    /// Returns the fresh copies.
    pub fn abort(&mut self) -> Vec<Pages> {
        self.pending.clear();
        self.retiring.clear();
        self.freed.clear();
        self.take_fresh()
    }
}
