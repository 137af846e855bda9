//! Tuple spaces.

use std::cell::RefCell;
use std::ffi::{c_char, c_int, c_void};
use std::ops::Bound;
use std::time::Duration;

use pagemesh::{Field, Lease, Pattern, Space, binding};
use parking_lot::Mutex;

use crate::blocks::STORES;
use crate::boundary::{self, Result, guarded};
use crate::handles::Handles;

const NONE: c_int = 0;
const INT64: c_int = 14;
const DOUBLE: c_int = 20;
const STRING: c_int = 21;
const BYTES: c_int = 22;
const FOREVER: f64 = -1.0;

static SPACES: Handles<Space> = Handles::new("space");
static LEASES: Handles<Mutex<LeaseWithResults>> = Handles::new("lease");

type LeaseWithResults = (Option<Lease>, Vec<Vec<Field>>);

thread_local! {
    /// What the fields of this thread's last match point to.
    static FOUND: RefCell<Vec<Vec<u8>>> = RefCell::default();
}

#[repr(C)]
#[derive(Clone, Copy)]
pub struct RawField {
    kind: c_int,
    integer: i64,
    real: f64,
    data: *const c_void,
    bytes: usize,
}

#[repr(C)]
pub struct RawPattern {
    test: c_int,
    low: RawField,
    high: RawField,
}

fn unknown(kind: c_int) -> Box<dyn std::error::Error> {
    format!("a field's kind is {kind}, and not PM_INT64, PM_DOUBLE, PM_STRING or PM_BYTES").into()
}

impl RawField {
    unsafe fn read(&self) -> Result<Field> {
        // SAFETY: the caller gives a field whose data has that many bytes.
        let bytes = || unsafe { boundary::bytes(self.data, self.bytes) };
        Ok(match self.kind {
            INT64 => Field::Int(self.integer),
            DOUBLE => Field::Float(self.real),
            STRING => str::from_utf8(bytes()?)
                .map_err(|_| "a string is not UTF-8 text. Use PM_BLOB")?
                .into(),
            BYTES => bytes()?.into(),
            kind => return Err(unknown(kind)),
        })
    }

    unsafe fn limit(&self) -> Result<Bound<Field>> {
        if self.kind == NONE {
            return Ok(Bound::Unbounded);
        }
        // SAFETY: as for `read`.
        unsafe { self.read() }.map(Bound::Included)
    }
}

impl RawPattern {
    unsafe fn read(&self) -> Result<Pattern> {
        // SAFETY: the caller gives whole fields where the test has a use for them.
        Ok(unsafe {
            match (self.test, self.low.kind) {
                (1, _) => self.low.read()?.into(),
                (2, NONE) => Pattern::any(),
                (2, INT64) => Pattern::int(),
                (2, DOUBLE) => Pattern::float(),
                (2, STRING) => Pattern::string(),
                (2, BYTES) => Pattern::bytes(),
                (2, kind) => return Err(unknown(kind)),
                (3, _) => Pattern::range((self.low.limit()?, self.high.limit()?)),
                _ => Err("a pattern is none of PM_IS, PM_ANY, PM_ANY_OF and PM_BETWEEN")?,
            }
        })
    }
}

fn length(count: c_int) -> Result<usize> {
    let length = usize::try_from(count).ok().filter(|&count| count <= 64);
    Ok(length.ok_or(format!("there can be 1 to 64 fields, not {count}"))?)
}

unsafe fn tuple(fields: *const RawField, count: c_int) -> Result<Vec<Field>> {
    // SAFETY: the caller gives that many fields.
    unsafe { boundary::values(fields, length(count)?)?.iter().map(|field| field.read()).collect() }
}

fn duration(seconds: f64) -> Result<Duration> {
    match seconds {
        _ if seconds.is_nan() => Err("the time-out is NaN".into()),
        FOREVER => Ok(Duration::MAX),
        _ => Ok(Duration::try_from_secs_f64(seconds.max(0.0)).unwrap_or(Duration::MAX)),
    }
}

/// Writes a match to the caller's fields. Their data stays in `FOUND` until the thread's next
/// match.
fn export_match(tuple: &[Field], room: &mut [RawField]) {
    let mut kept: Vec<Vec<u8>> = Vec::new();
    for (field, raw) in tuple.iter().zip(room) {
        let data = field.as_str().map(str::as_bytes).or(field.as_bytes());
        kept.push([data.unwrap_or_default(), &[0]].concat());
        *raw = RawField {
            kind: match field {
                Field::Int(_) => INT64,
                Field::Float(_) => DOUBLE,
                Field::String(_) => STRING,
                _ => BYTES,
            },
            integer: field.as_int().unwrap_or(0),
            real: field.as_float().unwrap_or(0.0),
            data: kept[kept.len() - 1].as_ptr().cast(),
            bytes: data.map_or(0, <[u8]>::len),
        };
    }
    // In an `atexit` handler the thread-local is gone, so the data is leaked to keep it valid.
    if FOUND.try_with(|found| std::mem::swap(&mut *found.borrow_mut(), &mut kept)).is_err() {
        std::mem::forget(kept);
    }
}

