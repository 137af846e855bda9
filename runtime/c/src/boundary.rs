//! What every call does on its way in and out: checks pointers, and keeps errors and panics from C.

use std::cell::{Cell, RefCell};
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind};

use pagemesh::ErrorKind;

pub type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// The kinds that `pm_error_kind` reports, in the order of the header's constants.
const KINDS: [ErrorKind; 6] = [
    ErrorKind::Refused,
    ErrorKind::NotFound,
    ErrorKind::AlreadyExists,
    ErrorKind::LeaseLost,
    ErrorKind::DataLost,
    ErrorKind::Unavailable,
];

const PANICKED: &str = "the library has panicked. This is a bug in pagemesh; please report it";

thread_local! {
    static LAST_ERROR: RefCell<CString> = RefCell::default();
    static LAST_KIND: Cell<c_int> = const { Cell::new(0) };
}

/// A type that C calls return, with the value that stands for failure.
pub trait ReturnValue {
    const FAILED: Self;
}

impl ReturnValue for c_int {
    const FAILED: Self = -1;
}

impl ReturnValue for isize {
    const FAILED: Self = -1;
}

impl ReturnValue for *mut c_void {
    const FAILED: Self = std::ptr::null_mut();
}

/// Runs the body of the C call named `call`. An error or a panic is recorded for `pm_error`.
pub fn guarded<T: ReturnValue>(call: &str, work: impl FnOnce() -> Result<T>) -> T {
    let (reason, kind) = match catch_unwind(AssertUnwindSafe(work)) {
        Ok(Ok(value)) => return value,
        Ok(Err(error)) => (error.to_string(), error.downcast_ref().map(pagemesh::Error::kind)),
        Err(_) => (PANICKED.to_owned(), None),
    };
    let message = CString::new(format!("{call}: {reason}").replace('\0', " ")).unwrap_or_default();
    // This fails only while the thread ends.
    let _ = LAST_ERROR.try_with(|last| last.replace(message));
    let found = (1..).zip(KINDS).find(|&(_, known)| Some(known) == kind);
    LAST_KIND.set(found.map_or(0, |(number, _)| number));
    T::FAILED
}

#[unsafe(no_mangle)]
pub extern "C" fn pm_error_kind() -> c_int {
    LAST_KIND.get()
}

#[unsafe(no_mangle)]
pub extern "C" fn pm_error() -> *const c_char {
    LAST_ERROR.try_with(|last| last.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}

pub unsafe fn name<'a>(text: *const c_char) -> Result<&'a str> {
    if text.is_null() {
        return Err("the name is NULL".into());
    }
    // SAFETY: the caller gives a C string.
    Ok(unsafe { CStr::from_ptr(text) }.to_str().map_err(|_| "the name is not UTF-8 text")?)
}

/// Checks that a slice of `count` values can start at `start`.
fn checked<T>(start: *mut T, count: usize) -> Result<*mut T> {
    match count.checked_mul(size_of::<T>()).map(isize::try_from) {
        Some(Ok(0)) => Ok(std::ptr::dangling_mut()),
        Some(Ok(_)) if start.is_null() => Err("a pointer is NULL".into()),
        Some(Ok(_)) if !start.is_aligned() => Err("a pointer is not aligned for its type".into()),
        Some(Ok(_)) => Ok(start),
        _ => Err(format!("the length {count} is too large. Is it a negative number?").into()),
    }
}

pub unsafe fn values<'a, T>(start: *const T, count: usize) -> Result<&'a [T]> {
    // SAFETY: the pointer is checked, and the caller vouches for what it leads to.
    Ok(unsafe { std::slice::from_raw_parts(checked(start.cast_mut(), count)?, count) })
}

pub unsafe fn bytes<'a>(start: *const c_void, count: usize) -> Result<&'a [u8]> {
    // SAFETY: as for `values`.
    unsafe { values(start.cast(), count) }
}

pub unsafe fn values_mut<'a, T>(start: *mut T, count: usize) -> Result<&'a mut [T]> {
    // SAFETY: as for `values`.
    Ok(unsafe { std::slice::from_raw_parts_mut(checked(start, count)?, count) })
}

/// Like [`values_mut`], for a result that the caller may decline with NULL. That gives no values.
pub unsafe fn optional_mut<'a, T>(start: *mut T, count: usize) -> Result<&'a mut [T]> {
    // SAFETY: as for `values`.
    unsafe { values_mut(start, if start.is_null() { 0 } else { count }) }
}

/// Gives the meaning of one of the header's `constants`, whose values count up from 1.
pub fn choose<T: Copy>(number: c_int, constants: &[(&str, T)]) -> Result<T> {
    let found = (1..).zip(constants).find(|&(value, _)| value == number);
    found.map(|(_, &(_, meaning))| meaning).ok_or_else(|| {
        let names: Vec<_> = constants.iter().map(|&(name, _)| name).collect();
        format!("{number} is none of {}", names.join(", ")).into()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_becomes_an_error() {
        assert_eq!(guarded::<c_int>("pm_call", || panic!("planted")), -1);
        let message = LAST_ERROR.take();
        assert!(message.to_bytes().starts_with(b"pm_call: the library has panicked"));
    }
}
