//! Files and sockets, to and from shared memory.
//!
//! For an ordinary user the kernel does not fetch pages on behalf of a system call: `read` or
//! `write` on shared memory that is not on this node fails with `EFAULT` ("Bad address"), or comes
//! back short. These functions copy through private memory, and so always work.
//!
//! ```no_run
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let job = pagemesh::init()?;
//! # let mut grid = job.array::<f64>("grid", 1000)?;
//! let values = grid.read()?;
//! if job.rank() == 0 {
//!     pagemesh::io::write_all(std::fs::File::create("grid.bin")?, values)?;
//! }
//! # Ok(())
//! # }
//! ```

use std::io::{ErrorKind, Read, Result, Write};

use bytemuck::Pod;

/// Long enough to spread the cost of a system call, short enough to stay in cache.
const BUFFER_BYTES: usize = 256 << 10;

/// Fills `values` from `reader`, or fails as [`Read::read_exact`] does.
pub fn read_exact<T: Pod>(mut reader: impl Read, values: &mut [T]) -> Result<()> {
    let bytes: &mut [u8] = bytemuck::cast_slice_mut(values);
    let mut buffer = vec![0; bytes.len().min(BUFFER_BYTES)];
    for piece in bytes.chunks_mut(BUFFER_BYTES) {
        let buffer = &mut buffer[..piece.len()];
        reader.read_exact(buffer)?;
        piece.copy_from_slice(buffer);
    }
    Ok(())
}

/// Reads once from `reader`, and returns how many bytes came; zero at the end of the input.
pub fn read(mut reader: impl Read, bytes: &mut [u8]) -> Result<usize> {
    let mut buffer = vec![0; bytes.len().min(BUFFER_BYTES)];
    loop {
        match reader.read(&mut buffer) {
            Ok(length) => {
                bytes[..length].copy_from_slice(&buffer[..length]);
                return Ok(length);
            }
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
}

/// Writes all of `values` to `writer`, in this machine's byte order.
pub fn write_all<T: Pod>(mut writer: impl Write, values: &[T]) -> Result<()> {
    let mut buffer = Vec::new();
    for piece in bytemuck::cast_slice::<T, u8>(values).chunks(BUFFER_BYTES) {
        piece.clone_into(&mut buffer);
        // Keeps the compiler from passing the shared memory in place of the copy.
        writer.write_all(std::hint::black_box(&buffer))?;
    }
    Ok(())
}
