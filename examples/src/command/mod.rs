//! What every rank of `pagemesh mgs` and `pagemesh matmul` runs around the algorithm.

mod input;
mod matmul;
mod mgs;

use std::io::Write;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Result, bail};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use pagemesh::Job;

pub use self::matmul::MatmulOptions;
pub use self::mgs::MgsOptions;
use crate::Matrix;
use crate::formats::Output;

#[derive(clap::Args, Debug)]
struct ResultOptions {
    /// Write the result to this .npy file
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,

    /// Print the outcome as one JSON object
    #[arg(long)]
    json: bool,
}

/// Rank 0 speaks for the job, and does its file input and output.
fn on_first_rank<T>(job: Job, work: impl FnOnce() -> Result<T>) -> Result<Option<T>> {
    (job.rank() == 0).then(work).transpose()
}

/// The time between two barriers.
fn timed(job: Job, work: impl FnOnce() -> Result<()>) -> Result<f64> {
    job.barrier()?;
    let start = Instant::now();
    work()?;
    job.barrier()?;
    Ok(start.elapsed().as_secs_f64())
}

/// Shown only by rank 0, and only on a terminal.
fn progress(job: Job, name: &'static str, rows: usize) -> Result<ProgressBar> {
    let bar = if job.rank() == 0 { ProgressBar::new(rows as u64) } else { ProgressBar::hidden() };
    let style = ProgressStyle::with_template("{prefix} {wide_bar} {percent}% {elapsed}")?;
    let bar = bar.with_style(style).with_prefix(name).with_finish(ProgressFinish::AndClear);
    bar.tick();
    Ok(bar)
}

struct Outcome<'a> {
    program: &'static str,
    result: &'a mut Matrix,
    /// The result's shape in the file.
    dimensions: Vec<usize>,
    seconds: f64,
    error: f64,
    error_name: &'static str,
    /// Why the result is not to be trusted, if it is not.
    objection: Option<String>,
}

impl ResultOptions {
    fn prepare(&self, job: Job) -> Result<Option<Output>> {
        Ok(on_first_rank(job, || self.output.as_deref().map(Output::prepare).transpose())?
            .flatten())
    }

    fn deliver(&self, job: Job, output: Option<Output>, outcome: Outcome) -> Result<()> {
        let Outcome { program, result, dimensions, seconds, error, error_name, objection } =
            outcome;
        let Matrix { rows, columns, stride, .. } = *result;
        let values = result.values.read()?;
        if job.rank() != 0 {
            return Ok(());
        }
        if let Some(objection) = objection {
            bail!(objection);
        }
        if let Some(output) = output {
            job.prefetch(values);
            output.write(
                &dimensions,
                values.chunks(stride).flat_map(|row| &row[..columns]).copied(),
            )?;
        }
        let ranks = job.size();
        let summary = if self.json {
            serde_json::json!({
                "program": program, "rows": rows, "columns": columns, "ranks": ranks,
                "seconds": seconds, "error": error,
            })
            .to_string()
        } else {
            let plural = if ranks == 1 { "" } else { "s" };
            format!(
                "{program}: {rows} × {columns} on {ranks} rank{plural} in {seconds:.3} s; {error_name} = {error:.1e}"
            )
        };
        Ok(writeln!(std::io::stdout(), "{summary}")?)
    }
}
