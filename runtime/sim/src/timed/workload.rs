//! The examples' patterns of access, for matrices of doubles whose rows are whole pages.

use std::iter::once;
use std::ops::Range;
use std::time::Duration;

use pagemesh_pfs::PageMask;
use pagemesh_protocol::Access::{self, Read, Write};
use pagemesh_protocol::StridePattern;

use super::PAGE_BYTES;

/// The rows of B that the kernel packs at a time.
const SLAB_ROWS: usize = 256;
/// The readers of a hot page come within this time of each other.
const SKEW_MICROSECONDS: u64 = 200;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Workload {
    /// All read a page that rank 0 has written, and it writes it again.
    HotPage {
        stripe: usize,
    },
    /// The first `steps` steps of modified Gram-Schmidt.
    Mgs {
        size: usize,
        steps: usize,
    },
    Matmul {
        size: usize,
    },
    Jacobi {
        size: usize,
        sweeps: usize,
    },
    /// In each step, a rank rewrites its block of pages, and then reads all of the next rank's and
    /// the end of the one before, in no order. It gives no hints.
    Irregular {
        block_pages: usize,
        steps: usize,
    },
}

pub(super) enum RankOp {
    Open {
        pages: usize,
    },
    Touch(Range<usize>, Access),
    Prefetch(Range<usize>, Access),
    Share(Option<StridePattern>),
    /// Computes this many elements.
    Compute(usize),
    Pause(Duration),
    Barrier,
    Checkpoint,
}

pub(super) type RankOps = Box<dyn Iterator<Item = RankOp>>;

/// Square matrices of one size, which lie one after another.
#[derive(Clone, Copy)]
struct Matrices(usize);

impl Matrices {
    fn row_pages(self) -> usize {
        (self.0 * size_of::<f64>()).div_ceil(PAGE_BYTES)
    }

    fn open(self) -> RankOp {
        RankOp::Open { pages: self.0 * self.row_pages() }
    }

    fn pages(self, matrix: usize, rows: Range<usize>) -> Range<usize> {
        let first = matrix * (self.0 * self.row_pages() + 1).next_multiple_of(PageMask::CAPACITY);
        first + rows.start * self.row_pages()..first + rows.end * self.row_pages()
    }

    fn touch(self, matrix: usize, row: usize, access: Access) -> RankOp {
        RankOp::Touch(self.pages(matrix, row..row + 1), access)
    }

    fn block(self, rank: usize, ranks: usize) -> Range<usize> {
        self.0 * rank / ranks..self.0 * (rank + 1) / ranks
    }
}

impl Workload {
    /// How many elements a lone rank would compute.
    pub fn elements(self) -> usize {
        self.work(0, 1)
            .map(|step| if let RankOp::Compute(elements) = step { elements } else { 0 })
            .sum()
    }

    pub(super) fn set_up(self, rank: usize, ranks: usize) -> RankOps {
        // Opens two matrices, and writes this rank's block of each.
        let filled = |size| {
            let matrices = Matrices(size);
            (0..2).flat_map(move |matrix| {
                let own = matrices.pages(matrix, matrices.block(rank, ranks));
                [matrices.open(), RankOp::Touch(own, Write)]
            })
        };
        let steps: Vec<_> = match self {
            Self::HotPage { stripe } => {
                let page = stripe * PageMask::CAPACITY;
                once(RankOp::Open { pages: page + 1 })
                    .chain((rank == 0).then_some(RankOp::Touch(page..page + 1, Write)))
                    .collect()
            }
            Self::Mgs { size, .. } => {
                let q = Matrices(size);
                let row_bytes = q.row_pages() * PAGE_BYTES;
                let share = RankOp::Share(StridePattern::new(
                    rank * row_bytes,
                    row_bytes,
                    ranks * row_bytes,
                ));
                let rows = (rank..size).step_by(ranks).map(|row| q.touch(0, row, Write));
                [q.open(), share].into_iter().chain(rows).collect()
            }
            Self::Matmul { size } => filled(size).chain([Matrices(size).open()]).collect(),
            Self::Jacobi { size, .. } => filled(size).collect(),
            Self::Irregular { block_pages, .. } => {
                let own = rank * block_pages..(rank + 1) * block_pages;
                vec![RankOp::Open { pages: ranks * block_pages }, RankOp::Touch(own, Write)]
            }
        };
        Box::new(steps.into_iter().chain([RankOp::Barrier]))
    }

