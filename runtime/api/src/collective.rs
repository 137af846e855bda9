//! Collective calls on private data: barrier, broadcast, all-gather and all-reduce.

use bytemuck::Pod;
use pagemesh_os::MAX_EXCHANGE_BYTES;

use crate::session::type_label;
use crate::{Error, Job, Result};

/// How [`Job::all_reduce`] combines the ranks' values.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reduce {
    /// The sum. Integers wrap around.
    Sum,
    /// The product. Integers wrap around.
    Product,
    /// The least value, or NaN if any is.
    Min,
    /// The greatest value, or NaN if any is.
    Max,
}

/// The types that [`Job::all_reduce`] can combine: the integers up to 64 bits, `f32` and `f64`.
pub trait Number: Pod + sealed::Combine {}

mod sealed {
    /// A `Reduce` that other crates cannot construct, so that they cannot call `combine`.
    pub struct SealedReduce(pub(super) super::Reduce);

    pub trait Combine {
        #[doc(hidden)]
        fn combine(operation: SealedReduce, one: Self, other: Self) -> Self;
    }
}

macro_rules! numbers {
    ($($type:ty),* => |$a:ident, $b:ident| $sum:expr, $product:expr, $is_nan:expr) => {$(
        impl Number for $type {}
        impl sealed::Combine for $type {
            fn combine(operation: sealed::SealedReduce, $a: Self, $b: Self) -> Self {
                match operation.0 {
                    Reduce::Sum => $sum,
                    Reduce::Product => $product,
                    Reduce::Min if $b < $a || $is_nan => $b,
                    Reduce::Max if $b > $a || $is_nan => $b,
                    Reduce::Min | Reduce::Max => $a,
                }
            }
        }
    )*};
}

numbers!(u8, u16, u32, u64, usize, i8, i16, i32, i64, isize => |a, b| a.wrapping_add(b), a.wrapping_mul(b), false);
numbers!(f32, f64 => |a, b| a + b, a * b, b.is_nan());

pub(crate) fn bytes_of_mut<T: Pod>(values: &mut [T]) -> &mut [u8] {
    if size_of::<T>() == 0 { &mut [] } else { bytemuck::cast_slice_mut(values) }
}

/// Cuts data into the pieces that one exchange can carry. Even no data is one piece, so that the
/// call is still checked and is still a barrier.
fn pieces<T>(values: &mut [T], piece_len: usize) -> impl Iterator<Item = &mut [T]> {
    let empty = values.is_empty().then_some(&mut [][..]);
    values.chunks_mut(piece_len).chain(empty)
}

impl Job {
    /// Waits until every rank has called it. *Collective.*
    pub fn barrier(&self) -> Result<()> {
        self.session.exchange("barrier()".to_owned(), &[]).map(drop)
    }

    /// Copies the `values` of rank `root` over those of every other rank. *Collective.*
    pub fn broadcast<T: Pod>(&self, root: usize, values: &mut [T]) -> Result<()> {
        if root >= self.size() {
            return Err(Error::invalid_use(format!(
                "cannot broadcast from rank {root}: the ranks are 0 to {}",
                self.size() - 1
            )));
        }
        let label = format!("broadcast({} {} from rank {root})", values.len(), type_label::<T>());
        self.broadcast_as(&label, root, bytes_of_mut(values))
    }

    pub(crate) fn broadcast_as(&self, label: &str, root: usize, bytes: &mut [u8]) -> Result<()> {
        for piece in pieces(bytes, MAX_EXCHANGE_BYTES) {
            let payload = if self.rank() == root { &*piece } else { &[] };
            let received = self.session.exchange(label.to_owned(), payload)?;
            if let Some(received) = received.first().filter(|_| self.rank() != root) {
                piece.copy_from_slice(received);
            }
        }
        Ok(())
    }

    /// Gives every rank the bytes of all ranks, in rank order. Their lengths may differ.
    pub(crate) fn all_gather(&self, label: &str, mut own: &[u8]) -> Result<Vec<Vec<u8>>> {
        let mut all = vec![Vec::new(); self.size()];
        loop {
            let piece;
            (piece, own) = own.split_at(own.len().min(MAX_EXCHANGE_BYTES / self.size() - 1));
            // The first byte says whether more follows, and keeps the payload from being left out.
            let payload = [&[u8::from(!own.is_empty())], piece].concat();
            let payloads = self.session.exchange(label.to_owned(), &payload)?;
            all.iter_mut().zip(&payloads).for_each(|(bytes, payload)| bytes.extend(&payload[1..]));
            if payloads.iter().all(|payload| payload[0] == 0) {
                return Ok(all);
            }
        }
    }

    /// Combines one value from each rank, and gives every rank the result. *Collective.*
    ///
    /// The order of the operations depends on the number of ranks alone. So all ranks get the same
    /// bits, on every run and on any number of nodes.
    pub fn all_reduce<T: Number>(&self, value: T, how: Reduce) -> Result<T> {
        let mut values = [value];
        self.all_reduce_in_place(&mut values, how)?;
        Ok(values[0])
    }

    /// [`all_reduce`](Self::all_reduce) for each element of a slice. *Collective.*
    pub fn all_reduce_in_place<T: Number>(&self, values: &mut [T], how: Reduce) -> Result<()> {
        let label = format!("all_reduce({how:?} of {} {})", values.len(), type_label::<T>());
        for piece in pieces(values, MAX_EXCHANGE_BYTES / self.size() / size_of::<T>()) {
            let payloads = self.session.exchange(label.clone(), bytemuck::cast_slice(piece))?;
            for (rank, payload) in payloads.iter().enumerate() {
                let theirs = payload.chunks_exact(size_of::<T>()).map(bytemuck::pod_read_unaligned);
                for (result, value) in piece.iter_mut().zip(theirs) {
                    *result = if rank == 0 {
                        value
                    } else {
                        T::combine(sealed::SealedReduce(how), *result, value)
                    };
                }
            }
        }
        Ok(())
    }
}
