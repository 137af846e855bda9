//! Runs the simulator for longer than the tests do, and replays a seed step by step.

use std::fmt::{Debug, Display};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use pagemesh_sim::exhaustive::Search;
use pagemesh_sim::{Kind, Shape, Tally, failures, seeded, standing, stories};

/// Runs pagemesh's protocol against simulated memory, threads and links.
#[derive(Parser)]
enum Command {
    /// Run random jobs under random schedules
    Seeds {
        #[command(flatten)]
        seeds: SeedRange,
        /// Run the agents too, and kill ranks, nodes, hosts and disks, and cut the power
        #[arg(long)]
        failures: bool,
    },
    /// Run jobs through stories of freezes, deaths and partitions
    Members(SeedRange),
    /// Run a standing store and its clients through the same
    Standing(SeedRange),
    /// Run a tuple space and its workers through the same
    Tuples(SeedRange),
    /// Make random calls on a real store until a file exists, and check that they are linearizable
    Histories { dir: PathBuf, stop_file: PathBuf },
    /// Print every step of one seed
    Replay {
        seed: u64,
        /// As `seeds --failures` has run it
        #[arg(long)]
        failures: bool,
    },
    /// Visit every state of a small job
    Exhaust {
        /// The number of accesses on each node
        #[arg(required = true)]
        accesses: Vec<usize>,
        #[arg(long, default_value_t = 2)]
        pages: usize,
        #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=64))]
        stripe_pages: u8,
        /// Each node's memory [default: ample]
        #[arg(long)]
        budget_pages: Option<NonZeroUsize>,
        /// Use a mapped file instead of an array
        #[arg(long)]
        file: bool,
        /// Read through binary access trees
        #[arg(long)]
        trees: bool,
    },
}

#[derive(clap::Args)]
struct SeedRange {
    count: u64,
    #[arg(long, default_value_t = 0)]
    first: u64,
}

impl SeedRange {
    /// Runs the seeds until one fails, and returns its error. Prints what they have counted.
    fn run<T: Debug + Default, E: Display>(
        self,
        run: impl Fn(u64, &mut T) -> Result<(), E>,
    ) -> Option<String> {
        let mut tally = T::default();
        let failure = (self.first..self.first.saturating_add(self.count))
            .find_map(|seed| Some(format!("seed {seed}: {}", run(seed, &mut tally).err()?)));
        println!("{tally:#?}");
        failure
    }
}

fn main() -> ExitCode {
    let failure = match Command::parse() {
        Command::Seeds { seeds, failures: true } => {
            seeds.run(|seed, tally| failures::run(seed, None, tally, &|_| {}))
        }
        Command::Seeds { seeds, .. } => {
            seeds.run(|seed, tally| seeded::run(seed, None, tally, drop))
        }
        Command::Members(seeds) => seeds.run(stories::run),
        Command::Standing(seeds) => seeds.run(|seed, tally| {
            standing::run(seed, None, tally)?;
            standing::saves::run(seed, None, tally)
        }),
        Command::Tuples(seeds) => seeds.run(standing::space::run),
        Command::Histories { dir, stop_file } => {
            let store = pagemesh::Store::connect(dir).map_err(|error| error.to_string());
            let calls =
                store.and_then(|store| standing::real::exercise(&store, || stop_file.exists()));
            calls.map(|calls| println!("{calls} calls are linearizable")).err()
        }
        Command::Replay { seed, failures } => {
            let mut tally = Tally::default();
            let result = if failures {
                failures::run(seed, None, &mut tally, &|step| println!("{step:?}"))
            } else {
                seeded::run(seed, None, &mut tally, |step| println!("{step:?}"))
            };
            result.err().map(|violation| violation.to_string())
        }
        Command::Exhaust { accesses, pages, stripe_pages, budget_pages, file, trees } => {
            let mut shape = Shape::new(accesses.len(), pages, stripe_pages.into());
            shape.budget_pages = budget_pages.map_or(shape.budget_pages, NonZeroUsize::get);
            shape.tree_fan_out = trees.then_some(2);
            let kind = if file { Kind::WritableFile } else { Kind::Array };
            let findings = Search { shape, kind, accesses }.run();
            println!("{} states; cases not met: {:?}", findings.states, findings.cases_missed);
            findings.violation.map(|(violation, steps)| format!("{violation}, after {steps:#?}"))
        }
    };
    failure.map_or(ExitCode::SUCCESS, |failure| {
        eprintln!("{failure}");
        ExitCode::FAILURE
    })
}
