//! Reading a file that is in no cache: through a mapping, and with plain reads.

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use crate::product::Product;
use crate::sample::{Sample, print_head};
use crate::workloads::checksum;

const MEBIBYTES: usize = 1024;
const WORDS_PER_READ: usize = (1 << 20) / size_of::<u64>();
const TARGET: f64 = 0.7;
/// The store and the job's options; the first case is the floor.
const CASES: [(&str, &str, &str); 4] = [
    ("plain reads of 1 MiB", "", ""),
    ("1 node", "one", ""),
    ("1 node with 64 MiB", "one", "--memory 64MiB"),
    ("2 nodes with 64 MiB", "two", "--memory 64MiB"),
];

fn drop_from_cache(path: &Path) -> Result<()> {
    if path.is_dir() {
        return std::fs::read_dir(path)?.try_for_each(|entry| drop_from_cache(&entry?.path()));
    }
    Ok(posix_fadvise(File::open(path)?, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?)
}

fn read_plainly(path: &Path) -> Result<u64> {
    let (mut file, mut words) = (File::open(path)?, vec![0; WORDS_PER_READ]);
    (0..MEBIBYTES).try_fold(0, |sum: u64, _| {
        file.read_exact(bytemuck::cast_slice_mut(&mut words))?;
        Ok(sum.wrapping_add(checksum(&words)))
    })
}

pub fn run(product: &Product, runs: u16) -> Result<bool> {
    let plain = product.scratch("plain");
    let (mut file, mut bytes) = (File::create(&plain)?, vec![0; 1 << 20]);
    for _ in 0..MEBIBYTES {
        fastrand::fill(&mut bytes);
        file.write_all(&bytes)?;
    }
    file.sync_all()?;
    let sum = read_plainly(&plain)?;
    product.run("fs import plain data --dir one -n 1")?;
    product.run("fs import plain data --dir two -n 2")?;

    let samples = Sample::take_in_turn(&CASES, runs, |&(_, store, options)| {
        drop_from_cache(&product.scratch(""))?;
        if !store.is_empty() {
            let job = format!("--dir {store} {options}");
            return product.job_seconds(&job, &format!("scan data {sum}"));
        }
        let start = Instant::now();
        ensure!(read_plainly(&plain)? == sum, "the file has changed");
        Ok(start.elapsed().as_secs_f64())
    })?;
    print_head(&format!(
        "| Cold scan of {MEBIBYTES} MiB | Seconds: median (range) | Share of the plain rate |"
    ));
    let share = |sample: &Sample| samples[0].median() / sample.median();
    for ((name, ..), sample) in CASES.iter().zip(&samples) {
        println!("| {name} | {sample} | {:.0}% |", 100.0 * share(sample));
    }
    Ok(samples.iter().all(|sample| share(sample) >= TARGET))
}
