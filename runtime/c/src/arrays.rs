//! Arrays, mapped files and hints.

use std::collections::BTreeMap;
use std::ffi::{c_char, c_int, c_void};

use pagemesh::{Array, binding};
use parking_lot::Mutex;

use crate::boundary::{self, Result, choose};
use crate::job::{perform, with_job};

/// The open arrays, by address. Even an empty array has an address of its own.
static OPEN: Mutex<BTreeMap<usize, Array<u8>>> = Mutex::new(BTreeMap::new());
const NOT_OPEN: &str = "the pointer is not the start of an open array. Give what pm_array, pm_create, pm_map or pm_attach returned, before it is freed";

/// Runs `work` on an open array. The table is not locked meanwhile, since it may wait for other
/// ranks.
pub fn borrow<T>(start: *const c_void, work: impl FnOnce(&mut Array<u8>) -> T) -> Result<T> {
    let mut array = OPEN.lock().remove(&start.addr()).ok_or(NOT_OPEN)?;
    let result = work(&mut array);
    keep(array);
    Ok(result)
}

pub fn keep(array: Array<u8>) -> *mut c_void {
    let start = array.as_ptr();
    OPEN.lock().insert(start.addr(), array);
    start.cast()
}

fn is_for_writing(access: c_int) -> Result<bool> {
    // 3 is `PM_READ | PM_WRITE`.
    choose(access, &[("PM_READ", false), ("PM_WRITE", true), ("both", true)])
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pm_array(name: *const c_char, bytes: usize) -> *mut c_void {
    // SAFETY: the caller gives a C string.
    with_job("pm_array", |job| Ok(keep(job.array(unsafe { boundary::name(name) }?, bytes)?)))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pm_create(name: *const c_char, bytes: usize) -> *mut c_void {
    // SAFETY: the caller gives a C string.
    with_job("pm_create", |job| Ok(keep(job.create(unsafe { boundary::name(name) }?, bytes)?)))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pm_map(
    name: *const c_char,
    access: c_int,
    bytes: *mut usize,
) -> *mut c_void {
    with_job("pm_map", |job| {
        // SAFETY: the caller gives a C string, and a place for one number or none.
        let (name, length) = unsafe { (boundary::name(name)?, boundary::optional_mut(bytes, 1)?) };
        let file = if is_for_writing(access)? { job.map_mut(name) } else { job.map(name) }?;
        length.fill(file.len());
        Ok(keep(file))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn pm_free(array: *mut c_void) -> c_int {
    perform("pm_free", |_| {
        let array = OPEN.lock().remove(&array.addr()).ok_or(NOT_OPEN)?;
        Ok(array.free()?)
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn pm_prefetch(start: *const c_void, bytes: usize, access: c_int) -> c_int {
    perform("pm_prefetch", |job| {
        binding::prefetch(job, start.addr(), bytes, is_for_writing(access)?);
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn pm_describe(array: *const c_void, element_bytes: usize, columns: usize) -> c_int {
    perform("pm_describe", |job| {
        let bytes = OPEN.lock().get(&array.addr()).ok_or(NOT_OPEN)?.len();
        let rows = bytes.checked_div(element_bytes).and_then(|count| count.checked_div(columns));
        let shape = [rows.ok_or("an element needs a byte, and a row a column")?, columns];
        let shape = &shape[..1 + usize::from(columns > 1)];
        Ok(binding::describe(job, array.addr(), element_bytes, shape)?)
    })
}
