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
mod share;

use std::fmt;
use std::ptr::NonNull;

use bytemuck::Pod;
use pagemesh_link::{Answer, Effect};

pub use self::atomic::HasAtomic;
pub use self::guarded::{Guarded, GuardedSlice};
pub use self::share::Share;
use crate::session::unexpected;
use crate::{Error, Job, Result, Split};

const MAX_NAME_BYTES: usize = 255;

/// A named array that all ranks share, at the same address in each.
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
    name: OpenName,
    start: NonNull<T>,
    len: usize,
}

// SAFETY: the handle stands for a borrow of `[T]`, and gives access only through `&mut self`.
unsafe impl<T: Send + Sync> Send for Array<T> {}
// SAFETY: as for `Send`.
unsafe impl<T: Send + Sync> Sync for Array<T> {}

/// The claim to be this process's only handle on an array.
struct OpenName {
    job: Job,
    text: String,
}

impl OpenName {
    fn claim(job: Job, name: &str) -> Result<Self> {
        if name.is_empty() || name.len() > MAX_NAME_BYTES {
            return Err(Error::invalid_use(format!(
                "an array's name must have 1 to {MAX_NAME_BYTES} bytes, not {}",
                name.len()
            )));
        }
        if !job.session.open_arrays.lock().insert(name.to_owned()) {
            return Err(Error::invalid_use(format!(
                "the array {name:?} is already open in this rank. Use that handle, or choose another name"
            )));
        }
        Ok(Self { job, text: name.to_owned() })
    }
}

impl Drop for OpenName {
    fn drop(&mut self) {
        self.job.session.open_arrays.lock().remove(&self.text);
    }
}

impl Job {
    /// Makes an array of `len` zeros, or opens the one that has this name and size. *Collective.*
    ///
    /// The array starts on a page boundary, and only the pages that are touched take up memory.
    pub fn array<T: Pod>(&self, name: &str, len: usize) -> Result<Array<T>> {
        let element_bytes = size_of::<T>();
        if element_bytes == 0 || align_of::<T>() > self.page_size() {
            return Err(Error::invalid_use(
                "an array's elements must have a size, and need no more than page alignment",
            ));
        }
        let bytes = len.checked_mul(element_bytes).ok_or_else(|| {
            Error::invalid_use(format!(
                "the array {name:?} of {len} elements is larger than any address space"
            ))
        })?;
        let open_name = OpenName::claim(*self, name)?;
        let label = format!("array({name:?}, {len} elements of {element_bytes} bytes)");
        match self.session.collective(label, Effect::Open { name: name.to_owned(), bytes }, &[])? {
            Answer::Array { offset }
                if offset.saturating_add(bytes) <= self.session.info.space_bytes =>
            {
                // SAFETY: the guard above keeps the offset inside the mapping.
                let start = unsafe { self.session.space.start().add(offset) }.cast();
                Ok(Array { name: open_name, start, len })
            }
            other => Err(unexpected(other)),
        }
    }
}

impl<T: Pod> Array<T> {
    /// The name that the array was opened by.
    pub fn name(&self) -> &str {
        &self.name.text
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
        self.agree_on("read", "")?;
        // SAFETY: the memory is mapped for good and any bytes are a valid `T`. All views in the job
        // are now shared ones, so nobody writes; see the module's documentation.
        Ok(unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len) })
    }

    /// Waits for all ranks, then lets each change its own share. *Collective.*
    pub fn write(&mut self, split: Split) -> Result<Share<'_, T>> {
        let job = self.name.job;
        let layout = split.layout(self.len, job.size())?;
        self.agree_on("write", &layout)?;
        Ok(Share::new(self, layout, job.rank()))
    }

    /// The first element's address, for access patterns that no view expresses.
    ///
    /// Loads and stores through it behave as they do among the threads of one process, and the
    /// same rules make them safe: no data race, and no conflict with a view on any rank. Barriers,
    /// locks and atomics order them. The pointer is valid until the array is freed.
    pub fn as_ptr(&self) -> *mut T {
        self.start.as_ptr()
    }

    /// Gives back the array's memory on every node, and its name. *Collective.*
    pub fn free(self) -> Result<()> {
        let OpenName { job, text } = &self.name;
        match job.session.collective(
            format!("free({text:?})"),
            Effect::Free { name: text.clone() },
            &[],
        )? {
            Answer::Exchanged(_) => Ok(()),
            other => Err(unexpected(other)),
        }
    }

    fn agree_on(&mut self, view: &str, detail: impl fmt::Display) -> Result<()> {
        let OpenName { job, text } = &self.name;
        job.session.exchange(format!("{text:?}.{view}({detail})"), &[]).map(drop)
    }
}

impl<T> fmt::Debug for Array<T> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Array")
            .field("name", &self.name.text)
            .field("len", &self.len)
            .finish()
    }
}
