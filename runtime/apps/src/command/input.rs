//! Brings an input matrix into shared memory, each row to the rank that will work on it.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::Result;
use pagemesh::{Array, Job, Split};
use pagemesh_examples::{Matrix, kernels};

use super::program::stored_name;
use super::ranks::{on_first_rank, report_once};
use crate::formats::{MatrixFile, MatrixShape, Scratch, check_finite, explain};

/// What all ranks know of an input.
#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
pub struct InputHeader {
    pub shape: MatrixShape,
    /// Where its numbers begin, if it is a file in the store that can be used as it is.
    native_offset: Option<usize>,
}

pub struct Input {
    pub header: InputHeader,
    path: PathBuf,
    source: InputSource,
}

enum InputSource {
    Random {
        seed: u64,
    },
    /// Only rank 0 has the file open.
    Local(Option<MatrixFile<'static>>),
    /// A file in the store that must be parsed.
    Stored(Array<u8>),
    /// A file in the store whose numbers can be used as they are.
    Native(Array<f64>),
    /// The input was loaded before the checkpoint that the job has gone back to.
    Restored,
}

impl Input {
    pub fn random(size: usize, seed: u64) -> Self {
        let shape = MatrixShape { rows: size, columns: size, is_vector: false };
        let header = InputHeader { shape, native_offset: None };
        Self { header, path: PathBuf::new(), source: InputSource::Random { seed } }
    }

    pub fn restored(header: InputHeader, path: Option<&PathBuf>) -> Self {
        Self { header, path: path.cloned().unwrap_or_default(), source: InputSource::Restored }
    }

    /// Reads the header of a local file or of `store:NAME`. Collective.
    pub fn open(job: Job, path: &Path) -> Result<Self> {
        let Some(name) = stored_name(path) else {
            let file = on_first_rank(job, || MatrixFile::open(path, scratch(job)))?;
            let header = InputHeader { native_offset: None, ..share_header(job, file.as_ref())? };
            return Ok(Self { header, path: path.to_owned(), source: InputSource::Local(file) });
        };
        let mut stored = report_once(job, job.map::<u8>(name))?;
        let bytes = stored.read()?;
        let file = on_first_rank(job, || {
            let file = MatrixFile::from_bytes(path, bytes, scratch(job))?;
            let room = file
                .native_offset()
                .map_or(usize::MAX, |offset| (bytes.len() - offset) / size_of::<f64>());
            if file.shape.rows.saturating_mul(file.shape.columns) > room {
                return Err(explain(path, io::Error::from(io::ErrorKind::UnexpectedEof).into()));
            }
            Ok(file)
        })?;
        let header = share_header(job, file.as_ref())?;
        drop(file);
        let MatrixShape { rows, columns, .. } = header.shape;
        let source = match header.native_offset {
            Some(offset) => InputSource::Native(stored.into_part(offset, rows * columns)?),
            None => InputSource::Stored(stored),
        };
        Ok(Self { header, path: path.to_owned(), source })
    }

    pub fn is_native(&self) -> bool {
        self.header.native_offset.is_some()
    }

    /// The input as a matrix of `rows` by `columns`, with each rank's block of rows on its node. A
    /// native file is used where it lies. Collective.
    pub fn into_blocks(self, job: Job, name: &str, rows: usize, columns: usize) -> Result<Matrix> {
        if let (InputSource::Restored, Some(offset), Some(name)) =
            (&self.source, self.header.native_offset, stored_name(&self.path))
        {
            let values = job.map::<u8>(name)?.into_part(offset, rows * columns)?;
            return Ok(Matrix { values, rows, columns, stride: columns });
        }
        let InputSource::Native(mut values) = self.source else {
            let mut matrix = Matrix::new(job, name, rows, columns, 1)?;
            return self.copy_into(job, &mut matrix, Split::block()).map(|_| matrix);
        };
        let (all, own_rows) = (values.read()?, job.block(rows));
        for (row, values) in own_rows.clone().zip(all[own_rows.start * columns..].chunks(columns)) {
            check_row(&self.path, row, values)?;
        }
        Ok(Matrix { values, rows, columns, stride: columns })
    }

    /// Fills `matrix`, and leaves its rows where `split` puts them. Collective.
    ///
    /// An input in the store is then mapped anew, with none of its pages in memory, and that mapping
    /// is returned. `pagemesh fs` refuses to replace a file that a checkpoint has mapped, so a
    /// resumed job cannot give the result for an input that is gone.
    pub fn copy_into(
        self,
        job: Job,
        matrix: &mut Matrix,
        split: Split,
    ) -> Result<Option<Array<u8>>> {
        let name = stored_name(&self.path).map(str::to_owned);
        let is_restored = matches!(self.source, InputSource::Restored);
        self.fill(job, matrix, split)?;
        match name.map(|name| job.map(&name)).transpose() {
            // An earlier release's checkpoint does not have the file mapped, so the user may have
            // removed the file since.
            Err(_) if is_restored => Ok(None),
            mapping => Ok(mapping?),
        }
    }

