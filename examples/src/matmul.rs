//! Matrix multiplication, C = A·B.
//!
//! Each rank computes a block of C's rows. For that it reads the same rows of A, and all of B.

use anyhow::Result;
use pagemesh::{Job, Reduce, Split};

use crate::kernels::{self, MatrixView};
use crate::{Matrix, Rows};

/// The rows of a panel. Each call of the kernel repacks B, and this many rows make up for that.
pub const PANEL_ROWS: usize = 1024;

/// Works through each rank's block a panel at a time, starting `first` rows into it.
///
/// `before_panel` is told how far into the blocks the panel starts, and says where it ends. It may
/// take a checkpoint; to go on from there, pass its argument as `first`.
pub fn multiply(
    job: Job,
    a: Rows,
    b: Rows,
    c: &mut Matrix,
    first: usize,
    mut before_panel: impl FnMut(usize) -> Result<usize>,
) -> Result<()> {
    let (longest_block, stride) = (c.rows.div_ceil(job.size()), c.stride);
    let mut share = c.values.write(c.by_rows(Split::block()))?;
    let (rows, block) = share.blocks_mut().next().unwrap_or_default();
    let mut start = first;
    while start < longest_block {
        let end = before_panel(start)?;
        if start < rows.len() {
            let end = end.min(rows.len());
            let panel = &mut block[start * stride..end * stride];
            job.prefetch(b.values);
            job.prefetch_mut(panel);
            let left = MatrixView::new(a.range(rows.start + start..rows.start + end));
            kernels::multiply(left, MatrixView::new(b), panel, stride, false);
        }
        start = end;
    }
    Ok(())
}

/// Freivalds' check: the largest difference between C·x and A·(B·x), relative to |A|·|B|·|x|.
pub fn residual(job: Job, a: Rows, b: Rows, c: Rows) -> Result<f64> {
    // Positive, so that |x| is x, and small enough that no sum overflows where C's elements do not.
    let weight = |column| (2.0 + kernels::noise(0, 0, column)) / (4.0 * b.columns as f64);
    let x: Vec<f64> = (0..b.columns).map(weight).collect();
    let underflow = (b.columns + 1) as f64 * f64::MIN_POSITIVE;
    let magnitude = |row: &[f64], x: &[f64]| {
        row.iter().zip(x).fold(underflow, |sum, (value, x)| sum + value.abs() * x)
    };

    let b_rows = (0..b.rows).map(|row| b.row(row));
    let (bx, bx_bound): (Vec<_>, Vec<_>) =
        b_rows.map(|row| (kernels::dot(row, &x), magnitude(row, &x))).unzip();
    let differences = job.block(c.rows).map(|row| {
        (kernels::dot(c.row(row), &x) - kernels::dot(a.row(row), &bx))
            / magnitude(a.row(row), &bx_bound)
    });
    Ok(job.all_reduce(differences.fold(0.0, kernels::max_magnitude), Reduce::Max)?)
}
