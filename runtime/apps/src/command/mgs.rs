//! `pagemesh mgs`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use pagemesh::{Array, Split};
use pagemesh_examples::{Matrix, mgs};

use super::checkpoints::{CheckpointOptions, Computation, SavedState};
use super::input::Input;
use super::program::{Operands, Program};
use super::progress::ProgressDisplay;
use super::ranks::{check_fit, on_first_rank};
use super::result::{ResultOptions, RunSummary};
use crate::formats::MatrixShape;

/// The largest loss of orthogonality that is accepted. MGS loses about the condition number times
/// 10⁻¹⁶, so this allows a condition number of about 10¹².
const MAX_LOSS: f64 = 1e-4;
/// A safe point costs a barrier, so not every step has one.
const STEPS_PER_SAFE_POINT: usize = 16;

#[derive(clap::Args, Debug)]
#[command(group = clap::ArgGroup::new("matrix").required(true).args(["size", "input"]))]
pub struct MgsOptions {
    /// Use a seeded random N × N matrix
    #[arg(long, value_name = "N")]
    size: Option<usize>,

    /// Read the matrix from a .npy, .npz, Matrix Market or CSV file, which may be compressed or be store:NAME
    #[arg(long, value_name = "FILE")]
    input: Option<PathBuf>,

    #[command(flatten)]
    result: ResultOptions,

    #[command(flatten)]
    checkpoints: CheckpointOptions,
}

impl Program for MgsOptions {
    fn operands(&self) -> Operands<'_> {
        let (inputs, output) = (self.input.as_slice(), self.result.output.as_deref());
        Operands { program: "mgs", size: self.size, inputs, output }
    }

    fn check(&self) -> Result<()> {
        self.result.format().map(drop)
    }

    fn run(&self) -> Result<()> {
        let job = pagemesh::init()?;
        let progress = ProgressDisplay::new(job);
        let output = self.result.prepare(job)?;
        let restored: Option<SavedState> = job.restored()?;
        let input = match (&restored, &self.input) {
            (Some(state), path) => Input::restored(state.inputs[0], path.as_ref()),
            (None, Some(path)) => Input::open(job, path)?,
            (None, None) => Input::random(self.size.unwrap_or(0), 1),
        };
        let header = input.header;
        let MatrixShape { rows, columns, is_vector } = header.shape;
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
        let stored_input = input.copy_into(job, &mut q, Split::cyclic())?;
        // The work left falls with the square of the rows left.
        progress.begin("computing", Some(rows.pow(2)));
        let computation =
            Computation::begin(job, &self.checkpoints, vec![header], restored.as_ref())?;
        mgs::orthonormalise(job, &mut q, restored.map(|state| state.step), |step| {
            progress.set(rows.pow(2) - (rows - step).pow(2));
            computation.before_step(step, step.is_multiple_of(STEPS_PER_SAFE_POINT))
        })?;
        let seconds = computation.end()?;
        // The result may take the input's name.
        stored_input.map_or(Ok(()), Array::free)?;

        progress.begin("checking", None);
        let error = mgs::loss_of_orthogonality(job, &mut q)?;
        let rejection = (error > MAX_LOSS || error.is_nan()).then(|| {
            format!(
                "the rows are linearly dependent, or too nearly so: max |Q·Qᵀ − I| is {error:.1e}, \
                 and at most {MAX_LOSS:e} is accepted. Remove the dependent rows"
            )
        });
        let dimensions = if is_vector { vec![columns] } else { vec![rows, columns] };
        // A .npy file has no room for the padding that keeps ranks off each other's pages.
        if let Some(mut stored) = self.result.create_stored(job, rows, columns, &dimensions)? {
            progress.begin("writing", None);
            let q = q.read()?;
            for (row, copy) in stored.values.write(stored.by_rows(Split::block()))?.rows_mut() {
                copy.copy_from_slice(&q.values[row * q.stride..][..copy.len()]);
            }
        }
        let error_name = "max |Q·Qᵀ − I|";
        let summary = RunSummary { program: "mgs", seconds, error, error_name, rejection };
        self.result.deliver(job, output, &mut q, &dimensions, summary, progress)
    }
}