    fn fill(self, job: Job, matrix: &mut Matrix, split: Split) -> Result<()> {
        let (split, columns) = (matrix.by_rows(split), matrix.columns);
        match self.source {
            InputSource::Random { seed } => fill_rows(job, matrix, split, |row, values| {
                for (column, value) in values.iter_mut().enumerate() {
                    *value = kernels::noise(seed, row, column);
                }
                Ok(())
            }),
            InputSource::Native(mut stored) => {
                let all = stored.read()?;
                fill_rows(job, matrix, split, |row, values| {
                    let source = &all[row * columns..][..columns];
                    job.prefetch(source);
                    values.copy_from_slice(source);
                    check_row(&self.path, row, values)
                })?;
                Ok(stored.free()?)
            }
            InputSource::Restored => Ok(()),
            InputSource::Local(file) => parse_into(job, file, matrix, split),
            InputSource::Stored(mut stored) => {
                let bytes = stored.read()?;
                let open = || MatrixFile::from_bytes(&self.path, bytes, scratch(job));
                parse_into(job, on_first_rank(job, open)?, matrix, split)?;
                Ok(stored.free()?)
            }
        }
    }
}

/// Where inputs are unpacked: in the job's folder, because `/tmp` may be in memory. Half of the
/// job's capacity is left for the matrix.
fn scratch(job: Job) -> Scratch {
    let folder = std::env::var_os("PAGEMESH_STORE").map_or_else(std::env::temp_dir, PathBuf::from);
    Scratch { folder, max_bytes: job.capacity() as u64 / 2 }
}

/// Tells all ranks what rank 0 has read: the shape, and where native numbers begin. Rank 0 also
/// prints the file's notes.
fn share_header(job: Job, file: Option<&MatrixFile>) -> Result<InputHeader> {
    for note in file.into_iter().flat_map(MatrixFile::notes) {
        let _ = io::stderr().write_all(format!("pagemesh: {note}\n").as_bytes());
    }
    let mut numbers = file.map_or([0; 4], |file| {
        let MatrixShape { rows, columns, is_vector } = file.shape;
        [rows, columns, is_vector.into(), file.native_offset().unwrap_or(0)]
    });
    job.broadcast(0, &mut numbers)?;
    let [rows, columns, is_vector, offset] = numbers;
    let shape = MatrixShape { rows, columns, is_vector: is_vector != 0 };
    Ok(InputHeader { shape, native_offset: (offset != 0 && columns > 0).then_some(offset) })
}

fn check_row(path: &Path, row: usize, values: &[f64]) -> Result<()> {
    let checked =
        values.iter().enumerate().try_for_each(|(column, &value)| check_finite(row, column, value));
    checked.map_err(|error| explain(path, error))
}

fn fill_rows(
    job: Job,
    matrix: &mut Matrix,
    split: Split,
    mut fill: impl FnMut(usize, &mut [f64]) -> Result<()>,
) -> Result<()> {
    let columns = matrix.columns;
    let mut share = matrix.values.write(split)?;
    // Pages fetched far ahead of their use would only be evicted again.
    let mut allowance = job.node_memory() / 2;
    for (_, block) in share.blocks_mut() {
        let Some(left) = allowance.checked_sub(size_of_val(block)) else { break };
        allowance = left;
        job.prefetch_mut(block);
    }
    share.rows_mut().try_for_each(|(row, values)| fill(row, &mut values[..columns]))
}

fn parse_into(job: Job, file: Option<MatrixFile>, matrix: &mut Matrix, split: Split) -> Result<()> {
    let Matrix { columns, stride, .. } = *matrix;
    let mut share = matrix.values.write(Split::only(0))?;
    if let Some(file) = file {
        let values = share.blocks_mut().next().map_or(&mut [][..], |(_, values)| values);
        job.prefetch_mut(values);
        // A vector that serves as a column is still one row to its file.
        let stride = if file.shape.columns == columns { stride } else { file.shape.columns };
        file.read_into(values, stride)?;
    }
    // Writes to each page, so that the pages have arrived before the clock starts.
    let page_elements = job.page_size() / size_of::<f64>();
    fill_rows(job, matrix, split, |_, values| {
        for value in values.iter_mut().step_by(page_elements) {
            *value = std::hint::black_box(*value);
        }
        Ok(())
    })
}
