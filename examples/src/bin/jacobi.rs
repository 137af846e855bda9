//! `pagemesh run -n 4 -- jacobi SIZE SWEEPS`

use std::time::Instant;

use anyhow::{Result, bail};
use pagemesh_examples::jacobi::Grid;

fn main() -> Result<()> {
    let numbers: Vec<_> = std::env::args().skip(1).map(|word| word.parse::<usize>().ok()).collect();
    let [Some(size @ 3..), Some(sweeps)] = numbers[..] else {
        bail!("give the grid's size, which is at least 3, and the number of sweeps");
    };
    let job = pagemesh::init()?;
    let mut grid = Grid::new(job, size)?;
    job.barrier()?;
    let start = Instant::now();
    (0..sweeps).try_for_each(|_| grid.sweep(job))?;
    job.barrier()?;
    let (seconds, heat) = (start.elapsed().as_secs_f64(), grid.total_heat(job)?);
    if job.rank() == 0 {
        println!("{}", serde_json::json!({"seconds": seconds, "heat": heat}));
    }
    Ok(())
}
