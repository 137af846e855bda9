//! Files and sockets, to and from shared memory.

use std::ffi::{c_int, c_void};
use std::fs::File;
use std::mem::ManuallyDrop;
use std::os::fd::FromRawFd;

use crate::boundary::{self, Result, guarded};

/// # Safety
/// Nothing may close `descriptor` while the result is in use.
unsafe fn borrow(descriptor: c_int) -> Result<ManuallyDrop<File>> {
    // SAFETY: the call takes integers, and merely fails on a number that is no descriptor.
    if unsafe { libc::fcntl(descriptor, libc::F_GETFD) } < 0 {
        return Err(format!("{descriptor} is not an open file descriptor").into());
    }
    // SAFETY: it is open, and is never closed through this value.
    Ok(ManuallyDrop::new(unsafe { File::from_raw_fd(descriptor) }))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pm_read(descriptor: c_int, buffer: *mut c_void, bytes: usize) -> isize {
    guarded("pm_read", || {
        // SAFETY: the caller gives room for that many bytes.
        let buffer = unsafe { boundary::values_mut(buffer.cast::<u8>(), bytes) }?;
        // SAFETY: the caller keeps its descriptor open during the call.
        let (file, mut done) = (unsafe { borrow(descriptor) }?, 0);
        while done < bytes {
            match pagemesh::io::read(&*file, &mut buffer[done..])
                .map_err(|error| format!("{error}, after {done} bytes"))?
            {
                0 => break,
                length => done += length,
            }
        }
        Ok(done.try_into()?)
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pm_write(descriptor: c_int, buffer: *const c_void, bytes: usize) -> isize {
    guarded("pm_write", || {
        // SAFETY: the caller gives that many bytes, and keeps its descriptor open during the call.
        let (buffer, file) = unsafe { (boundary::bytes(buffer, bytes)?, borrow(descriptor)?) };
        pagemesh::io::write_all(&*file, buffer)?;
        Ok(bytes.try_into()?)
    })
}
