//! The rank's calls.

use pagemesh::{Level, Number, Reduce, binding};
use pyo3::exceptions::PyValueError;
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::PyString;

use crate::region::Region;
use crate::store::Store;
use crate::wait;

#[pyclass(frozen)]
pub struct Job(pagemesh::Job);

fn unknown(word: &str) -> PyErr {
    PyValueError::new_err(format!("pagemesh does not know {word:?}"))
}

fn reduce<T: Number>(job: pagemesh::Job, bytes: &[u8], how: Reduce) -> pagemesh::Result<Vec<u8>> {
    let mut values: Vec<T> = bytemuck::pod_collect_to_vec(bytes);
    job.all_reduce_in_place(&mut values, how)?;
    Ok(bytemuck::cast_slice(&values).to_vec())
}

impl Job {
    /// Makes a collective call. If an exception is being handled, the node gets its traceback
    /// first: a call in a `finally` block may make the ranks disagree, and so end the job before
    /// Python has shown the exception.
    fn collective<T: Send>(
        &self,
        python: Python,
        call: impl FnOnce() -> pagemesh::Result<T> + Send,
    ) -> PyResult<T> {
        let exception =
            python.import(intern!(python, "sys"))?.call_method0(intern!(python, "exception"))?;
        if !exception.is_none() {
            let lines: Vec<Bound<PyString>> = python
                .import("traceback")?
                .call_method1("format_exception", (exception,))?
                .extract()?;
            let text: String = lines.iter().map(|line| line.to_string_lossy()).collect();
            let words =
                format!("rank {} made its last call while it handled this:\n{text}", self.0.rank());
            wait(python, || binding::set_exit_message(self.0, &words))?;
        }
        wait(python, call)
    }
}

#[pymethods]
impl Job {
    #[new]
    fn new(python: Python) -> PyResult<Self> {
        let job = wait(python, pagemesh::init)?;
        binding::interrupt_waits_if(job, crate::is_interrupted);
        Ok(Self(job))
    }

    #[getter]
    fn rank(&self) -> usize {
        self.0.rank()
    }

    #[getter]
    fn size(&self) -> usize {
        self.0.size()
    }

    #[getter]
    fn page_size(&self) -> usize {
        self.0.page_size()
    }

    fn block(&self, count: usize) -> (usize, usize) {
        let block = self.0.block(count);
        (block.start, block.end)
    }

    fn array(&self, python: Python, name: &str, nbytes: usize) -> PyResult<Region> {
        wait(python, || self.0.array(name, nbytes)).map(Region::from)
    }

    fn create(&self, python: Python, name: &str, nbytes: usize) -> PyResult<Region> {
        wait(python, || self.0.create(name, nbytes)).map(Region::from)
    }

    fn map(&self, python: Python, name: &str, is_writable: bool) -> PyResult<Region> {
        wait(python, || if is_writable { self.0.map_mut(name) } else { self.0.map(name) })
            .map(Region::from)
    }

    fn store(&self, python: Python) -> PyResult<Store> {
        wait(python, || self.0.store()).map(Store)
    }

    fn attach(
        &self,
        python: Python,
        name: &str,
        row_bytes: usize,
        cycle_rows: usize,
    ) -> PyResult<Region> {
        self.collective(python, || binding::attach(self.0, name, row_bytes, cycle_rows))
            .map(Region::from)
    }

    fn describe(
        &self,
        python: Python,
        address: usize,
        itemsize: usize,
        shape: Vec<usize>,
    ) -> PyResult<()> {
        wait(python, || binding::describe(self.0, address, itemsize, &shape))
    }

    fn prefetch(&self, python: Python, address: usize, nbytes: usize, for_writing: bool) {
        python.detach(|| binding::prefetch(self.0, address, nbytes, for_writing));
    }

    fn agree(&self, python: Python, call: String) -> PyResult<()> {
        self.collective(python, || binding::agree(self.0, call))
    }

    fn barrier(&self, python: Python) -> PyResult<()> {
        self.collective(python, || self.0.barrier())
    }

    fn broadcast(&self, python: Python, call: &str, root: usize, data: &[u8]) -> PyResult<Vec<u8>> {
        let mut data = data.to_vec();
        self.collective(python, || binding::broadcast(self.0, call, root, &mut data)).map(|()| data)
    }

    fn all_gather(&self, python: Python, call: &str, data: &[u8]) -> PyResult<Vec<Vec<u8>>> {
        self.collective(python, || binding::all_gather(self.0, call, data))
    }

    /// `kind` is NumPy's code for the type, without its byte order.
    fn all_reduce(
        &self,
        python: Python,
        data: &[u8],
        kind: &str,
        operation: &str,
    ) -> PyResult<Vec<u8>> {
        let how = match operation {
            "sum" => Reduce::Sum,
            "prod" => Reduce::Product,
            "min" => Reduce::Min,
            "max" => Reduce::Max,
            _ => return Err(unknown(operation)),
        };
        let reduce = match kind {
            "i1" => reduce::<i8>,
            "i2" => reduce::<i16>,
            "i4" => reduce::<i32>,
            "i8" => reduce::<i64>,
            "u1" => reduce::<u8>,
            "u2" => reduce::<u16>,
            "u4" => reduce::<u32>,
            "u8" => reduce::<u64>,
            "f4" => reduce::<f32>,
            "f8" => reduce::<f64>,
            _ => return Err(unknown(kind)),
        };
        self.collective(python, || reduce(self.0, data, how))
    }

    fn lock(&self, python: Python, id: u32) -> PyResult<()> {
        wait(python, || binding::lock(self.0, id))
    }

    fn unlock(&self, python: Python, id: u32) -> PyResult<()> {
        wait(python, || binding::unlock(self.0, id))
    }

    fn checkpoint(&self, python: Python, level: &str, state: &[u8]) -> PyResult<()> {
        let level = match level {
            "memory" => Some(Level::Memory),
            "permanent" => Some(Level::Permanent),
            "background" => None,
            _ => return Err(unknown(level)),
        };
        self.collective(python, || binding::checkpoint(self.0, level, state))
    }

    fn safe_point(&self, python: Python, state: &[u8]) -> PyResult<Option<&'static str>> {
        let taken = self.collective(python, || binding::safe_point(self.0, state))?;
        Ok(taken.map(|level| if level == Level::Memory { "memory" } else { "permanent" }))
    }

    fn is_checkpoint_committed(&self, python: Python) -> PyResult<bool> {
        wait(python, || self.0.is_checkpoint_committed())
    }

    fn wait_for_checkpoint(&self, python: Python) -> PyResult<()> {
        wait(python, || self.0.wait_for_checkpoint())
    }

    fn restored(&self, python: Python) -> PyResult<Option<Vec<u8>>> {
        wait(python, || binding::restored(self.0))
    }

    fn share_with_child(&self, python: Python) -> PyResult<()> {
        wait(python, || binding::share_with_child(self.0))
    }

    fn announce_exit(&self) {
        let _ = binding::announce_exit(self.0);
    }
}
