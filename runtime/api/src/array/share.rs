//! A rank's own part of an array.

use std::fmt;
use std::marker::PhantomData;
use std::ops::Range;
use std::ptr::NonNull;

use bytemuck::Pod;

use super::Array;
use crate::split::Layout;

/// The rows that this rank may change, from [`Array::write`].
///
/// All indices count from the start of the array, not of the share.
pub struct Share<'a, T> {
    start: NonNull<T>,
    len: usize,
    layout: Layout,
    rank: usize,
    borrow: PhantomData<&'a mut [T]>,
}

// SAFETY: a share is a set of `&mut [T]` and `&[T]`, and has the bounds that those have.
unsafe impl<T: Send + Sync> Send for Share<'_, T> {}
// SAFETY: as for `Send`.
unsafe impl<T: Sync> Sync for Share<'_, T> {}

impl<'a, T: Pod> Share<'a, T> {
    /// All ranks must have agreed on `layout`, which must have been checked against `array`.
    pub(super) fn new(array: &'a mut Array<T>, layout: Layout, rank: usize) -> Self {
        Self { start: array.start, len: array.len, layout, rank, borrow: PhantomData }
    }

    /// Each run of consecutive rows, with its row numbers. Under [`Split::block`] there is one
    /// run, or none if the rank has no rows.
    ///
    /// [`Split::block`]: crate::Split::block
    pub fn blocks_mut(&mut self) -> impl Iterator<Item = (Range<usize>, &mut [T])> {
        let row_len = self.layout.row_len;
        let share = &*self;
        self.layout.blocks(self.rank).map(move |rows| {
            // SAFETY: the blocks lie inside the array and overlap neither each other, nor another
            // rank's, nor `before` and `after`. They borrow `self` mutably, so they are made once.
            let elements = unsafe {
                let first = share.start.add(rows.start * row_len);
                std::slice::from_raw_parts_mut(first.as_ptr(), rows.len() * row_len)
            };
            (rows, elements)
        })
    }

    /// Each row, with its number.
    pub fn rows_mut(&mut self) -> impl Iterator<Item = (usize, &mut [T])> {
        let row_len = self.layout.row_len;
        self.blocks_mut()
            .flat_map(move |(rows, elements)| rows.zip(elements.chunks_exact_mut(row_len)))
    }

    /// Each element, with its index.
    pub fn iter_mut(&mut self) -> impl Iterator<Item = (usize, &mut T)> {
        let row_len = self.layout.row_len;
        self.blocks_mut().flat_map(move |(rows, elements)| (rows.start * row_len..).zip(elements))
    }

    /// The elements before the rows given to [`Split::within`](crate::Split::within).
    pub fn before(&self) -> &'a [T] {
        self.outside(0..self.layout.within.start * self.layout.row_len)
    }

    /// The elements after the rows given to [`Split::within`](crate::Split::within).
    pub fn after(&self) -> &'a [T] {
        self.outside(self.layout.within.end * self.layout.row_len..self.len)
    }

    fn outside(&self, elements: Range<usize>) -> &'a [T] {
        // SAFETY: both callers give elements of the array that are in no rank's share, and so are
        // not written while the array stays borrowed.
        unsafe {
            std::slice::from_raw_parts(self.start.add(elements.start).as_ptr(), elements.len())
        }
    }
}

impl<T> fmt::Debug for Share<'_, T> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Share(rank {} of {})", self.rank, self.layout)
    }
}
