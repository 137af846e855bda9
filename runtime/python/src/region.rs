//! The bytes of an array or a mapped file.

use pagemesh::{Array, binding};
use pyo3::prelude::*;

use crate::store::{Block, RawBlockOptions, options};
use crate::wait;

/// An open array or file. Nothing here reads or writes through `address`. The package lends it to
/// NumPy, and calls `free` only when NumPy has given it back.
#[pyclass]
pub struct Region {
    #[pyo3(get)]
    address: usize,
    #[pyo3(get)]
    nbytes: usize,
    array: Option<Array<u8>>,
}

impl From<Array<u8>> for Region {
    fn from(array: Array<u8>) -> Self {
        let address = array.as_ptr().expose_provenance();
        Self { address, nbytes: array.len(), array: Some(array) }
    }
}

#[pymethods]
impl Region {
    fn publish(
        &mut self,
        python: Python,
        part: (usize, usize),
        name: &str,
        raw_options: RawBlockOptions,
    ) -> PyResult<Block> {
        let array =
            self.array.as_mut().ok_or_else(|| crate::Error::new_err("the array has been freed"))?;
        let (part, options) = (part.0..part.1, options(raw_options));
        wait(python, || binding::publish_part(array, part, name, &options)).map(Block::from)
    }

    fn free(&mut self, python: Python) -> PyResult<()> {
        let array = self.array.take();
        wait(python, || array.map_or(Ok(()), Array::free))
    }
}
