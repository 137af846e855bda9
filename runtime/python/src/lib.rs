//! Internal to pagemesh, with no stable interface: the Python package's native module.
//!
//! It deals in bytes. The package's Python code gives those their types and shapes.

mod job;
mod region;

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;

pyo3::create_exception!(
    pagemesh,
    Error,
    PyRuntimeError,
    "A call that pagemesh could not carry out."
);

thread_local! {
    /// What a signal handler has raised during this thread's wait.
    static INTERRUPTION: std::cell::Cell<Option<PyErr>> = const { std::cell::Cell::new(None) };
}

fn is_interrupted() -> bool {
    let raised = Python::try_attach(|python| python.check_signals().err()).flatten();
    raised.map(|error| INTERRUPTION.set(Some(error))).is_some()
}

/// Lets other threads run Python meanwhile.
fn wait<T: Send>(python: Python, call: impl FnOnce() -> pagemesh::Result<T> + Send) -> PyResult<T> {
    python
        .detach(call)
        .map_err(|error| INTERRUPTION.take().unwrap_or_else(|| Error::new_err(error.to_string())))
}

#[pyfunction]
fn abort(python: Python, message: &str) -> PyResult<()> {
    wait(python, || pagemesh::binding::abort(message))
}

#[pymodule]
mod _native {
    #[pymodule_export]
    use super::{Error, abort, job::Job, region::Region};

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
