//! Does a page cost as much in a large job as in a small one?

use anyhow::{Context, Result};

use crate::product::{Product, output, seconds};
use crate::sample::{Sample, print_head};

const MEBIBYTES: [u32; 4] = [64, 512, 2048, 8192];
/// A cost that rises by more than this is not flat.
const MAX_RISE: f64 = 1.5;

pub fn run(product: &Product, runs: u16) -> Result<bool> {
    let mut node_bytes = std::collections::BTreeMap::new();
    let floors = Sample::take_in_turn(&MEBIBYTES, runs, |&size| {
        Ok(crate::floors::fill((size as usize) << 20)? * 1e6 / pages(size))
    })?;
    let samples = Sample::take_in_turn(&MEBIBYTES, runs, |&size| {
        let mut job =
            product.job("-n 2 --transport tcp --memory 10GiB", &format!("swap {size}"))?;
        let result = output(&mut job)?;
        node_bytes.insert(size, result["node_bytes"].as_f64().context("no memory in the output")?);
        Ok(seconds(&result)? * 1e6 / pages(size))
    })?;
    print_head(
        "| Array | µs a page | The floor | A node's own memory | Bytes for each further page |",
    );
    let further = |size| {
        (node_bytes[&size] - node_bytes[&MEBIBYTES[0]]) / (pages(size) - pages(MEBIBYTES[0]))
    };
    for ((size, sample), floor) in MEBIBYTES.into_iter().zip(&samples).zip(&floors) {
        let bytes =
            if size == MEBIBYTES[0] { String::new() } else { format!("{:.1}", further(size)) };
        let own = node_bytes[&size] / f64::from(1 << 20);
        println!("| {size} MiB | {sample} | {floor} | {own:.1} MiB | {bytes} |");
    }
    Ok(samples[3].ratio_to(&samples[0]) <= MAX_RISE
        && further(MEBIBYTES[3]) <= MAX_RISE * further(MEBIBYTES[2]))
}

fn pages(mebibytes: u32) -> f64 {
    f64::from(mebibytes) * f64::from(1 << 20) / pagemesh_os::page_bytes() as f64
}
