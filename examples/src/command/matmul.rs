//! `pagemesh matmul`.

use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use pagemesh::Split;

use super::input::{Input, check_fit};
use super::{Outcome, ResultOptions, on_first_rank, progress, timed};
use crate::{Matrix, matmul};

#[derive(clap::Args, Debug)]
#[command(group = clap::ArgGroup::new("matrices").required(true).args(["size", "input"]))]
pub struct MatmulOptions {
    /// Use two seeded random N × N matrices
    #[arg(long, value_name = "N")]
    size: Option<usize>,

    /// Read a matrix from a .npy or Matrix Market file, which may be gzipped; give A, then B
    #[arg(long, value_name = "FILE")]
    input: Vec<PathBuf>,

    #[command(flatten)]
    result: ResultOptions,
}

impl MatmulOptions {
    /// What the argument parser cannot check.
    pub fn check(&self) -> Result<()> {
        if self.size.is_none() && self.input.len() != 2 {
            bail!("matmul takes two matrices, not {}: give --input A --input B", self.input.len());
        }
        Ok(())
    }

    /// The work of one rank.
    pub fn run(&self) -> Result<()> {
        let job = pagemesh::init()?;
        let output = self.result.prepare(job)?;
        let [a_input, b_input] = match &self.input[..] {
            [a, b] => [Input::open(job, a)?, Input::open(job, b)?],
            _ => [1, 2].map(|seed| Input::Random { size: self.size.unwrap_or(0), seed }),
        };
        // As in NumPy, a vector is a row on the left and a column on the right.
        let (left, right) = (a_input.shape(), b_input.shape());
        let (rows, inner) = (left.rows, left.columns);
        let (b_rows, columns) =
            if right.is_vector { (right.columns, 1) } else { (right.rows, right.columns) };
        on_first_rank(job, || {
            ensure!(
                inner == b_rows,
                "the shapes do not match: A is {rows} × {inner} and B is {b_rows} × {columns}, but A \
                 must have as many columns as B has rows. Swap or transpose the inputs"
            );
            let shapes = [(rows, inner), (inner, columns), (rows, columns)];
            check_fit(job, &shapes.map(|(rows, columns)| (rows, Matrix::stride_for(columns, 1))))
        })?;

        let mut a = Matrix::new(job, "A", rows, inner, 1)?;
        let mut b = Matrix::new(job, "B", inner, columns, 1)?;
        let mut c = Matrix::new(job, "C", rows, columns, 1)?;
        a_input.load(job, &mut a, Split::block())?;
        b_input.load(job, &mut b, Split::block())?;
        let seconds = timed(job, || {
            let bar = progress(job, "matmul", job.block(rows).len())?;
            matmul::multiply(job, &mut a, &mut b, &mut c, |done| bar.set_position(done as u64))
        })?;

        let error = matmul::residual(job, &mut a, &mut b, &mut c)?;
        // The worst that rounding can do to the product and to the check together.
        let tolerance = 4.0 * (inner + columns + 2) as f64 * f64::EPSILON;
        let objection = match error {
            _ if error <= tolerance => None,
            _ if error.is_finite() => Some(format!(
                "the product fails its check: the residual is {error:.1e}, and rounding explains at most {tolerance:.1e}"
            )),
            _ => Some("the product overflows to infinity. Scale the inputs down".to_owned()),
        };
        let dimensions = [(!left.is_vector).then_some(rows), (!right.is_vector).then_some(columns)]
            .into_iter()
            .flatten()
            .collect();
        let error_name = "relative residual";
        let outcome = Outcome {
            program: "matmul",
            result: &mut c,
            dimensions,
            seconds,
            error,
            error_name,
            objection,
        };
        self.result.deliver(job, output, outcome)
    }
}
