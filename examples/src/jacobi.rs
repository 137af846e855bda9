//! Jacobi's method for Laplace's equation on a square that starts out in stripes.
//!
//! Each rank has a block of rows. There is no halo exchange to write: the rows next to its block
//! are fetched when it reads them.

use pagemesh::{Array, Job, Reduce, Result, Split};

use crate::kernels;

pub struct Grid {
    size: usize,
    old: Array<f64>,
    new: Array<f64>,
}

impl Grid {
    /// A grid of `size` × `size` points, where `size` is at least 3. Collective, as are the
    /// methods.
    pub fn new(job: Job, size: usize) -> Result<Self> {
        let array = |name| {
            let mut array = job.array(name, size.saturating_mul(size))?;
            for (index, row) in array.write(Split::block().row_len(size))?.rows_mut() {
                // Stripes, so that the halos have bytes to send, and a stale one shows.
                row.fill(1.0 / (1 + index % 7) as f64);
            }
            Ok::<_, pagemesh::Error>(array)
        };
        Ok(Self { size, old: array("even")?, new: array("odd")? })
    }

    pub fn sweep(&mut self, job: Job) -> Result<()> {
        let size = self.size;
        let old = self.old.read()?;
        let row = |index: usize| &old[index * size..][..size];
        for (rows, block) in self.new.write(Split::block().row_len(size))?.blocks_mut() {
            job.prefetch(row(rows.start.saturating_sub(1)));
            job.prefetch(row(rows.end.min(size - 1)));
            let inner =
                rows.zip(block.chunks_mut(size)).filter(|(index, _)| (1..size - 1).contains(index));
            for (index, new) in inner {
                kernels::relax(new, row(index - 1), row(index), row(index + 1));
            }
        }
        std::mem::swap(&mut self.old, &mut self.new);
        Ok(())
    }

    pub fn total_heat(&mut self, job: Job) -> Result<f64> {
        let (rows, values) = (job.block(self.size), self.old.read()?);
        let own = &values[rows.start * self.size..rows.end * self.size];
        job.all_reduce(own.iter().sum(), Reduce::Sum)
    }
}
