//! Brings an input matrix into shared memory, each row to the rank that will work on it.

use std::path::Path;

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use pagemesh::{Job, Split};

use super::on_first_rank;
use crate::formats::{MatrixFile, Shape};
use crate::{Matrix, kernels};

pub enum Input {
    Random {
        size: usize,
        seed: u64,
    },
    /// Only rank 0 has the file open.
    File {
        shape: Shape,
        file: Option<MatrixFile>,
    },
}

impl Input {
    /// Collective.
    pub fn open(job: Job, path: &Path) -> Result<Self> {
        let file = on_first_rank(job, || MatrixFile::open(path))?;
        let mut numbers = file.as_ref().map_or([0; 3], |file| {
            [file.shape.rows, file.shape.columns, file.shape.is_vector.into()]
        });
        job.broadcast(0, &mut numbers)?;
        let [rows, columns, is_vector] = numbers;
        Ok(Self::File { shape: Shape { rows, columns, is_vector: is_vector != 0 }, file })
    }

    pub fn shape(&self) -> Shape {
        match *self {
            Self::Random { size, .. } => Shape { rows: size, columns: size, is_vector: false },
            Self::File { shape, .. } => shape,
        }
    }

    /// Fills `matrix`, and leaves its rows where `split` puts them. Collective.
    pub fn load(self, job: Job, matrix: &mut Matrix, split: Split) -> Result<()> {
        let Matrix { columns, stride, .. } = *matrix;
        let (split, shape) = (matrix.by_rows(split), self.shape());
        match self {
            Self::Random { seed, .. } => {
                let mut share = matrix.values.write(split)?;
                share.blocks_mut().for_each(|(_, block)| job.prefetch_mut(block));
                for (row, values) in share.rows_mut() {
                    for (column, value) in values[..columns].iter_mut().enumerate() {
                        *value = kernels::noise(seed, row, column);
                    }
                }
            }
            Self::File { file, .. } => {
                let mut share = matrix.values.write(Split::only(0))?;
                if let Some(file) = file {
                    let values =
                        share.blocks_mut().next().map_or(&mut [][..], |(_, values)| values);
                    job.prefetch_mut(values);
                    // A vector that serves as a column is still one row to its file.
                    file.read_into(
                        values,
                        if shape.columns == columns { stride } else { shape.columns },
                    )?;
                }
                for (_, block) in matrix.values.write(split)?.blocks_mut() {
                    take(job, block);
                }
            }
        }
        Ok(())
    }
}

/// Writes to each page, so that the pages have arrived before the clock starts.
fn take(job: Job, values: &mut [f64]) {
    job.prefetch_mut(values);
    for value in values.iter_mut().step_by(job.page_size() / size_of::<f64>()) {
        *value = std::hint::black_box(*value);
    }
}

/// Each node may come to hold all of every matrix. `shapes` gives their rows and strides.
pub fn check_fit(job: Job, shapes: &[(usize, usize)]) -> Result<()> {
    let bytes = |&(rows, stride): &(usize, usize)| {
        rows.saturating_mul(stride).saturating_mul(size_of::<f64>())
    };
    let needed = shapes.iter().map(bytes).fold(0, usize::saturating_add);
    ensure!(
        needed <= job.node_memory(),
        "the matrix is too large for this job: each node needs {} of memory and has {}. Raise \
         --memory, or run fewer nodes on this machine",
        ByteSize(needed as u64),
        ByteSize(job.node_memory() as u64)
    );
    Ok(())
}
