//! `pagemesh mgs`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use pagemesh::Split;

use super::input::{Input, check_fit};
use super::{Outcome, ResultOptions, on_first_rank, progress, timed};
use crate::formats::Shape;
use crate::{Matrix, mgs};

/// MGS loses about the condition number times 10⁻¹⁶, so this allows one of about 10¹².
const MAX_LOSS: f64 = 1e-4;

#[derive(clap::Args, Debug)]
#[command(group = clap::ArgGroup::new("matrix").required(true).args(["size", "input"]))]
pub struct MgsOptions {
    /// Use a seeded random N × N matrix
    #[arg(long, value_name = "N")]
    size: Option<usize>,

    /// Read the matrix from a .npy or Matrix Market file, which may be gzipped
    #[arg(long, value_name = "FILE")]
    input: Option<PathBuf>,

    #[command(flatten)]
    result: ResultOptions,
}

impl MgsOptions {
    /// The work of one rank.
    pub fn run(&self) -> Result<()> {
        let job = pagemesh::init()?;
        let output = self.result.prepare(job)?;
        let input = match &self.input {
            Some(path) => Input::open(job, path)?,
            None => Input::Random { size: self.size.unwrap_or(0), seed: 1 },
        };
        let Shape { rows, columns, is_vector } = input.shape();
        let page_elements = job.page_size() / size_of::<f64>();
        on_first_rank(job, || {
            ensure!(
                rows <= columns,
                "the rows are linearly dependent: there are {rows}, with only {columns} columns. \
                 mgs works on rows; to work on columns, transpose the matrix"
            );
            check_fit(job, &[(rows, Matrix::stride_for(columns, page_elements))])
        })?;

        let mut q = Matrix::new(job, "Q", rows, columns, page_elements)?;
        input.load(job, &mut q, Split::cyclic())?;
        let seconds = timed(job, || {
            let bar = progress(job, "mgs", rows.pow(2))?;
            // The work left falls with the square of the rows left.
            mgs::orthonormalise(job, &mut q, |done| {
                bar.set_position((rows.pow(2) - (rows - done).pow(2)) as u64)
            })
        })?;

        let error = mgs::loss_of_orthogonality(job, &mut q)?;
        let objection = (error > MAX_LOSS || error.is_nan()).then(|| {
            format!(
                "the rows are linearly dependent, or too nearly so: max |Q·Qᵀ − I| is {error:.1e}, \
                 and at most {MAX_LOSS:e} is accepted. Remove the dependent rows"
            )
        });
        let dimensions = if is_vector { vec![columns] } else { vec![rows, columns] };
        let error_name = "max |Q·Qᵀ − I|";
        let outcome = Outcome {
            program: "mgs",
            result: &mut q,
            dimensions,
            seconds,
            error,
            error_name,
            objection,
        };
        self.result.deliver(job, output, outcome)
    }
}
