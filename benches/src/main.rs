//! pagemesh's benchmarks. Each prints ratios to a peer or a floor that it measures in the same run.

mod product;
mod sample;
mod speedup;

use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};

use crate::product::Product;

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
    /// MGS and matmul on two nodes, against the same programs on one rank
    Speedup {
        #[arg(long, default_value_t = 2048)]
        size: usize,
    },
}

fn main() -> Result<ExitCode> {
    let Arguments { benchmark, runs } = Arguments::parse();
    let product = Product::build()?;
    let is_on_target = match benchmark {
        Benchmark::Speedup { size } => speedup::run(&product, size, runs)?,
    };
    Ok(if is_on_target { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
