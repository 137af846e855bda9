//! The ranks of the benchmarks. Each prints the time between two barriers, as `mgs --json` does.

use std::time::Instant;

use anyhow::{Result, ensure};
use pagemesh::{Array, Job, Level, Reduce, Split};
use pagemesh_examples::{Matrix, kernels, mgs};

use crate::product::process_bytes;

#[derive(clap::Subcommand)]
pub enum RankProgram {
    /// Each rank fills its block of an array, and then updates it this many times
    Sweep {
        mebibytes: usize,
        passes: usize,
        /// Use a mapped file
        #[arg(long)]
        file: bool,
    },
    /// Each rank adds up its block of a stored file, with no hint
    Scan {
        name: String,
        sum: u64,
    },
    /// Rank 0 reads pages of rank 1's in a random order. Prints the time of one fault
    Faults,
    /// Prints the time of one barrier
    Barriers,
    /// Rank 0 reads all that rank 1 has written, with no hint
    Stream {
        mebibytes: usize,
    },
    /// Each of two ranks fills one half of an array, and then updates the other
    Swap {
        mebibytes: usize,
    },
    /// Each rank writes this much, and takes a memory checkpoint. The fifth is timed
    Checkpoint {
        mebibytes: usize,
        /// Before the fifth, write only one page in this many
        #[arg(long, default_value_t = 1)]
        every: usize,
        #[arg(long)]
        background: bool,
        /// Time the writes before it too, which pay for copying what the fourth has saved
        #[arg(long)]
        with_writes: bool,
    },
    /// MGS, which prints a line when a node should be killed, and another when it computes again
    Recover,
    Empty,
}

pub fn checksum(words: &[u64]) -> u64 {
    words.iter().fold(0, |sum, word| sum.wrapping_add(*word))
}

fn time(job: Job, work: impl FnOnce() -> Result<()>) -> Result<f64> {
    job.barrier()?;
    let start = Instant::now();
    work()?;
    job.barrier()?;
    Ok(start.elapsed().as_secs_f64())
}

fn report(job: Job, seconds: f64) -> Result<()> {
    if job.rank() == 0 {
        let node_bytes = process_bytes(std::os::unix::process::parent_id().into(), "RssAnon");
        println!("{}", serde_json::json!({"seconds": seconds, "node_bytes": node_bytes}));
    }
    Ok(())
}

fn timed(job: Job, work: impl FnOnce() -> Result<()>) -> Result<()> {
    report(job, time(job, work)?)
}

fn check_read(is_right: bool) -> Result<()> {
    ensure!(is_right, "a wrong value was read");
    Ok(())
}

fn ones_of_rank_1(job: Job, bytes: usize) -> Result<Array<u64>> {
    let mut array = job.array("ones", bytes / size_of::<u64>())?;
    array.write(Split::only(1))?.blocks_mut().for_each(|(_, block)| block.fill(1));
    Ok(array)
}

fn faults(job: Job) -> Result<()> {
    const COUNT: usize = 2000;
    // Leave so many pages between those that are read that each is fetched alone.
    let spacing = 40 * job.page_size();
    let mut order: Vec<_> = (0..COUNT).map(|number| number * spacing / size_of::<u64>()).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut order);
    let mut array = ones_of_rank_1(job, COUNT * spacing)?;
    let words = array.read()?;
    let seconds =
        time(job, || check_read(job.rank() > 0 || order.iter().all(|&index| words[index] == 1)))?;
    report(job, seconds / COUNT as f64)
}

fn stream(job: Job, mebibytes: usize) -> Result<()> {
    let mut array = ones_of_rank_1(job, mebibytes << 20)?;
    let (words, per_page) = (array.read()?, job.page_size() / size_of::<u64>());
    timed(job, || {
        check_read(job.rank() > 0 || words.iter().step_by(per_page).all(|&word| word == 1))
    })
}

