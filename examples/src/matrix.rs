//! A matrix in shared memory.

use std::ops::Range;

use pagemesh::{Array, Job, Result, Split};

/// A matrix that is stored by rows. Each row takes `stride` elements, of which the first `columns`
/// are in use.
pub struct Matrix {
    pub values: Array<f64>,
    pub rows: usize,
    pub columns: usize,
    pub stride: usize,
}

impl Matrix {
    /// A matrix of zeros whose rows are padded to a multiple of `alignment` elements. Collective.
    pub fn new(
        job: Job,
        name: &str,
        rows: usize,
        columns: usize,
        alignment: usize,
    ) -> Result<Self> {
        let stride = Self::stride_for(columns, alignment);
        Ok(Self { values: job.array(name, rows.saturating_mul(stride))?, rows, columns, stride })
    }

    pub fn stride_for(columns: usize, alignment: usize) -> usize {
        columns.max(1).checked_next_multiple_of(alignment).unwrap_or(usize::MAX)
    }

    /// Waits for all ranks, then lets each read the whole matrix. Collective.
    pub fn read(&mut self) -> Result<Rows<'_>> {
        let Self { rows, columns, stride, .. } = *self;
        Ok(Rows { values: self.values.read()?, rows, columns, stride })
    }

    /// Makes `split` deal out this matrix's rows.
    pub fn by_rows(&self, split: Split) -> Split {
        split.row_len(self.stride)
    }
}

/// A [`Matrix`] that all ranks may read.
#[derive(Clone, Copy)]
pub struct Rows<'a> {
    pub values: &'a [f64],
    pub rows: usize,
    pub columns: usize,
    pub stride: usize,
}

impl<'a> Rows<'a> {
    pub fn row(self, index: usize) -> &'a [f64] {
        &self.values[index * self.stride..][..self.columns]
    }

    pub fn range(self, rows: Range<usize>) -> Self {
        let values = &self.values[rows.start * self.stride..rows.end * self.stride];
        Self { values, rows: rows.len(), ..self }
    }
}
