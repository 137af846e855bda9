//! The standing store, and its blocks.

use std::path::PathBuf;

use pagemesh::{BlockOptions, Protocol, binding};
use parking_lot::RwLock;
use pyo3::prelude::*;

use crate::buffer::{Buffer, zeros};
use crate::space::Space;
use crate::wait;

#[pyclass(frozen)]
pub struct Store(pub pagemesh::Store);

#[pyclass(frozen)]
pub struct Block {
    #[pyo3(get)]
    id: String,
    #[pyo3(get)]
    name: Option<String>,
    #[pyo3(get)]
    nbytes: usize,
    #[pyo3(get)]
    copies: usize,
    #[pyo3(get)]
    is_majority: bool,
    /// Locked only with the GIL released, so that waiting for it never stops other Python threads.
    block: RwLock<pagemesh::Block>,
}

/// The number of copies, and whether the block is under the majority protocol, spread and hashed.
pub type RawBlockOptions = (Option<usize>, bool, bool, bool);

pub fn options((copies, is_majority, spread, hashed): RawBlockOptions) -> BlockOptions {
    binding::block_options(copies, is_majority, spread, hashed)
}

impl From<pagemesh::Block> for Block {
    fn from(block: pagemesh::Block) -> Self {
        Self {
            id: block.id().to_string(),
            name: block.name().map(str::to_owned),
            nbytes: block.len(),
            copies: block.copies(),
            is_majority: block.protocol() == Protocol::Majority,
            block: RwLock::new(block),
        }
    }
}

#[pymethods]
impl Store {
    #[new]
    fn new(python: Python, path: PathBuf) -> PyResult<Self> {
        wait(python, || pagemesh::Store::connect(path)).map(Self)
    }

    fn alloc(
        &self,
        python: Python,
        nbytes: usize,
        name: Option<String>,
        raw_options: RawBlockOptions,
    ) -> PyResult<Block> {
        let options = name.into_iter().fold(options(raw_options), BlockOptions::name);
        wait(python, || self.0.alloc(nbytes, &options)).map(Block::from)
    }

    fn get_all(&self, python: Python, blocks: Vec<Py<Block>>) -> PyResult<Vec<Buffer>> {
        let buffers = blocks.iter().map(|block| zeros(block.get().nbytes));
        let mut buffers = buffers.collect::<PyResult<Vec<_>>>()?;
        wait(python, || {
            let blocks =
                Vec::from_iter(blocks.iter().map(|block| block.get().block.read_recursive()));
            let gets = blocks.iter().zip(&mut buffers);
            self.0.get_all(gets.map(|(block, buffer)| (&**block, 0, &mut buffer[..])))
        })?;
        Ok(buffers.into_iter().map(Buffer::from).collect())
    }

    fn map(&self, python: Python, name: &str) -> PyResult<Block> {
        wait(python, || self.0.map(name)).map(Block::from)
    }

    fn space(
        &self,
        python: Python,
        name: &str,
        tolerance: Option<usize>,
        delta: Option<f64>,
        memory: Option<usize>,
    ) -> PyResult<Space> {
        wait(python, || self.0.space(name, &binding::space_options(tolerance, delta, memory)))
            .map(Space)
    }

    fn reconfigure(&self, python: Python, node: usize, nbytes: usize) -> PyResult<()> {
        wait(python, || self.0.reconfigure(node, nbytes))
    }
}

#[pymethods]
impl Block {
    /// Takes only `bytes`, which no other thread can change during the call.
    fn put(&self, python: Python, offset: usize, data: &[u8]) -> PyResult<()> {
        wait(python, || self.block.read().put_at(offset, data))
    }

    fn get(&self, python: Python, offset: usize, nbytes: usize) -> PyResult<Buffer> {
        let mut buffer = zeros(nbytes)?;
        wait(python, || self.block.read().get_at(offset, &mut buffer))?;
        Ok(buffer.into())
    }

    fn lock(&self, python: Python) -> PyResult<()> {
        wait(python, || binding::lock_block(&mut self.block.write(), None).map(drop))
    }

    fn unlock(&self, python: Python) -> PyResult<()> {
        wait(python, || binding::unlock_block(&mut self.block.write()))
    }

    fn free(&self, python: Python) -> PyResult<()> {
        wait(python, || self.block.read().clone().free())
    }
}
