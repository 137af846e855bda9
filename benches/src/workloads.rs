//! The ranks of the benchmarks. Each prints the time between two barriers, as `mgs --json` does.

use std::time::Instant;

use anyhow::{Result, ensure};
use pagemesh::{Job, Reduce, Split};

#[derive(clap::Subcommand)]
pub enum Workload {
    /// Each rank fills its block of an array, and then updates it this many times
    Sweep {
        mebibytes: usize,
        passes: usize,
        /// Use a mapped file
        #[arg(long)]
        file: bool,
    },
    /// Each rank adds up its block of a stored file, with no hint
    Scan { name: String, sum: u64 },
}

pub fn checksum(words: &[u64]) -> u64 {
    words.iter().fold(0, |sum, word| sum.wrapping_add(*word))
}

fn timed(job: Job, work: impl FnOnce() -> Result<()>) -> Result<()> {
    job.barrier()?;
    let start = Instant::now();
    work()?;
    job.barrier()?;
    if job.rank() == 0 {
        println!("{}", serde_json::json!({"seconds": start.elapsed().as_secs_f64()}));
    }
    Ok(())
}

impl Workload {
    pub fn run(self) -> Result<()> {
        let job = pagemesh::init()?;
        match self {
            Self::Sweep { mebibytes, passes, file } => {
                let len = (mebibytes << 20) / size_of::<usize>();
                let mut array =
                    if file { job.create::<usize>("swept", len) } else { job.array("swept", len) }?;
                let mut sweep = |pass: usize| {
                    for (indices, block) in array.write(Split::block())?.blocks_mut() {
                        let mut is_right = true;
                        for (index, value) in indices.zip(block) {
                            is_right &=
                                std::mem::replace(value, index * (pass + 1)) == index * pass;
                        }
                        ensure!(is_right, "a wrong value was read");
                    }
                    Ok(())
                };
                timed(job, || (0..=passes).try_for_each(&mut sweep))
            }
            Self::Scan { name, sum } => {
                let mut file = job.map::<u64>(&name)?;
                let words = file.read()?;
                timed(job, || {
                    ensure!(
                        job.all_reduce(checksum(&words[job.block(words.len())]), Reduce::Sum)?
                            == sum,
                        "a wrong value was read"
                    );
                    Ok(())
                })
            }
        }
    }
}
