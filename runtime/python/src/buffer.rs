//! Bytes that Rust fills and then lends to NumPy, with no copy.
//!
//! Filling a Python object's buffer instead would need a `&mut [u8]` over memory that another
//! thread can reach.

use pyo3::exceptions::PyMemoryError;
use pyo3::prelude::*;

pub fn zeros(nbytes: usize) -> PyResult<Vec<u8>> {
    bytemuck::try_zeroed_vec(nbytes)
        .map_err(|()| PyMemoryError::new_err(format!("cannot allocate {nbytes} bytes")))
}

#[pyclass(frozen)]
pub struct Buffer {
    #[pyo3(get)]
    address: usize,
    #[pyo3(get)]
    nbytes: usize,
    /// NumPy uses the bytes through `address`, so Rust does nothing more with them but free them.
    _bytes: Vec<u8>,
}

impl From<Vec<u8>> for Buffer {
    fn from(mut bytes: Vec<u8>) -> Self {
        Self { address: bytes.as_mut_ptr().expose_provenance(), nbytes: bytes.len(), _bytes: bytes }
    }
}