/// The body of read, take and lease. `find` returns the match, and the call's return value for it.
unsafe fn search(
    call: &str,
    (space, patterns, count, timeout, found): (c_int, *const RawPattern, c_int, f64, *mut RawField),
    find: impl FnOnce(&Space, &[Pattern], Duration) -> Result<Option<(Vec<Field>, c_int)>>,
) -> c_int {
    guarded(call, || {
        // SAFETY: the caller gives that many patterns, and room for as many fields or none.
        let (template, room) = unsafe {
            let patterns = boundary::values(patterns, length(count)?)?;
            let template: Result<Vec<_>> = patterns.iter().map(|pattern| pattern.read()).collect();
            (template?, boundary::optional_mut(found, length(count)?)?)
        };
        let outcome = find(&*SPACES.get(space)?, &template, duration(timeout)?)?;
        Ok(outcome.inspect(|(tuple, _)| export_match(tuple, room)).map_or(0, |(_, result)| result))
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pm_space_open(
    store: c_int,
    name: *const c_char,
    tolerance: c_int,
    delta: f64,
    bytes: usize,
) -> c_int {
    guarded("pm_space_open", || {
        let (delta, bytes) =
            (Some(delta).filter(|&delta| delta != 0.0), Some(bytes).filter(|&bytes| bytes > 0));
        let options = binding::space_options(tolerance.try_into().ok(), delta, bytes);
        // SAFETY: the caller gives a C string.
        SPACES.keep(STORES.get(store)?.space(unsafe { boundary::name(name) }?, &options)?)
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn pm_space_count(space: c_int) -> isize {
    guarded("pm_space_count", || Ok(SPACES.get(space)?.count()?.try_into()?))
}

#[unsafe(no_mangle)]
pub extern "C" fn pm_space_close(space: c_int) -> c_int {
    guarded("pm_space_close", || SPACES.take(space).map(|_| 0))
}

#[unsafe(no_mangle)]
pub extern "C" fn pm_space_free(space: c_int) -> c_int {
    guarded("pm_space_free", || Ok(Space::clone(&*SPACES.take(space)?).free().map(|()| 0)?))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pm_tuple_insert(
    space: c_int,
    fields: *const RawField,
    count: c_int,
    timeout: f64,
) -> c_int {
    guarded("pm_tuple_insert", || {
        // SAFETY: the caller gives that many fields.
        let tuple = unsafe { tuple(fields, count) }?;
        Ok(SPACES.get(space)?.insert_within(&tuple, duration(timeout)?).map(|()| 0)?)
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pm_tuple_read(
    space: c_int,
    patterns: *const RawPattern,
    count: c_int,
    timeout: f64,
    found: *mut RawField,
) -> c_int {
    let read = |space: &Space, template: &[_], limit| {
        Ok(space.read_within(template, limit)?.map(|tuple| (tuple, 1)))
    };
    // SAFETY: the pointers are the caller's.
    unsafe { search("pm_tuple_read", (space, patterns, count, timeout, found), read) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pm_tuple_take(
    space: c_int,
    patterns: *const RawPattern,
    count: c_int,
    timeout: f64,
    found: *mut RawField,
) -> c_int {
    let take = |space: &Space, template: &[_], limit| {
        Ok(space.take_within(template, limit)?.map(|tuple| (tuple, 1)))
    };
    // SAFETY: the pointers are the caller's.
    unsafe { search("pm_tuple_take", (space, patterns, count, timeout, found), take) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pm_tuple_lease(
    space: c_int,
    patterns: *const RawPattern,
    count: c_int,
    timeout: f64,
    found: *mut RawField,
) -> c_int {
    let keep = |lease: Lease| {
        Ok((lease.tuple().to_vec(), LEASES.keep(Mutex::new((Some(lease), Vec::new())))?))
    };
    let lease = |space: &Space, template: &[_], limit| {
        space.lease_within(template, limit)?.map(keep).transpose()
    };
    // SAFETY: the pointers are the caller's.
    unsafe { search("pm_tuple_lease", (space, patterns, count, timeout, found), lease) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pm_lease_add(
    lease: c_int,
    fields: *const RawField,
    count: c_int,
) -> c_int {
    guarded("pm_lease_add", || {
        // SAFETY: the caller gives that many fields.
        let (result, lease) = (unsafe { tuple(fields, count) }?, LEASES.get(lease)?);
        let results = &mut lease.lock().1;
        results.push(result);
        binding::check_results(results).inspect_err(|_| drop(results.pop()))?;
        Ok(0)
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn pm_lease_complete(lease: c_int) -> c_int {
    guarded("pm_lease_complete", || {
        let (lease, results) = std::mem::take(&mut *LEASES.take(lease)?.lock());
        Ok(lease.map_or(Ok(()), |lease| lease.complete(results)).map(|()| 0)?)
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn pm_lease_release(lease: c_int) -> c_int {
    guarded("pm_lease_release", || LEASES.take(lease).map(|_| 0))
}
