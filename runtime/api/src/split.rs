//! How an array's rows are dealt out to the ranks.

use std::fmt;
use std::ops::Range;

use crate::{Error, Result};

/// Says which rank writes which part of an array; see [`Array::write`](crate::Array::write).
///
/// A split deals out *rows*. A row is one element unless [`row_len`](Self::row_len) says otherwise.
///
/// ```
/// # use pagemesh::Split;
/// # let (columns, rows, k) = (8, 8, 2);
/// // The rows after row k of a matrix, in turn; the rows up to k stay open for all to read.
/// let split = Split::cyclic().row_len(columns).within(k + 1..rows);
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Split {
    distribution: Distribution,
    row_len: usize,
    within: Option<Range<usize>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Distribution {
    Block,
    BlockCyclic(usize),
    Only(usize),
}

/// The part of `0..count` that `rank` gets under [`Split::block`].
pub(crate) fn block(count: usize, rank: usize, ranks: usize) -> Range<usize> {
    let start = |rank: usize| rank * (count / ranks) + rank.min(count % ranks);
    start(rank)..start(rank + 1)
}

impl Split {
    fn new(distribution: Distribution) -> Self {
        Self { distribution, row_len: 1, within: None }
    }

    /// Each rank gets one run of consecutive rows. The runs differ in length by at most one, and
    /// the longer ones come first.
    pub fn block() -> Self {
        Self::new(Distribution::Block)
    }

    /// Row `i` goes to rank `i % size`.
    pub fn cyclic() -> Self {
        Self::block_cyclic(1)
    }

    /// Row `i` goes to rank `i / block_rows % size`.
    pub fn block_cyclic(block_rows: usize) -> Self {
        Self::new(Distribution::BlockCyclic(block_rows))
    }

    /// One rank gets every row.
    pub fn only(rank: usize) -> Self {
        Self::new(Distribution::Only(rank))
    }

    /// Makes a row this many elements long. The array's length must be a multiple of it.
    pub fn row_len(self, elements: usize) -> Self {
        Self { row_len: elements, ..self }
    }

    /// Lets only these rows be written; all ranks may read the others, through
    /// [`Share::before`](crate::Share::before) and [`Share::after`](crate::Share::after).
    ///
    /// Each row goes to the same rank as it would without this, so its pages stay where they are.
    pub fn within(self, rows: Range<usize>) -> Self {
        Self { within: Some(rows), ..self }
    }

    /// The split by which `attach` loads an array: this one, over all rows. Cyclic runs that are
    /// shorter than a page share their pages anyway, so they are loaded in blocks instead.
    #[cfg(feature = "store")]
    pub(crate) fn for_loading(&self, page_elements: usize) -> Self {
        match self.distribution {
            Distribution::BlockCyclic(rows)
                if rows.saturating_mul(self.row_len) < page_elements =>
            {
                Self::block()
            }
            _ => Self { within: None, ..self.clone() },
        }
    }

    pub(crate) fn partition(&self, len: usize, ranks: usize) -> Result<Partition> {
        let Self { distribution, row_len, .. } = *self;
        let rows = len.checked_div(row_len).unwrap_or(0);
        let within = self.within.clone().unwrap_or(0..rows);
        let problem = match distribution {
            _ if rows * row_len != len => {
                format!("its {len} elements do not make whole rows of {row_len}")
            }
            _ if within.start > within.end || within.end > rows => {
                format!("it has {rows} rows, so no rows {within:?}")
            }
            Distribution::BlockCyclic(0) => "a block must have at least one row".to_owned(),
            Distribution::Only(rank) if rank >= ranks => {
                format!("the ranks are 0 to {}, so there is no rank {rank}", ranks - 1)
            }
            _ => return Ok(Partition { distribution, row_len, rows, within, ranks }),
        };
        Err(Error::invalid_use(format!("cannot split the array: {problem}")))
    }
}

/// A split that has been checked against an array.
#[derive(Clone, Debug)]
pub(crate) struct Partition {
    distribution: Distribution,
    pub row_len: usize,
    rows: usize,
    pub within: Range<usize>,
    ranks: usize,
}

impl Partition {
    /// For a cyclic partition: a rank's first row, the length of each run, and the period, all in
    /// rows.
    pub fn cycle(&self, rank: usize) -> Option<[usize; 3]> {
        let Distribution::BlockCyclic(length) = self.distribution else { return None };
        let period = length
            .checked_mul(self.ranks)
            .filter(|&period| period < self.rows && self.ranks > 1)?;
        Some([length * rank, length, period])
    }

    /// A rank's runs of rows: none empty, ascending, inside `within`, and disjoint from each other
    /// and from every other rank's. The soundness of [`Share`](crate::Share) rests on this.
    pub fn blocks(&self, rank: usize) -> impl Iterator<Item = Range<usize>> + use<> {
        let Range { start, end } = self.within;
        let (first, length, period) = match self.distribution {
            Distribution::Block => {
                let rows = block(self.rows, rank, self.ranks);
                (rows.start, rows.len(), usize::MAX)
            }
            Distribution::Only(owner) => (0, if owner == rank { self.rows } else { 0 }, usize::MAX),
            Distribution::BlockCyclic(length) => {
                let length = length.min(self.rows.max(1));
                let period = length.saturating_mul(self.ranks);
                let first = (start - start % period).saturating_add(length.saturating_mul(rank));
                (first, length, period)
            }
        };
        (first..end)
            .step_by(period)
            .map(move |first| first.max(start)..(first + length).min(end))
            .filter(|rows| !rows.is_empty())
    }
}

/// Equal text means an equal partition: ranks compare it to check that their shares are disjoint.
impl fmt::Display for Partition {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "rows {:?} of length {}, ", self.within, self.row_len)?;
        match self.distribution {
            Distribution::Block => write!(formatter, "block"),
            Distribution::BlockCyclic(1) => write!(formatter, "cyclic"),
            Distribution::BlockCyclic(rows) => write!(formatter, "cyclic in blocks of {rows}"),
            Distribution::Only(rank) => write!(formatter, "only rank {rank}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn each_row_goes_to_exactly_the_documented_rank(
            rows in 0..60usize, ranks in 1..9usize, cut in (0..60usize, 0..60usize),
            block_rows in prop_oneof![1..70usize, Just(usize::MAX)], kind in 0..3,
        ) {
            let within = cut.0.min(cut.1).min(rows)..cut.0.max(cut.1).min(rows);
            let split = [Split::block(), Split::block_cyclic(block_rows), Split::only(ranks - 1)];
            let owner = |row: usize| match kind {
                0 => (0..ranks).position(|rank| block(rows, rank, ranks).contains(&row)).unwrap(),
                1 => row / block_rows % ranks,
                _ => ranks - 1,
            };
            let split = split.into_iter().nth(usize::try_from(kind).unwrap()).unwrap();
            let partition = split.row_len(3).within(within.clone()).partition(rows * 3, ranks).unwrap();
            for rank in 0..ranks {
                let expected = within.clone().filter(|&row| owner(row) == rank);
                prop_assert!(partition.blocks(rank).flatten().eq(expected));
            }
        }
    }

    #[test]
    fn blocks_are_even_with_the_longer_ones_first() {
        assert_eq!([0, 1, 2, 3].map(|rank| block(10, rank, 4)), [0..3, 3..6, 6..8, 8..10]);
    }

    #[test]
    fn a_split_that_does_not_fit_is_refused() {
        let problem = |split: Split| split.partition(10, 2).unwrap_err().to_string();
        assert!(problem(Split::block().row_len(3)).contains("whole rows of 3"));
        assert!(problem(Split::block().row_len(0)).contains("whole rows of 0"));
        assert!(problem(Split::cyclic().within(4..11)).contains("no rows 4..11"));
        assert!(problem(Split::block_cyclic(0)).contains("at least one row"));
        assert!(problem(Split::only(2)).contains("no rank 2"));
    }
}
