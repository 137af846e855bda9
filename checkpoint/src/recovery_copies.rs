//! One node's copies for the memory checkpoint, and its part in that checkpoint's two phases.
//!
//! While a new checkpoint is prepared, its copies are only `pending` and those that it replaces are
//! only `retiring`. So the old one stands until [`commit`](RecoveryCopies::commit).

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use pagemesh_pfs::{PageMask, Pages};

#[derive(Clone, Copy)]
pub enum CopyKind {
    /// The node's ordinary read copy of the page is the recovery copy.
    Readable,
    /// Set aside in memory.
    Pure,
    /// In the checkpoint area of the node's disk.
    Spilled,
}

/// A stripe's recovery copies, by [`CopyKind`]. Each page is in at most one of the three.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct StripeCopies {
    pub readable: PageMask,
    pub pure: PageMask,
    pub spilled: PageMask,
}

impl StripeCopies {
    pub fn all(self) -> PageMask {
        self.readable | self.pure | self.spilled
    }

    fn of(&mut self, kind: CopyKind) -> &mut PageMask {
        match kind {
            CopyKind::Readable => &mut self.readable,
            CopyKind::Pure => &mut self.pure,
            CopyKind::Spilled => &mut self.spilled,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct RecoveryCopies {
    stripes: BTreeMap<usize, StripeCopies>,
    /// The stripes that have a pure copy.
    with_pure: BTreeSet<usize>,
    /// The read copies that are to be part of the new checkpoint.
    pending: BTreeMap<usize, PageMask>,
    /// The new checkpoint's copies that are set aside. They are not in `pending`.
    tentative: BTreeMap<usize, PageMask>,
    retiring: Vec<Pages>,
    /// The stripes of the arrays that have been freed since the checkpoint.
    freed: BTreeSet<(usize, usize)>,
}

impl RecoveryCopies {
    pub fn get(&self, stripe: usize) -> StripeCopies {
        self.stripes.get(&stripe).copied().unwrap_or_default()
    }

    pub fn within(&self, stripes: Range<usize>) -> Vec<(usize, StripeCopies)> {
        self.stripes.range(stripes).map(|(&stripe, &copies)| (stripe, copies)).collect()
    }

    pub fn first_pure(&self) -> Option<Pages> {
        self.with_pure.first().map(|&stripe| Pages { stripe, mask: self.get(stripe).pure })
    }

    /// Turns the copies of one kind among `pages` into another kind, and returns them.
    pub fn convert(&mut self, pages: Pages, from: CopyKind, to: CopyKind) -> Pages {
        let mut copies = self.get(pages.stripe);
        let moved = *copies.of(from) & pages.mask;
        if !moved.is_empty() {
            *copies.of(from) -= moved;
            *copies.of(to) |= moved;
            self.set(pages.stripe, copies);
        }
        pages.with(moved)
    }

    fn add(&mut self, pages: Pages, kind: CopyKind) {
        let mut copies = self.get(pages.stripe);
        debug_assert!(
            !copies.all().intersects(pages.mask),
            "a page has two recovery copies on one node"
        );
        *copies.of(kind) |= pages.mask;
        self.set(pages.stripe, copies);
    }

    fn set(&mut self, stripe: usize, copies: StripeCopies) {
        if copies.all().is_empty() {
            self.stripes.remove(&stripe);
        } else {
            self.stripes.insert(stripe, copies);
        }
        if copies.pure.is_empty() {
            self.with_pure.remove(&stripe);
        } else {
            self.with_pure.insert(stripe);
        }
    }

    /// These read copies are to be part of the new checkpoint.
    pub fn propose(&mut self, pages: Pages) {
        *self.pending.entry(pages.stripe).or_default() |= pages.mask;
    }

    pub fn tentative(&self, stripe: usize) -> PageMask {
        self.tentative.get(&stripe).copied().unwrap_or_default()
    }

    pub fn add_tentative(&mut self, pages: Pages) {
        *self.tentative.entry(pages.stripe).or_default() |= pages.mask;
    }

    /// Makes the proposed copies among `pages` tentative, and returns them, to be set aside.
    pub fn make_tentative(&mut self, pages: Pages) -> Pages {
        let moved =
            pages.with(pages.mask & self.pending.get(&pages.stripe).copied().unwrap_or_default());
        if !moved.mask.is_empty() {
            self.withdraw(moved);
            self.add_tentative(moved);
        }
        moved
    }

    fn take_tentative(&mut self) -> Vec<Pages> {
        let tentative = std::mem::take(&mut self.tentative);
        tentative.into_iter().map(|(stripe, mask)| Pages { stripe, mask }).collect()
    }

    /// Takes back a [`propose`](Self::propose).
    pub fn withdraw(&mut self, pages: Pages) {
        self.pending.entry(pages.stripe).and_modify(|pending| *pending -= pages.mask);
    }

    /// These copies are to be dropped at the commit.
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
    /// tentative ones that are pure from now on.
    pub fn commit(&mut self) -> (Vec<Pages>, Vec<Pages>) {
        let mut retired = std::mem::take(&mut self.retiring);
        for (start, end) in std::mem::take(&mut self.freed) {
            let freed = self.stripes.range(start..end);
            retired.extend(freed.map(|(&stripe, copies)| Pages { stripe, mask: copies.all() }));
        }
        for Pages { stripe, mask } in &mut retired {
            let mut copies = self.get(*stripe);
            copies.readable -= *mask;
            copies.spilled -= *mask;
            *mask = *mask & copies.pure;
            copies.pure -= *mask;
            self.set(*stripe, copies);
        }
        for (stripe, mask) in std::mem::take(&mut self.pending) {
            self.add(Pages { stripe, mask }, CopyKind::Readable);
        }
        let promoted = self.take_tentative();
        promoted.iter().for_each(|&pages| self.add(pages, CopyKind::Pure));
        retired.retain(|pages| !pages.mask.is_empty());
        (retired, promoted)
    }

    /// Gives up the checkpoint that is being prepared, and forgets which arrays were freed. Returns
    /// the tentative copies, which are no longer needed.
    pub fn abort(&mut self) -> Vec<Pages> {
        self.pending.clear();
        self.retiring.clear();
        self.freed.clear();
        self.take_tentative()
    }
}
