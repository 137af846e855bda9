//! What a node needs in one phase: the pages of an array that must be fetched for its ranks.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use pagemesh_pfs::{PageMask, Pages, Striping};

use crate::{Access, Rank};

/// The [likeness](Needs::likeness) of equal needs.
pub(super) const SAME: usize = 100;

/// The needs in one stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct StripeNeeds {
    /// The rank that last needed one of the pages. It gets them mapped without a fault.
    pub rank: Rank,
    /// Disjoint from `write`.
    pub read: PageMask,
    pub write: PageMask,
    /// Another node uses these earlier in the same phase, so they must not come with the barrier.
    pub late: PageMask,
    /// Another node has been seen to take these during the phase.
    pub contested: PageMask,
    /// These were expected, but did not have to be fetched. They are expected once more, and are no
    /// evidence of a pattern.
    pub assumed: PageMask,
    /// The node takes a [turn](super::turns) on the whole array.
    pub is_turn: bool,
}

impl StripeNeeds {
    pub fn none(rank: Rank) -> Self {
        let [read, write, late, contested, assumed] = [PageMask::EMPTY; 5];
        Self { rank, read, write, late, contested, assumed, is_turn: false }
    }

    pub fn all(&self) -> PageMask {
        self.read | self.write
    }

    pub fn of(&self, access: Access) -> PageMask {
        if access == Access::Read { self.read } else { self.write }
    }

    pub fn add(&mut self, pages: PageMask, access: Access) {
        if access == Access::Write {
            self.write |= pages;
        }
        self.read = (self.read | pages) - self.write;
    }

    fn evidence(&self) -> PageMask {
        self.all() - self.assumed
    }
}

/// The needs in one array, in the order of its stripes.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Needs(Arc<[(usize, StripeNeeds)]>);

impl FromIterator<(usize, StripeNeeds)> for Needs {
    fn from_iter<I: IntoIterator<Item = (usize, StripeNeeds)>>(stripes: I) -> Self {
        Self(stripes.into_iter().filter(|(_, needs)| !needs.all().is_empty()).collect())
    }
}

impl Needs {
    pub fn stripes(&self) -> &[(usize, StripeNeeds)] {
        &self.0
    }

    pub fn pages(&self) -> usize {
        self.0.iter().map(|(_, needs)| needs.all().len()).sum()
    }

    /// The lowest page that is not merely assumed.
    pub fn first_page(&self, striping: Striping) -> Option<usize> {
        let first = |(stripe, needs): &(usize, StripeNeeds)| {
            Some(striping.first_page(*stripe) + needs.evidence().first()?)
        };
        self.0.iter().find_map(first)
    }

    /// How alike the two are, from 0 to [`SAME`]: the share of the larger one's pages that they have
    /// in common. A page that one reads and the other writes counts a quarter.
    pub fn likeness(&self, other: &Self) -> usize {
        let (mut theirs, mut common) = (other.0.iter().peekable(), 0);
        for (stripe, ours) in self.0.iter() {
            while theirs.next_if(|(other, _)| other < stripe).is_some() {}
            if let Some((_, theirs)) = theirs.next_if(|(other, _)| other == stripe) {
                let both = ours.evidence() & theirs.evidence();
                let alike = both & (ours.read & theirs.read | ours.write & theirs.write);
                common += 3 * alike.len() + both.len();
            }
        }
        let size = |all: &Self| all.0.iter().map(|(_, it)| it.evidence().len()).sum::<usize>();
        if common == 0 { 0 } else { SAME * common / (4 * size(self).max(size(other))) }
    }

    /// The same needs, `distance` pages further on. Pages that leave `array` are dropped.
    pub fn shifted(&self, distance: isize, array: &Range<usize>, striping: Striping) -> Self {
        const MASKS: [fn(&mut StripeNeeds) -> &mut PageMask; 5] = [
            |it| &mut it.read,
            |it| &mut it.write,
            |it| &mut it.late,
            |it| &mut it.contested,
            |it| &mut it.assumed,
        ];
        if distance == 0 {
            return self.clone();
        }
        let place =
            |page: usize| page.saturating_add_signed(distance).clamp(array.start, array.end);
        let mut shifted = BTreeMap::new();
        for &(stripe, mut needs) in self.0.iter() {
            for mask in MASKS {
                let runs = striping.runs(Pages { stripe, mask: *mask(&mut needs) });
                for pages in runs.flat_map(|run| striping.split(place(run.start)..place(run.end))) {
                    let none = StripeNeeds::none(needs.rank);
                    *mask(shifted.entry(pages.stripe).or_insert(none)) |= pages.mask;
                }
            }
        }
        shifted.into_iter().collect()
    }
}
