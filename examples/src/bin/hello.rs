// Each rank fills its share of an array, and then every rank reads all of it.
//
// Run it with `pagemesh run -n 4 -- target/release/hello`.

use pagemesh::Split;

fn main() -> pagemesh::Result<()> {
    let job = pagemesh::init()?;
    let mut squares = job.array::<u64>("squares", 100_000)?;

    for (index, square) in squares.write(Split::block())?.iter_mut() {
        *square = (index * index) as u64;
    }

    // Waits for the other ranks; their pages then come here as they are read.
    let sum: u64 = squares.read()?.iter().sum();
    println!("rank {} of {} sees the sum {sum}", job.rank(), job.size());
    Ok(())
}
