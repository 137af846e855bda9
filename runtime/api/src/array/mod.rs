//! Named shared arrays, and the views through which they are used.
//!
//! # Why the views are sound
//!
//! A view borrows the array's only handle in this process mutably, and comes from a collective
//! call that names the array and the kind of view. So when that call returns anywhere, every rank
//! has entered the same call, and has thereby given up all its earlier views. Until the next such
//! call, all views of the array in the job are of one kind: all shared, all atomic, all behind one
//! lock, or disjoint shares under one split.

#![allow(unsafe_code)]

mod atomic;
mod guarded;
mod open;
mod registration;
mod share;

use std::fmt;
use std::ptr::NonNull;

use bytemuck::Pod;
use pagemesh_os::Operation;

pub use self::atomic::HasAtomic;
pub use self::guarded::{Guarded, GuardedSlice};
use self::registration::Registration;
pub use self::share::Share;
use crate::session::type_label;
use crate::{Error, Result};

/// A named array, or a mapped file, that all ranks share, at the same address in each.
///
/// Use it through a view, and take a new view whenever the use changes:
///
/// | View | Gives each rank |
/// | --- | --- |
/// | [`write`](Self::write) | its own share, to change |
/// | [`read`](Self::read) | the whole array, to read |
/// | [`atomics`](Self::atomics) | the whole array, as atomic integers |
/// | [`guarded`](Self::guarded) | the whole array, to change under a lock |
///
/// Taking a view is a collective call and so a barrier; using one costs nothing more than page
/// faults. Dropping the handle leaves the array in place until it is [freed](Self::free) or the
/// job ends.
pub struct Array<T> {
    registration: Registration,
    start: NonNull<T>,
    len: usize,
}

// SAFETY: the handle stands for a borrow of `[T]`, and gives access only through `&mut self`.
unsafe impl<T: Send + Sync> Send for Array<T> {}
// SAFETY: as for `Send`.
unsafe impl<T: Send + Sync> Sync for Array<T> {}

impl<T: Pod> Array<T> {
    /// The name that the array was opened by.
    pub fn name(&self) -> &str {
        &self.registration.name
    }

    /// The number of elements.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no elements.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Waits for all ranks, then lets each read the whole array. *Collective.*
    pub fn read(&mut self) -> Result<&[T]> {
        self.announce_share(None)?;
        self.agree_on("read", "")?;
        // SAFETY: the memory is mapped for good and any bytes are a valid `T`. All views in the job
        // are now shared ones, so nobody writes; see the module's documentation.
        Ok(unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len) })
    }

    /// The first element's address, for access patterns that no view expresses.
    ///
    /// Loads and stores through it behave as they do among the threads of one process, and the
    /// same rules make them safe: no data race, and no conflict with a view on any rank. Barriers,
    /// locks and atomics order them. The pointer is valid until the array is freed.
    pub fn as_ptr(&self) -> *mut T {
        self.start.as_ptr()
    }

    /// Makes this a handle on `len` elements of type `U`, from `byte_offset` on: the numbers behind
    /// a file's header, for instance. Freeing it frees the whole array. *Collective.*
    pub fn into_part<U: Pod>(mut self, byte_offset: usize, len: usize) -> Result<Array<U>> {
        let bytes = self.len * size_of::<T>();
        let end =
            len.checked_mul(size_of::<U>()).and_then(|length| length.checked_add(byte_offset));
        let is_aligned =
            self.start.addr().get().wrapping_add(byte_offset).is_multiple_of(align_of::<U>());
        if size_of::<U>() == 0 || !is_aligned || end.is_none_or(|end| end > bytes) {
            return Err(Error::invalid_use(format!(
                "{} has {bytes} bytes, and no aligned place for {len} {} at offset {byte_offset}",
                self.registration.label,
                type_label::<U>()
            )));
        }
        let part = format!("{len} {} at offset {byte_offset}", type_label::<U>());
        self.agree_on("into_part", part)?;
        // SAFETY: the offset was checked to lie within the array.
        let start = unsafe { self.start.byte_add(byte_offset) }.cast();
        Array { start, len, registration: self.registration }.described()
    }

    /// Gives back the array's memory on every node, and its name. A file is unmapped, and keeps
    /// what was written to it. *Collective.*
    pub fn free(self) -> Result<()> {
        self.registration.free()
    }

    #[cfg(feature = "store")]
    pub(crate) fn job(&self) -> crate::Job {
        self.registration.job
    }

    /// Tells the node the size and number of the elements, for the job's report.
    fn described(self) -> Result<Self> {
        let session = self.registration.job.session;
        session.describe_elements(self.start.addr().get(), size_of::<T>(), &[self.len])?;
        Ok(self)
    }

    /// Lets the node read ahead along a cyclic share, and leave the other ranks' rows alone.
    fn announce_share(&mut self, cycle: Option<[usize; 3]>) -> Result<()> {
        if std::mem::replace(&mut self.registration.cycle, cycle) == cycle {
            return Ok(());
        }
        let session = self.registration.job.session;
        let (start, [offset, length, period]) =
            (self.start.addr().get() - session.info.space_address, cycle.unwrap_or_default());
        session.tell(Operation::Share { start, offset: start + offset, length, period })
    }

    /// The barrier at which all ranks must name the same array, view and `detail`.
    fn agree_on(&mut self, view: &str, detail: impl fmt::Display) -> Result<()> {
        let Registration { job, label, .. } = &self.registration;
        job.session.exchange(format!("{label}.{view}({detail})"), &[]).map(drop)
    }
}

impl<T> fmt::Debug for Array<T> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = &self.registration.name;
        formatter.debug_struct("Array").field("name", name).field("len", &self.len).finish()
    }
}
