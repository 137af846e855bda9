//! Matrix multiplication, C = A·B.
//!
//! Each rank computes a block of C's rows. For that it reads the same rows of A, and all of B.

use anyhow::Result;
use pagemesh::{Job, Reduce, Split};

use crate::Matrix;
use crate::kernels::{self, View};

/// Each call of the kernel repacks B, which this many rows make up for.
const PANEL_ROWS: usize = 1024;

/// `on_panel` is told how many of this rank's rows are done.
pub fn multiply(
    job: Job,
    a: &mut Matrix,
    b: &mut Matrix,
    c: &mut Matrix,
    mut on_panel: impl FnMut(usize),
) -> Result<()> {
    let (a_values, b_values) = (a.values.read()?, b.values.read()?);
    let mut share = c.values.write(c.by_rows(Split::block()))?;
    for (rows, block) in share.blocks_mut() {
        job.prefetch(b_values);
        job.prefetch_mut(block);
        for (first, panel) in
            rows.clone().step_by(PANEL_ROWS).zip(block.chunks_mut(PANEL_ROWS * c.stride))
        {
            let count = panel.len() / c.stride;
            let left = View::new(&a_values[first * a.stride..], count, a.columns, a.stride);
            kernels::multiply(
                left,
                View::new(b_values, b.rows, b.columns, b.stride),
                panel,
                c.stride,
            );
            on_panel(first + count - rows.start);
        }
    }
    Ok(())
}

/// Freivalds' check: the largest difference between C·x and A·(B·x), relative to |A|·|B|·|x|.
pub fn residual(job: Job, a: &mut Matrix, b: &mut Matrix, c: &mut Matrix) -> Result<f64> {
    let (a_values, b_values, c_values) = (a.values.read()?, b.values.read()?, c.values.read()?);
    // Positive, so that |x| is x, and small enough that no sum overflows where C's elements do not.
    let weight = |column| (2.0 + kernels::noise(0, 0, column)) / (4.0 * b.columns as f64);
    let x: Vec<f64> = (0..b.columns).map(weight).collect();
    let magnitude =
        |row: &[f64], x: &[f64]| row.iter().zip(x).map(|(value, x)| value.abs() * x).sum::<f64>();

    let b_rows = b_values.chunks(b.stride).map(|row| &row[..b.columns]);
    let (bx, bx_bound): (Vec<_>, Vec<_>) =
        b_rows.map(|row| (kernels::dot(row, &x), magnitude(row, &x))).unzip();
    let differences = job.block(c.rows).map(|row| {
        let (a_row, c_row) =
            (&a_values[row * a.stride..][..a.columns], &c_values[row * c.stride..][..c.columns]);
        let bound = magnitude(a_row, &bx_bound).max(f64::MIN_POSITIVE);
        (kernels::dot(c_row, &x) - kernels::dot(a_row, &bx)) / bound
    });
    Ok(job.all_reduce(differences.fold(0.0, kernels::max_magnitude), Reduce::Max)?)
}
