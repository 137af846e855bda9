//! Small commands on a store of many files, against the same commands on a store of one.

use std::time::Instant;

use anyhow::Result;

use crate::product::Product;
use crate::sample::{Sample, print_head};

const FILES: usize = 4000;
const NODES: usize = 4;
const TARGET: f64 = 3.0;
const COMMANDS: [&str; 2] = ["run --dir STORE -- true", "fs import tiny tiny --dir STORE"];

fn seconds(product: &Product, words: &str) -> Result<f64> {
    let start = Instant::now();
    product.run(words).map(|()| start.elapsed().as_secs_f64())
}

pub fn run(product: &Product, runs: u16) -> Result<bool> {
    std::fs::create_dir(product.scratch("files"))?;
    for number in 0..FILES {
        std::fs::write(product.scratch(&format!("files/{number}")), number.to_string())?;
    }
    std::fs::write(product.scratch("tiny"), "tiny")?;
    product.run(&format!("fs import tiny tiny --dir one -n {NODES}"))?;
    let import = seconds(product, &format!("fs import files files --dir many -n {NODES}"))?;
    println!("Importing a folder of {FILES} files took {import:.1} s.\n");

    print_head(&format!("| Seconds: median (range) | 1 file | {FILES} files | Ratio |"));
    let mut is_on_target = true;
    for command in COMMANDS {
        let [one, many] = Sample::take_in_turn(&["one", "many"], runs, |store| {
            seconds(product, &command.replace("STORE", store))
        })?;
        let ratio = many.ratio_to(&one);
        println!("| `{}` | {one} | {many} | {ratio:.2} |", command.replace(" --dir STORE", ""));
        is_on_target &= ratio <= TARGET;
    }
    Ok(is_on_target)
}