fn swap(job: Job, mebibytes: usize) -> Result<()> {
    let half = (mebibytes << 19) / size_of::<u64>();
    let mut halves = [job.array::<u64>("first", half)?, job.array("second", half)?];
    timed(job, || {
        for pass in 0..2 {
            let [first, second] = &mut halves;
            let shares = [first.write(Split::only(pass))?, second.write(Split::only(1 - pass))?];
            for mut share in shares {
                share
                    .blocks_mut()
                    .for_each(|(_, block)| block.iter_mut().for_each(|word| *word += 1));
            }
        }
        Ok(())
    })
}

fn checkpoint(
    job: Job,
    mebibytes: usize,
    every: usize,
    is_background: bool,
    with_writes: bool,
) -> Result<()> {
    let mut array = job.array::<u8>("state", job.size() * (mebibytes << 20))?;
    let mut seconds = 0.0;
    for (generation, every) in (1..).zip([1, 1, 1, 1, every]) {
        let before_writes = Instant::now();
        for (_, block) in array.write(Split::block())?.blocks_mut() {
            block.chunks_mut(job.page_size()).step_by(every).for_each(|page| page.fill(generation));
        }
        job.barrier()?;
        let start = if with_writes { before_writes } else { Instant::now() };
        if is_background {
            job.checkpoint_in_background(&generation)
        } else {
            job.checkpoint(Level::Memory, &generation)
        }?;
        let pause = start.elapsed().as_secs_f64();
        job.wait_for_checkpoint()?;
        seconds = job.all_reduce(pause, Reduce::Max)?;
    }
    report(job, seconds)
}

fn recover(job: Job) -> Result<()> {
    const SIZE: usize = 2048;
    const INTERVAL: usize = 250;
    let restored = job.restored::<usize>()?;
    let mut q = Matrix::new(job, "Q", SIZE, SIZE, 1)?;
    if restored.is_none() {
        for (row, values) in q.values.write(q.by_rows(Split::cyclic()))?.rows_mut() {
            for (column, value) in values.iter_mut().enumerate() {
                *value = kernels::noise(1, row, column);
            }
        }
    }
    mgs::orthonormalise(job, &mut q, restored, |step| {
        match (restored, step.checked_sub(INTERVAL)) {
            (None, Some(0)) => job.checkpoint(Level::Memory, &step)?,
            (None, Some(100)) if job.rank() == 0 => println!("ready"),
            // A whole step has been done, so every rank has its rows again.
            (Some(_), Some(1)) => {
                job.barrier()?;
                if job.rank() == 0 {
                    println!("computing");
                }
                std::process::exit(0);
            }
            _ => {}
        }
        Ok(())
    })
}

impl RankProgram {
    pub fn run(self) -> Result<()> {
        let job = pagemesh::init()?;
        match self {
            Self::Faults => faults(job),
            Self::Barriers => {
                const COUNT: u32 = 5000;
                let seconds = time(job, || Ok((1..COUNT).try_for_each(|_| job.barrier())?))?;
                report(job, seconds / f64::from(COUNT))
            }
            Self::Stream { mebibytes } => stream(job, mebibytes),
            Self::Swap { mebibytes } => swap(job, mebibytes),
            Self::Checkpoint { mebibytes, every, background, with_writes } => {
                checkpoint(job, mebibytes, every, background, with_writes)
            }
            Self::Recover => recover(job),
            Self::Empty => Ok(()),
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
                        check_read(is_right)?;
                    }
                    Ok(())
                };
                timed(job, || (0..=passes).try_for_each(&mut sweep))
            }
            Self::Scan { name, sum } => {
                let mut file = job.map::<u64>(&name)?;
                let words = file.read()?;
                let own_sum = || checksum(&words[job.block(words.len())]);
                timed(job, || check_read(job.all_reduce(own_sum(), Reduce::Sum)? == sum))
            }
        }
    }
}