    pub(super) fn work(self, rank: usize, ranks: usize) -> RankOps {
        let steps = match self {
            Self::HotPage { stripe } => hot_page(stripe, rank),
            Self::Mgs { size, steps } => mgs(Matrices(size), steps, rank, ranks),
            Self::Matmul { size } => matmul(Matrices(size), rank, ranks),
            Self::Jacobi { size, sweeps } => jacobi(Matrices(size), sweeps, rank, ranks),
            Self::Irregular { block_pages, steps } => irregular(block_pages, steps, rank, ranks),
        };
        Box::new(steps.chain([RankOp::Barrier]))
    }
}

fn hot_page(stripe: usize, rank: usize) -> RankOps {
    let touch = |access| {
        RankOp::Touch(stripe * PageMask::CAPACITY..stripe * PageMask::CAPACITY + 1, access)
    };
    let skew = fastrand::Rng::with_seed((stripe << 20 | rank) as u64).u64(..SKEW_MICROSECONDS);
    let reading = [RankOp::Pause(Duration::from_micros(skew)), touch(Read), RankOp::Barrier];
    Box::new(reading.into_iter().chain((rank == 0).then(|| touch(Write))))
}

fn mgs(q: Matrices, steps: usize, rank: usize, ranks: usize) -> RankOps {
    Box::new((0..steps.min(q.0 - 1)).flat_map(move |pivot| {
        let rows = (rank..q.0).step_by(ranks).filter(move |&row| row > pivot);
        let update =
            move |row| [q.touch(0, pivot, Read), q.touch(0, row, Write), RankOp::Compute(q.0)];
        once(RankOp::Barrier).chain(rows.flat_map(update))
    }))
}

fn matmul(matrices: Matrices, rank: usize, ranks: usize) -> RankOps {
    let (size, own) = (matrices.0, matrices.block(rank, ranks));
    let hints = [
        RankOp::Barrier,
        RankOp::Prefetch(matrices.pages(1, 0..size), Read),
        RankOp::Prefetch(matrices.pages(2, own.clone()), Write),
    ];
    let slabs = (0..size).step_by(SLAB_ROWS).flat_map(move |first| {
        let slab = first..size.min(first + SLAB_ROWS);
        let elements = slab.len() * size;
        let update = move |row| {
            [matrices.touch(0, row, Read), matrices.touch(2, row, Write), RankOp::Compute(elements)]
        };
        once(RankOp::Touch(matrices.pages(1, slab), Read)).chain(own.clone().flat_map(update))
    });
    Box::new(hints.into_iter().chain(slabs))
}

fn jacobi(grids: Matrices, sweeps: usize, rank: usize, ranks: usize) -> RankOps {
    let (size, own) = (grids.0, grids.block(rank, ranks));
    Box::new((0..sweeps).flat_map(move |sweep| {
        let (old, new) = (sweep % 2, 1 - sweep % 2);
        let halos = [own.start.saturating_sub(1), own.end.min(size - 1)]
            .map(|row| RankOp::Prefetch(grids.pages(old, row..row + 1), Read));
        let relax = move |row| {
            let read = RankOp::Touch(grids.pages(old, row - 1..row + 2), Read);
            [read, grids.touch(new, row, Write), RankOp::Compute(size)]
        };
        let inner = own.start.max(1)..own.end.min(size - 1);
        [RankOp::Barrier, RankOp::Barrier].into_iter().chain(halos).chain(inner.flat_map(relax))
    }))
}

fn irregular(block_pages: usize, steps: usize, rank: usize, ranks: usize) -> RankOps {
    let block = move |rank: usize| rank % ranks * block_pages..(rank % ranks + 1) * block_pages;
    let use_page =
        |page: usize, access| [RankOp::Touch(page..page + 1, access), RankOp::Compute(PAGE_BYTES)];
    Box::new((0..steps).flat_map(move |step| {
        let mut read = Vec::from_iter(block(rank + 1).chain(block(rank + ranks - 1).rev().take(4)));
        fastrand::Rng::with_seed((step << 20 | rank) as u64).shuffle(&mut read);
        let writing = block(rank).flat_map(move |page| use_page(page, Write));
        let reading = read.into_iter().flat_map(move |page| use_page(page, Read));
        writing.chain([RankOp::Barrier]).chain(reading).chain([RankOp::Barrier])
    }))
}
