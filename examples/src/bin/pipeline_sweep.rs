// The second of three programs; see `pipeline_fill.rs`. It replaces each row by its running sums.

use pagemesh::{BlockOptions, Level, Split};

const N: usize = 1024;

fn main() -> pagemesh::Result<()> {
    let job = pagemesh::init()?;
    let rows = Split::cyclic().row_len(N);
    // After a rollback this opens the checkpoint's array, and leaves the block alone.
    let mut field = job.attach::<f64>("field", rows.clone())?;
    if job.restored::<()>()?.is_none() {
        for (_, row) in field.write(rows)?.rows_mut() {
            (1..N).for_each(|column| row[column] += row[column - 1]);
        }
        job.checkpoint(Level::Memory, &())?;
    }
    field.publish("swept", &BlockOptions::new())?;
    Ok(())
}
