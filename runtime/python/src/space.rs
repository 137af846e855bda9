//! Tuple spaces. The package has reduced each field to an `int`, a `float`, a `str` or `bytes`.

use std::ops::Bound as Limit;
use std::time::Duration;

use pagemesh::{Field, Pattern};
use parking_lot::Mutex;
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyFloat, PyInt, PyTuple};

use crate::wait;

/// A pattern as the package passes it: the name of its test, and up to two fields.
type RawPattern<'py> = (String, Option<Bound<'py, PyAny>>, Option<Bound<'py, PyAny>>);

#[pyclass(frozen)]
pub struct Space(pub pagemesh::Space);

#[pyclass(frozen)]
pub struct Lease {
    #[pyo3(get)]
    tuple: Py<PyTuple>,
    /// `None` once the lease has been completed or released.
    lease: Mutex<Option<pagemesh::Lease>>,
}

fn field(value: &Bound<PyAny>) -> PyResult<Field> {
    Ok(match value.cast::<PyBytes>() {
        Ok(bytes) => bytes.as_bytes().into(),
        _ if value.is_instance_of::<PyInt>() => Field::Int(value.extract()?),
        _ if value.is_instance_of::<PyFloat>() => Field::Float(value.extract()?),
        _ => Field::String(value.extract()?),
    })
}

fn fields(values: &[Bound<PyAny>]) -> PyResult<Vec<Field>> {
    values.iter().map(field).collect()
}

fn template(patterns: Vec<RawPattern>) -> PyResult<Vec<Pattern>> {
    let limit = |value: Option<Bound<PyAny>>| {
        value.map_or(Ok(Limit::Unbounded), |value| field(&value).map(Limit::Included))
    };
    let pattern = |(test, low, high): RawPattern| {
        Ok(match (&*test, low) {
            ("int", _) => Pattern::int(),
            ("float", _) => Pattern::float(),
            ("str", _) => Pattern::string(),
            ("bytes", _) => Pattern::bytes(),
            ("between", low) => Pattern::range((limit(low)?, limit(high)?)),
            (_, Some(value)) => field(&value)?.into(),
            (_, None) => Pattern::any(),
        })
    };
    patterns.into_iter().map(pattern).collect()
}

fn to_python(python: Python, tuple: &[Field]) -> PyResult<Py<PyTuple>> {
    let value = |field: &Field| match field {
        Field::Int(number) => number.into_py_any(python),
        Field::Float(number) => number.into_py_any(python),
        Field::String(text) => text.into_py_any(python),
        other => PyBytes::new(python, other.as_bytes().unwrap_or_default()).into_py_any(python),
    };
    Ok(PyTuple::new(python, tuple.iter().map(value).collect::<PyResult<Vec<_>>>()?)?.unbind())
}

fn duration(seconds: f64) -> Duration {
    Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)
}

#[pymethods]
impl Space {
    #[getter]
    fn tolerance(&self) -> usize {
        self.0.tolerance()
    }

    fn insert(&self, python: Python, tuple: Vec<Bound<PyAny>>, timeout: f64) -> PyResult<()> {
        let tuple = fields(&tuple)?;
        wait(python, || self.0.insert_within(&tuple, duration(timeout)))
    }

    fn find(
        &self,
        python: Python,
        patterns: Vec<RawPattern>,
        timeout: f64,
        removes: bool,
    ) -> PyResult<Option<Py<PyTuple>>> {
        let template = template(patterns)?;
        let find =
            if removes { pagemesh::Space::take_within } else { pagemesh::Space::read_within };
        let found = wait(python, || find(&self.0, &template, duration(timeout)))?;
        found.map(|tuple| to_python(python, &tuple)).transpose()
    }

    fn lease(
        &self,
        python: Python,
        patterns: Vec<RawPattern>,
        timeout: f64,
    ) -> PyResult<Option<Lease>> {
        let template = template(patterns)?;
        let keep = |lease: pagemesh::Lease| {
            Ok(Lease { tuple: to_python(python, lease.tuple())?, lease: Mutex::new(Some(lease)) })
        };
        wait(python, || self.0.lease_within(&template, duration(timeout)))?.map(keep).transpose()
    }

    fn count(&self, python: Python) -> PyResult<u64> {
        wait(python, || self.0.count())
    }

    fn free(&self, python: Python) -> PyResult<()> {
        wait(python, || self.0.clone().free())
    }
}

#[pymethods]
impl Lease {
    fn complete(&self, python: Python, results: Vec<Vec<Bound<PyAny>>>) -> PyResult<()> {
        let results: Vec<_> =
            results.iter().map(|result| fields(result)).collect::<PyResult<_>>()?;
        wait(python, || pagemesh::binding::check_results(&results))?;
        let lease = self.lease.lock().take().ok_or_else(|| {
            crate::Error::new_err("the lease has been completed or released already")
        })?;
        wait(python, || lease.complete(results))
    }

    fn release(&self, python: Python) {
        let lease = self.lease.lock().take();
        python.detach(|| drop(lease));
    }
}
