//! Where a result goes, and what is said about it.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use pagemesh::{Job, Split};
use pagemesh_examples::Matrix;
use pagemesh_os::Output;

use super::program::{is_local, stored_name};
use super::progress::ProgressDisplay;
use super::ranks::{on_first_rank, report_once};
use crate::formats::{OutputFormat, npy_header};

/// In the store, the numbers start on a page of their own.
const STORED_HEADER_ALIGNMENT: usize = 4096;

#[derive(clap::Args, Debug)]
pub struct ResultOptions {
    /// Write the result to this .npy, .npz, .mtx, .csv, .tsv or .txt file, which may end in .gz, .bz2
    /// or .xz, or to store:NAME
    #[arg(long, value_name = "FILE")]
    pub output: Option<PathBuf>,

    /// Print the outcome as one JSON object
    #[arg(long)]
    json: bool,
}

pub struct RunSummary {
    pub program: &'static str,
    pub seconds: f64,
    pub error: f64,
    pub error_name: &'static str,
    /// Why the result is not to be trusted, if it is not.
    pub rejection: Option<String>,
}

impl ResultOptions {
    pub fn stored_name(&self) -> Option<&str> {
        self.output.as_deref().and_then(stored_name)
    }

    fn local_path(&self) -> Option<&Path> {
        self.output.as_deref().filter(|path| is_local(path))
    }

    /// The format of the local output file. Fails if its name promises one that is not written.
    pub fn format(&self) -> Result<OutputFormat> {
        self.local_path().map_or(Ok(OutputFormat::NPY), OutputFormat::of_name)
    }

    /// The local output file, if there is one and this is rank 0. Collective.
    pub fn prepare(&self, job: Job) -> Result<Option<Output>> {
        Ok(on_first_rank(job, || self.local_path().map(Output::prepare).transpose())?.flatten())
    }

    /// A matrix of zeros that is a mapped `.npy` file of the shape `dimensions`, if the result goes
    /// to the store. Collective.
    pub fn create_stored(
        &self,
        job: Job,
        rows: usize,
        columns: usize,
        dimensions: &[usize],
    ) -> Result<Option<Matrix>> {
        let Some(name) = self.stored_name() else { return Ok(None) };
        if job.rank() == 0 && OutputFormat::of_name(name.as_ref()).ok() != Some(OutputFormat::NPY) {
            eprintln!(
                "pagemesh: a result in the store is always a .npy file, also with the name {name:?}"
            );
        }
        let header = npy_header(dimensions, STORED_HEADER_ALIGNMENT);
        // Rows take at least one element, and NumPy ignores what follows an empty array.
        let stride = Matrix::stride_for(columns, 1);
        let bytes = header.len() + rows * stride * size_of::<f64>();
        let mut file = report_once(job, job.create::<u8>(name, bytes))?;
        for (_, start) in file.write(Split::only(0).within(0..header.len()))?.blocks_mut() {
            start.copy_from_slice(&header);
        }
        let values = file.into_part(header.len(), rows * stride)?;
        Ok(Some(Matrix { values, rows, columns, stride }))
    }

    /// Writes the local output file and prints the summary, or fails if the result was rejected.
    /// Collective.
    pub fn deliver(
        &self,
        job: Job,
        output: Option<Output>,
        result: &mut Matrix,
        dimensions: &[usize],
        summary: RunSummary,
        progress: ProgressDisplay,
    ) -> Result<()> {
        let RunSummary { program, seconds, error, error_name, rejection } = summary;
        let Matrix { rows, columns, .. } = *result;
        let result = result.read()?;
        if job.rank() != 0 {
            return Ok(());
        }
        if let Some(rejection) = rejection {
            bail!(rejection);
        }
        if let Some(output) = output {
            progress.begin("writing", None);
            job.prefetch(result.values);
            output.write(|writer| self.format()?.write(writer, result, dimensions))?;
        }
        drop(progress);
        let ranks = job.size();
        let line = if self.json {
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
        Ok(writeln!(std::io::stdout(), "{line}")?)
    }
}
