//! pagemesh's benchmarks. Each prints ratios to a peer or a floor that it measures in the same run.

mod blocks;
mod collisions;
mod flatness;
mod floors;
mod footprint;
mod injection;
mod locality;
mod many_files;
mod mpi;
mod packages;
mod peers;
mod product;
mod redis;
mod repair;
mod reuse;
mod sample;
#[cfg(feature = "simulator")]
mod scale;
mod scan;
mod standing;
mod suite;
mod tuples;
mod volatility;
mod workloads;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};

use crate::product::Product;
use crate::workloads::RankProgram;

/// Run these on an idle machine. The exit code is 1 if a target is missed.
#[derive(Parser)]
struct Arguments {
    #[command(subcommand)]
    benchmark: Benchmark,

    /// How often each case is run; the cases take turns
    #[arg(long, global = true, default_value_t = 7, value_parser = clap::value_parser!(u16).range(1..))]
    runs: u16,
}

#[derive(Subcommand)]
enum Benchmark {
    /// pagemesh against hand-written MPI and against the floors. Installs Open MPI if it is missing
    Mpi {
        /// Only the measures whose names contain one of these
        only: Vec<String>,
        /// Write a plot to this SVG file
        #[arg(long, conflicts_with = "only")]
        plot: Option<PathBuf>,
    },
    /// Untuned programs in C and NumPy, against their MPI twins. Installs Open MPI, NumPy and mpi4py if they are missing
    Suite(suite::Options),
    /// Time and bookkeeping for each page, from 64 MiB to 8 GiB
    Flatness,
    /// One busy rank with idle peers: injection against swapping alone
    Injection,
    /// A cold scan of a mapped file, against plain reads of the same bytes
    Scan,
    /// An empty job and a tiny import on a store of 4,000 files, against a store of one
    ManyFiles,
    /// Each node's peak memory against its budget, with 4 and 40 times more data than memory
    Footprint,
    /// The share of MGS's file reads that a node's own disk serves
    Locality,
    /// The share of MGS's recovery copies that need not be sent
    Reuse,
    /// Lock, put and unlock on a standing store, while a provider is killed every 3 s
    Volatility,
    /// Calls just after a provider's death, in a store with 33,000 blocks against one with 50
    Repair,
    /// Put and get of 64 MiB, against the bare transports
    Blocks,
    /// Insert and take, against Redis and with a million tuples held. Installs Redis if it is missing
    Tuples,
    /// Up to 1,024 simulated nodes with and without access trees, calibrated on two real ones. Needs `--features simulator`
    Scale {
        /// Write a plot to this SVG file
        #[arg(long)]
        plot: Option<PathBuf>,
    },
    /// The contention of a million requests under the collision rule, one hash, and round robin
    Collisions,
    /// What the benchmarks run as ranks
    #[command(hide = true, subcommand)]
    Rank(RankProgram),
}

fn main() -> Result<ExitCode> {
    let Arguments { benchmark, runs } = Arguments::parse();
    let is_on_target = match benchmark {
        Benchmark::Mpi { only, plot } => mpi::run(&Product::build()?, runs, only, plot.as_deref())?,
        Benchmark::Suite(options) => suite::run(&Product::build()?, runs, &options)?,
        Benchmark::Flatness => flatness::run(&Product::build()?, runs)?,
        Benchmark::Injection => injection::run(&Product::build()?, runs)?,
        Benchmark::Scan => scan::run(&Product::build()?, runs)?,
        Benchmark::ManyFiles => many_files::run(&Product::build()?, runs)?,
        Benchmark::Footprint => footprint::run(&Product::build()?)?,
        Benchmark::Locality => locality::run(&Product::build()?)?,
        Benchmark::Reuse => reuse::run(&Product::build()?)?,
        Benchmark::Volatility => volatility::run(&Product::build()?, runs)?,
        Benchmark::Repair => repair::run(&Product::build()?, runs)?,
        Benchmark::Blocks => blocks::run(&Product::build()?, runs)?,
        Benchmark::Tuples => tuples::run(&Product::build()?, runs)?,
        #[cfg(not(feature = "simulator"))]
        Benchmark::Scale { .. } => anyhow::bail!("`scale` needs `cargo run --features simulator`"),
        #[cfg(feature = "simulator")]
        Benchmark::Scale { plot } => scale::run(&Product::build()?, runs, plot.as_deref())?,
        Benchmark::Collisions => collisions::run(runs),
        Benchmark::Rank(workload) => workload.run().map(|()| true)?,
    };
    Ok(if is_on_target { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
