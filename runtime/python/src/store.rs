//! The standing store, and its blocks.

use std::path::PathBuf;

use pagemesh::{BlockOptions, Protocol, binding};
use parking_lot::RwLock;
use pyo3::prelude::*;

use crate::buffer::{self, Buffer};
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
    /// Taken only while other threads can run Python.
    block: RwLock<pagemesh::Block>,
}

/// The copies, and whether it is under the majority protocol, spread and hashed.
pub type Keeping = (Option<usize>, bool, bool, bool);

pub fn options((copies, is_majority, spread, hashed): Keeping) -> BlockOptions {
    let protocol = if is_majority { Protocol::Majority } else { Protocol::WriteAll };
    let options = BlockOptions::new().protocol(protocol).spread(spread).hashed(hashed);
    copies.into_iter().fold(options, BlockOptions::copies)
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
        keeping: Keeping,
    ) -> PyResult<Block> {
        let options = name.into_iter().fold(options(keeping), BlockOptions::name);
        wait(python, || self.0.alloc(nbytes, &options)).map(Block::from)
    }

    fn get_all(&self, python: Python, blocks: Vec<Py<Block>>) -> PyResult<Vec<Buffer>> {
        let rooms = blocks.iter().map(|block| buffer::zeros(block.get().nbytes));
        let mut rooms = rooms.collect::<PyResult<Vec<_>>>()?;
        wait(python, || {
            let blocks =
                Vec::from_iter(blocks.iter().map(|block| block.get().block.read_recursive()));
            self.0.get_all(
                blocks.iter().zip(&mut rooms).map(|(block, room)| (&**block, 0, &mut room[..])),
            )
        })?;
        Ok(rooms.into_iter().map(Buffer::from).collect())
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
        let mut room = buffer::zeros(nbytes)?;
        wait(python, || self.block.read().get_at(offset, &mut room))?;
        Ok(room.into())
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
