// The last of three programs; see `pipeline_fill.rs`. It adds the rows up, each times its number.

use pagemesh::{Reduce, Split};

const N: usize = 1024;

fn main() -> pagemesh::Result<()> {
    let job = pagemesh::init()?;
    let rows = Split::block_cyclic(16).row_len(N);
    let mut swept = job.attach::<f64>("swept", rows.clone())?;
    let mut own = 0.0;
    for (number, row) in swept.write(rows)?.rows_mut() {
        own += number as f64 * row.iter().sum::<f64>();
    }
    let sum = job.all_reduce(own, Reduce::Sum)?;
    if job.rank() == 0 {
        println!("the weighted sum is {sum}");
    }
    Ok(())
}
