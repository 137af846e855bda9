//! `pagemesh matmul`.

use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use pagemesh_examples::{Matrix, Rows, matmul};

use super::checkpoints::{CheckpointOptions, Computation, SavedState};
use super::input::Input;
use super::program::{Operands, Program, stored_name};
use super::progress::ProgressDisplay;
use super::ranks::{check_fit, on_first_rank};
use super::result::{ResultOptions, RunSummary};

#[derive(clap::Args, Debug)]
#[command(group = clap::ArgGroup::new("matrices").required(true).args(["size", "input"]))]
pub struct MatmulOptions {
    /// Use two seeded random N × N matrices
    #[arg(long, value_name = "N")]
    size: Option<usize>,

    /// Read a matrix from a .npy, .npz, Matrix Market or CSV file, which may be compressed or be store:NAME; give A, then B
    #[arg(long, value_name = "FILE")]
    input: Vec<PathBuf>,

    #[command(flatten)]
    result: ResultOptions,

    #[command(flatten)]
    checkpoints: CheckpointOptions,
}

impl Program for MatmulOptions {
    fn operands(&self) -> Operands<'_> {
        let output = self.result.output.as_deref();
        Operands { program: "matmul", size: self.size, inputs: &self.input, output }
    }

    fn check(&self) -> Result<()> {
        if self.size.is_none() && self.input.len() != 2 {
            bail!("matmul takes two matrices, not {}: give --input A --input B", self.input.len());
        }
        let output = self.result.stored_name();
        ensure!(
            output.is_none() || self.input.iter().all(|input| stored_name(input) != output),
            "the product cannot replace a stored file that it is computed from. Give --output another name"
        );
        self.result.format().map(drop)
    }

    fn run(&self) -> Result<()> {
        let job = pagemesh::init()?;
        let progress = ProgressDisplay::new(job);
        let output = self.result.prepare(job)?;
        let restored: Option<SavedState> = job.restored()?;
        let random = |seed| Input::random(self.size.unwrap_or(0), seed);
        let (a_input, b_input) = match (&restored, &self.input[..]) {
            (Some(state), paths) => {
                let input = |index: usize| Input::restored(state.inputs[index], paths.get(index));
                (input(0), (state.inputs.len() > 1).then(|| input(1)))
            }
            // A file can be mapped only once, so a square in the store is a case of its own.
            (_, [a, b]) if a == b && stored_name(a).is_some() => (Input::open(job, a)?, None),
            (_, [a, b]) => (Input::open(job, a)?, Some(Input::open(job, b)?)),
            _ => (random(1), Some(random(2))),
        };
        // As in NumPy, a vector is a row on the left and a column on the right.
        let right_input = b_input.as_ref().unwrap_or(&a_input);
        let (left, right) = (a_input.header.shape, right_input.header.shape);
        let headers = [&a_input].into_iter().chain(&b_input).map(|input| input.header).collect();
        let (rows, inner) = (left.rows, left.columns);
        let (b_rows, columns) =
            if right.is_vector { (right.columns, 1) } else { (right.rows, right.columns) };
        on_first_rank(job, || {
            ensure!(
                inner == b_rows,
                "the shapes do not match: A is {rows} × {inner} and B is {b_rows} × {columns}, but A \
                 must have as many columns as B has rows. Swap or transpose the inputs"
            );
            let shape = |is_native, rows, columns| {
                (if is_native { 0 } else { rows }, Matrix::stride_for(columns, 1))
            };
            let a = shape(a_input.is_native(), rows, inner);
            let b = shape(right_input.is_native(), inner, columns);
            check_fit(job, &[a, b, shape(false, rows, columns)])
        })?;

        let axes = [(!left.is_vector).then_some(rows), (!right.is_vector).then_some(columns)];
        let dimensions = Vec::from_iter(axes.into_iter().flatten());
        let mut a = a_input.into_blocks(job, "A", rows, inner)?;
        let mut b = b_input.map(|input| input.into_blocks(job, "B", inner, columns)).transpose()?;
        let mut c = match self.result.create_stored(job, rows, columns, &dimensions)? {
            Some(stored) => stored,
            None => Matrix::new(job, "C", rows, columns, 1)?,
        };
        let a = a.read()?;
        let b = match &mut b {
            Some(b) => b.read()?,
            None => Rows { rows: inner, columns, stride: Matrix::stride_for(columns, 1), ..a },
        };
        progress.begin("computing", Some(job.block(rows).len()));
        let computation = Computation::begin(job, &self.checkpoints, headers, restored.as_ref())?;
        matmul::multiply(job, a, b, &mut c, restored.map_or(0, |state| state.step), |start| {
            progress.set(start);
            computation.before_step(start, true)?;
            Ok(computation.next_stop(start, matmul::PANEL_ROWS))
        })?;
        let seconds = computation.end()?;

        progress.begin("checking", None);
        let error = matmul::residual(job, a, b, c.read()?)?;
        // The worst that rounding can do to the product and to the check together.
        let tolerance = 4.0 * (inner + columns + 2) as f64 * f64::EPSILON;
        let rejection = match error {
            _ if error <= tolerance => None,
            _ if error.is_finite() => Some(format!(
                "the product fails its check: the residual is {error:.1e}, and rounding explains at most {tolerance:.1e}"
            )),
            _ => Some("the product overflows to infinity. Scale the inputs down".to_owned()),
        };
        let error_name = "relative residual";
        let summary = RunSummary { program: "matmul", seconds, error, error_name, rejection };
        self.result.deliver(job, output, &mut c, &dimensions, summary, progress)
    }
}
