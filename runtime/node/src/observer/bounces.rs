//! Counts how often pages are taken from this node, in bounded memory.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use pagemesh_membership::{Bounce, Elements, MAX_BOUNCED_PAGES};
use pagemesh_protocol::ArrayName;

/// When more pages than this are tracked, the half that has moved least is forgotten.
const MAX_TRACKED_PAGES: usize = 4096;
/// The written offsets that are kept for a page. If two nodes write all over it, this many from
/// each almost surely have one in common, which tells true sharing from false.
const MAX_OFFSETS: usize = 64;

#[derive(Default)]
struct PageMoves {
    moves: u64,
    repeats: u64,
    rewrites: u64,
    round: u64,
    is_lost: bool,
    written: BTreeSet<u16>,
}

#[derive(Default)]
struct ArrayMoves {
    elements: Elements,
    /// By their numbers within the array.
    pages: BTreeMap<usize, PageMoves>,
}

#[derive(Default)]
pub(crate) struct BounceCounter {
    /// By the first page of the array, which a later one may take over.
    descriptions: BTreeMap<usize, (ArrayName, Elements)>,
    arrays: BTreeMap<ArrayName, ArrayMoves>,
    tracked_pages: usize,
}

/// An array's name and pages.
pub(crate) type ArrayExtent<'a> = (&'a ArrayName, Range<usize>);

impl BounceCounter {
    pub fn describe(&mut self, (name, extent): ArrayExtent, elements: Elements) {
        self.descriptions.insert(extent.start, (name.clone(), elements));
    }

    /// Counts pages that a writer elsewhere has taken. `round` counts collective calls.
    pub fn on_invalidated(
        &mut self,
        (name, extent): ArrayExtent,
        pages: impl Iterator<Item = usize>,
        round: u64,
    ) {
        let array = self.arrays.entry(name.clone()).or_default();
        if let Some((_, elements)) =
            self.descriptions.get(&extent.start).filter(|(described, _)| described == name)
        {
            array.elements.clone_from(elements);
        }
        for page in pages {
            let tally = array.pages.entry(page - extent.start).or_default();
            self.tracked_pages += usize::from(tally.moves == 0);
            tally.repeats += u64::from(tally.moves > 0 && tally.round == round);
            (tally.moves, tally.round, tally.is_lost) = (tally.moves + 1, round, true);
        }
        if self.tracked_pages > MAX_TRACKED_PAGES {
            self.keep(MAX_TRACKED_PAGES / 2);
        }
    }

    pub fn on_write_fault(&mut self, (name, extent): ArrayExtent, page: usize, offset: usize) {
        let tally =
            self.arrays.get_mut(name).and_then(|array| array.pages.get_mut(&(page - extent.start)));
        if let Some(tally) = tally.filter(|tally| tally.is_lost) {
            (tally.rewrites, tally.is_lost) = (tally.rewrites + 1, false);
            let has_room = tally.written.len() < MAX_OFFSETS;
            tally.written.extend(u16::try_from(offset).ok().filter(|_| has_room));
        }
    }

    fn keep(&mut self, count: usize) {
        let tallies = self.arrays.values().flat_map(|array| array.pages.values());
        let mut moves: Vec<_> = tallies.map(|tally| std::cmp::Reverse(tally.moves)).collect();
        let least = moves.select_nth_unstable(count).1.0;
        let mut ties = count - moves.iter().filter(|moves| moves.0 > least).count();
        for array in self.arrays.values_mut() {
            array.pages.retain(|_, tally| {
                let is_lucky = tally.moves == least && ties > 0;
                ties -= usize::from(is_lucky);
                tally.moves > least || is_lucky
            });
        }
        self.arrays.retain(|_, array| !array.pages.is_empty());
        self.tracked_pages = count;
    }

    /// The pages that have moved most. One that has moved only once has not bounced, and is left
    /// out.
    pub fn most(&self) -> BTreeMap<(ArrayName, usize), Bounce> {
        let all = self.arrays.iter().flat_map(|(name, array)| {
            array.pages.iter().map(move |(&page, tally)| (name, &array.elements, page, tally))
        });
        let mut bounced: Vec<_> = all.filter(|(.., tally)| tally.moves > 1).collect();
        bounced.sort_by_key(|(.., tally)| std::cmp::Reverse(tally.moves));
        bounced.truncate(MAX_BOUNCED_PAGES);
        let most = bounced.into_iter().map(|(name, elements, page, tally)| {
            let PageMoves { moves, repeats, rewrites, .. } = *tally;
            let (written, elements) = (tally.written.clone(), elements.clone());
            let bounce =
                Bounce { moves, repeats, rewrites, written, is_contended: false, elements };
            ((name.clone(), page), bounce)
        });
        most.collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hot_page_is_found_among_a_million_that_move_once() {
        let (mut bounces, name) = (BounceCounter::default(), ArrayName::Array("a".to_owned()));
        for first in (100..1_000_000).step_by(100) {
            bounces.on_invalidated((&name, 10..1_000_000), (first..first + 100).chain([17]), 0);
            assert!(bounces.arrays[&name].pages.len() <= MAX_TRACKED_PAGES);
        }
        let most: Vec<_> =
            bounces.most().into_iter().map(|((_, page), bounce)| (page, bounce.moves)).collect();
        assert_eq!(most, [(7, 9999)]);
    }
}
