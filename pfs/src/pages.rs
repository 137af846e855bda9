//! Sets of pages. A stripe has at most 64 pages, so any set within one is a single word.

use std::fmt;
use std::ops::{BitAnd, BitOr, BitOrAssign, Range, Sub, SubAssign};

use serde::{Deserialize, Serialize};

/// A set of positions within one stripe.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PageMask(u64);

impl PageMask {
    pub const EMPTY: Self = Self(0);
    pub const CAPACITY: usize = u64::BITS as usize;

    pub fn single(position: usize) -> Self {
        Self(1 << position)
    }

    pub(crate) fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    pub(crate) fn bits(self) -> u64 {
        self.0
    }

    pub fn contains(self, position: usize) -> bool {
        self.intersects(Self::single(position))
    }

    /// The `count` lowest members.
    pub fn lowest(self, count: usize) -> Self {
        self.positions().nth(count).map_or(self, |end| self & Self::below(end))
    }

    /// Every position less than `end`.
    pub fn below(end: usize) -> Self {
        Self(if end >= Self::CAPACITY { u64::MAX } else { (1 << end) - 1 })
    }

    pub fn span(positions: Range<usize>) -> Self {
        Self::below(positions.end) - Self::below(positions.start)
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn intersects(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub fn includes(self, other: Self) -> bool {
        (other - self).is_empty()
    }

    pub fn first(self) -> Option<usize> {
        (self.0 != 0).then(|| self.0.trailing_zeros() as usize)
    }

    /// One past the highest position; zero for the empty set.
    pub fn end(self) -> usize {
        (u64::BITS - self.0.leading_zeros()) as usize
    }

    /// The members that come before every member of `obstacles`.
    pub fn before(self, obstacles: Self) -> Self {
        self & Self::below(obstacles.first().unwrap_or(Self::CAPACITY))
    }

    /// The longest runs of neighbouring positions, in ascending order.
    pub fn runs(mut self) -> impl Iterator<Item = Range<usize>> {
        std::iter::from_fn(move || {
            let start = self.first()?;
            let end = start + (self.0 >> start).trailing_ones() as usize;
            self -= Self::below(end);
            Some(start..end)
        })
    }

    pub fn positions(self) -> impl Iterator<Item = usize> {
        self.runs().flatten()
    }
}

impl BitOr for PageMask {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for PageMask {
    fn bitor_assign(&mut self, other: Self) {
        *self = *self | other;
    }
}

impl BitAnd for PageMask {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for PageMask {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl SubAssign for PageMask {
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}

impl FromIterator<PageMask> for PageMask {
    fn from_iter<I: IntoIterator<Item = Self>>(masks: I) -> Self {
        masks.into_iter().fold(Self::EMPTY, BitOr::bitor)
    }
}

impl fmt::Debug for PageMask {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_set().entries(self.runs()).finish()
    }
}

/// Some pages of one stripe: the unit of every request, transfer and invalidation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Pages {
    pub stripe: usize,
    pub mask: PageMask,
}

impl Pages {
    /// Other pages of the same stripe.
    pub fn with(self, mask: PageMask) -> Self {
        Self { stripe: self.stripe, mask }
    }

    pub fn intersects(self, other: Self) -> bool {
        self.stripe == other.stripe && self.mask.intersects(other.mask)
    }
}

/// How page numbers are grouped in stripes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Striping {
    stripe_pages: usize,
}

impl Striping {
    /// What real jobs use. The simulator also runs narrower stripes, down to the paper's one page.
    pub const WIDEST: Self = Self { stripe_pages: PageMask::CAPACITY };

    pub fn new(stripe_pages: usize) -> Self {
        assert!((1..=PageMask::CAPACITY).contains(&stripe_pages));
        Self { stripe_pages }
    }

    pub fn stripe_pages(self) -> usize {
        self.stripe_pages
    }

    pub fn locate(self, page: usize) -> Pages {
        Pages { stripe: page / self.stripe_pages, mask: PageMask::single(page % self.stripe_pages) }
    }

    pub fn first_page(self, stripe: usize) -> usize {
        stripe * self.stripe_pages
    }

    /// The stripes that hold any of `pages`.
    pub fn stripes(self, pages: &Range<usize>) -> Range<usize> {
        if pages.is_empty() {
            return 0..0;
        }
        pages.start / self.stripe_pages..pages.end.div_ceil(self.stripe_pages)
    }

    /// Cuts a range of page numbers at the stripe boundaries.
    pub fn split(self, pages: Range<usize>) -> impl Iterator<Item = Pages> {
        self.stripes(&pages).map(move |stripe| {
            let first = self.first_page(stripe);
            let end = (pages.end - first).min(self.stripe_pages);
            Pages { stripe, mask: PageMask::span(pages.start.saturating_sub(first)..end) }
        })
    }

    /// The page numbers of `pages`, as runs.
    pub fn runs(self, pages: Pages) -> impl Iterator<Item = Range<usize>> {
        let first = self.first_page(pages.stripe);
        pages.mask.runs().map(move |run| first + run.start..first + run.end)
    }

    pub fn numbers(self, pages: Pages) -> impl Iterator<Item = usize> {
        self.runs(pages).flatten()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn runs_rebuild_the_mask_and_never_touch(bits in prop_oneof![any::<u64>(), Just(u64::MAX)]) {
            let runs: Vec<_> = PageMask(bits).runs().collect();
            prop_assert!(runs.windows(2).all(|pair| pair[0].end < pair[1].start));
            prop_assert_eq!(runs.into_iter().map(PageMask::span).collect::<PageMask>(), PageMask(bits));
        }

        #[test]
        fn splitting_keeps_every_page_once(width in 1..=64usize, start in 0..300usize, len in 0..300usize) {
            let striping = Striping::new(width);
            let pages: Vec<_> =
                striping.split(start..start + len).flat_map(|pages| striping.numbers(pages)).collect();
            prop_assert_eq!(pages, (start..start + len).collect::<Vec<_>>());
        }
    }
}
