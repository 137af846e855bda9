//! A rank's own part of an array.

use std::fmt;
use std::marker::PhantomData;
use std::ops::Range;
use std::ptr::NonNull;

use bytemuck::Pod;

use super::Array;
use crate::split::Partition;
use crate::{Result, Split};

/// The rows that this rank may change, from [`Array::write`].
///
/// All indices count from the start of the array, not of the share.
pub struct Share<'a, T> {
    start: NonNull<T>,
    len: usize,
    /// Checked against the array, and agreed on by all ranks.
    partition: Partition,
    rank: usize,
    borrow: PhantomData<&'a mut [T]>,
}

// SAFETY: a share is a set of `&mut [T]` and `&[T]`, and has the bounds that those have.
unsafe impl<T: Send + Sync> Send for Share<'_, T> {}
// SAFETY: as for `Send`.
unsafe impl<T: Sync> Sync for Share<'_, T> {}

impl<T: Pod> Array<T> {
    /// Waits for all ranks, then lets each change its own share. *Collective.*
    pub fn write(&mut self, split: Split) -> Result<Share<'_, T>> {
        let job = self.registration.job;
        self.registration.check_writable()?;
        let partition = split.partition(self.len, job.size())?;
        let in_bytes =
            |cycle: [usize; 3]| cycle.map(|rows| rows * partition.row_len * size_of::<T>());
        self.announce_share(partition.cycle(job.rank()).map(in_bytes))?;
        self.agree_on("write", &partition)?;
        let (start, len) = (self.start, self.len);
        Ok(Share { start, len, partition, rank: job.rank(), borrow: PhantomData })
    }
}

impl<'a, T: Pod> Share<'a, T> {
    /// Each run of consecutive rows, with its row numbers. Under [`Split::block`] there is one
    /// run, or none if the rank has no rows.
    ///
    /// [`Split::block`]: crate::Split::block
    pub fn blocks_mut(&mut self) -> impl Iterator<Item = (Range<usize>, &mut [T])> {
        let row_len = self.partition.row_len;
        let share = &*self;
        self.partition.blocks(self.rank).map(move |rows| {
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
        let row_len = self.partition.row_len;
        self.blocks_mut()
            .flat_map(move |(rows, elements)| rows.zip(elements.chunks_exact_mut(row_len)))
    }

    /// Each element, with its index.
    pub fn iter_mut(&mut self) -> impl Iterator<Item = (usize, &mut T)> {
        let row_len = self.partition.row_len;
        self.blocks_mut().flat_map(move |(rows, elements)| (rows.start * row_len..).zip(elements))
    }

    /// The elements before the rows given to [`Split::within`](crate::Split::within).
    pub fn before(&self) -> &'a [T] {
        self.outside(0..self.partition.within.start * self.partition.row_len)
    }

    /// The elements after the rows given to [`Split::within`](crate::Split::within).
    pub fn after(&self) -> &'a [T] {
        self.outside(self.partition.within.end * self.partition.row_len..self.len)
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
        write!(formatter, "Share(rank {} of {})", self.rank, self.partition)
    }
}
