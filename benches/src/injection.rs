//! One busy rank with three times more data than its node's memory, and three idle peers.

use anyhow::Result;

use crate::product::Product;
use crate::sample::{Sample, print_head};

const JOB: &str = "-n 4 --ranks 1 --memory 128MiB --report report.json";
const CASES: [(&str, &str); 3] = [
    ("injection, TCP", "--transport tcp"),
    ("injection, QUIC", "--transport quic"),
    ("swap only", "--transport tcp --no-injection"),
];

/// Returns whether injection kept every page from being written to disk.
pub fn run(product: &Product, runs: u16) -> Result<bool> {
    let mut written = Vec::new();
    let samples = Sample::take_in_turn(&CASES, runs, |(_, options)| {
        let seconds = product.job_seconds(&format!("{JOB} {options}"), "sweep 384 4")?;
        written.push(product.counters("disk_bytes_written")?.into_iter().sum::<u64>());
        Ok(seconds)
    })?;
    let most_written =
        |case: usize| written.iter().skip(case).step_by(CASES.len()).copied().max().unwrap_or(0);
    print_head("| Eviction | Seconds: median (range) | Against swap only | MiB written to disk |");
    for (case, ((name, _), sample)) in CASES.iter().zip(&samples).enumerate() {
        let ratio = sample.median() / samples[2].median();
        println!("| {name} | {sample} | {ratio:.2} | {} |", most_written(case) >> 20);
    }
    Ok(most_written(0) + most_written(1) == 0)
}
