// The first of three programs that pass a matrix on through a standing store, with no file between
// them. Each may have its own number of ranks, and its own distribution of the rows.
//
//     pagemesh up --dir store -n 4
//     pagemesh run --dir store -- target/release/pipeline_fill
//     pagemesh run --dir store --ranks 3 -- target/release/pipeline_sweep
//     pagemesh run --dir store --ranks 5 -- target/release/pipeline_sum
//     pagemesh down --dir store

use pagemesh::{BlockOptions, Split};

const N: usize = 1024;

fn main() -> pagemesh::Result<()> {
    let job = pagemesh::init()?;
    let mut field = job.array::<f64>("field", N * N)?;
    for (index, value) in field.write(Split::block().row_len(N))?.iter_mut() {
        *value = (index % 7) as f64;
    }
    field.publish("field", &BlockOptions::new())?;
    Ok(())
}
