//! The standing store, and its blocks.

use std::ffi::{CStr, CString, OsStr, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;

use pagemesh::{Block, BlockOptions, Store, binding};
use parking_lot::RwLock;

use crate::arrays;
use crate::boundary::{self, Result, guarded};
use crate::handles::Handles;
use crate::job::with_job;

const MAJORITY: c_int = 1;
const SPREAD: c_int = 2;
const HASHED: c_int = 4;

pub static STORES: Handles<Store> = Handles::new("store");
/// Each block with its id as a C string, which `pm_block_id` lends out.
static BLOCKS: Handles<(RwLock<Block>, CString)> = Handles::new("block");

fn keep(block: Block) -> Result<c_int> {
    let id = CString::new(block.id().to_string())?;
    BLOCKS.keep((RwLock::new(block), id))
}

fn options(copies: c_int, flags: c_int) -> Result<BlockOptions> {
    if flags & !(MAJORITY | SPREAD | HASHED) != 0 {
        let known = "PM_MAJORITY, PM_SPREAD and PM_HASHED";
        return Err(format!("the flags {flags} are not made of {known}").into());
    }
    let copies = usize::try_from(copies).map_err(|_| "the number of copies is negative")?;
    let has = |flag| flags & flag != 0;
    let copies = (copies > 0).then_some(copies);
    Ok(binding::block_options(copies, has(MAJORITY), has(SPREAD), has(HASHED)))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pm_store_connect(path: *const c_char) -> c_int {
    if path.is_null() {
        return with_job("pm_store_connect", |job| STORES.keep(job.store()?));
    }
    // SAFETY: the caller gives a C string.
    let path = OsStr::from_bytes(unsafe { CStr::from_ptr(path) }.to_bytes());
    guarded("pm_store_connect", || STORES.keep(Store::connect(path)?))
}

#[unsafe(no_mangle)]
pub extern "C" fn pm_store_close(store: c_int) -> c_int {
    guarded("pm_store_close", || STORES.take(store).map(|_| 0))
}

#[unsafe(no_mangle)]
pub extern "C" fn pm_store_reconfigure(store: c_int, node: c_int, bytes: usize) -> c_int {
    guarded("pm_store_reconfigure", || {
        let node = node.try_into().map_err(|_| format!("there is no node {node}"))?;
        Ok(STORES.get(store)?.reconfigure(node, bytes).map(|()| 0)?)
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pm_block_alloc(
    store: c_int,
    bytes: usize,
    copies: c_int,
    flags: c_int,
    name: *const c_char,
) -> c_int {
    guarded("pm_block_alloc", || {
        // SAFETY: the caller gives a C string, or NULL.
        let name = (!name.is_null()).then(|| unsafe { boundary::name(name) }).transpose()?;
        let options = name.into_iter().fold(options(copies, flags)?, BlockOptions::name);
        keep(STORES.get(store)?.alloc(bytes, &options)?)
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pm_block_map(store: c_int, name: *const c_char) -> c_int {
    // SAFETY: the caller gives a C string.
    guarded("pm_block_map", || keep(STORES.get(store)?.map(unsafe { boundary::name(name) }?)?))
}

#[unsafe(no_mangle)]
pub extern "C" fn pm_block_id(block: c_int) -> *const c_char {
    guarded("pm_block_id", || Ok(BLOCKS.get(block)?.1.as_ptr().cast_mut().cast::<c_void>())).cast()
}

#[unsafe(no_mangle)]
pub extern "C" fn pm_block_bytes(block: c_int) -> isize {
    guarded("pm_block_bytes", || Ok(BLOCKS.get(block)?.0.read().len().try_into()?))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pm_block_put(
    block: c_int,
    offset: usize,
    values: *const c_void,
    bytes: usize,
) -> c_int {
    guarded("pm_block_put", || {
        // SAFETY: the caller gives that many bytes.
        let values = unsafe { boundary::bytes(values, bytes) };
        Ok(BLOCKS.get(block)?.0.read().put_at(offset, values?).map(|()| 0)?)
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pm_block_get(
    block: c_int,
    offset: usize,
    values: *mut c_void,
    bytes: usize,
) -> c_int {
    guarded("pm_block_get", || {
        // SAFETY: the caller gives room for that many bytes.
        let buffer = unsafe { boundary::values_mut(values.cast::<u8>(), bytes) }?;
        Ok(BLOCKS.get(block)?.0.read().get_at(offset, buffer).map(|()| 0)?)
    })
}

#[repr(C)]
pub struct RawGet {
    block: c_int,
    offset: usize,
    values: *mut c_void,
    bytes: usize,
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pm_store_get_all(
    store: c_int,
    gets: *const RawGet,
    count: usize,
) -> c_int {
    guarded("pm_store_get_all", || {
        // SAFETY: the caller gives `count` gets.
        let gets = unsafe { boundary::values(gets, count) }?;
        let mut buffers = Vec::from_iter(
            gets.iter().filter(|get| get.bytes > 0).map(|get| (get.values.addr(), get.bytes)),
        );
        buffers.sort_unstable();
        if buffers.windows(2).any(|pair| pair[1].0 - pair[0].0 < pair[0].1) {
            return Err("the values of two gets overlap".into());
        }
        let handles = gets.iter().map(|get| BLOCKS.get(get.block)).collect::<Result<Vec<_>>>()?;
        let blocks = Vec::from_iter(handles.iter().map(|handle| handle.0.read_recursive()));
        let each = gets.iter().zip(&blocks).map(|(get, block)| {
            // SAFETY: the caller gives room for that many bytes, and no two buffers overlap.
            let buffer = unsafe { boundary::values_mut(get.values.cast::<u8>(), get.bytes) }?;
            Ok((&**block, get.offset, buffer))
        });
        Ok(STORES.get(store)?.get_all(each.collect::<Result<Vec<_>>>()?).map(|()| 0)?)
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn pm_block_lock(block: c_int) -> c_int {
    guarded("pm_block_lock", || {
        Ok(binding::lock_block(&mut BLOCKS.get(block)?.0.write(), None).map(|_| 0)?)
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn pm_block_unlock(block: c_int) -> c_int {
    guarded("pm_block_unlock", || {
        Ok(binding::unlock_block(&mut BLOCKS.get(block)?.0.write()).map(|()| 0)?)
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn pm_block_free(block: c_int) -> c_int {
    guarded("pm_block_free", || Ok(BLOCKS.take(block)?.0.read().clone().free().map(|()| 0)?))
}

#[unsafe(no_mangle)]
pub extern "C" fn pm_block_close(block: c_int) -> c_int {
    guarded("pm_block_close", || {
        let _ = binding::unlock_block(&mut BLOCKS.take(block)?.0.write());
        Ok(0)
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pm_publish(
    array: *const c_void,
    name: *const c_char,
    copies: c_int,
    flags: c_int,
) -> c_int {
    with_job("pm_publish", |_| {
        // SAFETY: the caller gives a C string.
        let (name, options) = (unsafe { boundary::name(name) }?, options(copies, flags)?);
        keep(arrays::borrow(array, |array| array.publish(name, &options))??)
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pm_attach(
    name: *const c_char,
    row_bytes: usize,
    cycle_rows: usize,
    bytes: *mut usize,
) -> *mut c_void {
    with_job("pm_attach", |job| {
        // SAFETY: the caller gives a C string, and a place for one number or none.
        let (name, length) = unsafe { (boundary::name(name)?, boundary::optional_mut(bytes, 1)?) };
        let array = binding::attach(job, name, row_bytes, cycle_rows)?;
        length.fill(array.len());
        Ok(arrays::keep(array))
    })
}
