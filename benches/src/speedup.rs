//! Does a second node pay for itself?

use anyhow::Result;

use crate::product::{Product, seconds};
use crate::sample::Sample;

const CASES: [(&str, &str); 4] = [
    ("1 rank", "-n 1"),
    ("2 nodes, TCP", "-n 2 --transport tcp"),
    ("2 nodes, QUIC", "-n 2 --transport quic"),
    ("1 node, 2 ranks", "-n 1 --ranks 2"),
];

/// The target: each program is faster on two nodes over TCP than on one rank.
pub fn run(product: &Product, size: usize, runs: u16) -> Result<bool> {
    println!(
        "| Program, n = {size} | Job | Seconds: median (range) | Speed-up |\n| --- | --- | --- | --- |"
    );
    let mut is_on_target = true;
    for program in ["mgs", "matmul"] {
        let samples = Sample::take_in_turn(&CASES, runs, |(_, job)| {
            seconds(&mut product.command(&format!("{program} --size {size} --json {job}")))
        })?;
        let [one_rank, over_tcp, ..] = &samples;
        for ((name, _), sample) in CASES.iter().zip(&samples) {
            println!(
                "| {program} | {name} | {sample} | {:.2} |",
                one_rank.median() / sample.median()
            );
        }
        is_on_target &= over_tcp.median() < one_rank.median();
    }
    Ok(is_on_target)
}
