//! The arithmetic, vectorised for the processor found at run time.

use std::ops::Range;

use pulp::{Arch, Simd};

use crate::Rows;

/// How many partial sums a dot product keeps. The number is fixed, and there is no fused
/// multiply-add, so that the result has the same bits on every processor.
const LANES: usize = 32;

// Each kernel is compiled once for each instruction set.
#[pulp::with_simd(dot = Arch::new())]
#[inline(always)]
pub fn dot_with<S: Simd>(simd: S, left: &[f64], right: &[f64]) -> f64 {
    assert_eq!(left.len(), right.len());
    let ((left, left_rest), (right, right_rest)) =
        (left.as_chunks::<LANES>(), right.as_chunks::<LANES>());
    let mut sums = [0.0; LANES];
    for (left, right) in left.iter().zip(right) {
        let vectors = S::as_simd_f64s(left).0.iter().zip(S::as_simd_f64s(right).0);
        for (sum, (&left, &right)) in S::as_mut_simd_f64s(&mut sums).0.iter_mut().zip(vectors) {
            *sum = simd.add_f64s(*sum, simd.mul_f64s(left, right));
        }
    }
    let mut width = LANES;
    while width > 1 {
        width /= 2;
        for lane in 0..width {
            sums[lane] += sums[lane + width];
        }
    }
    left_rest.iter().zip(right_rest).fold(sums[0], |sum, (left, right)| sum + left * right)
}

/// Makes `row` orthogonal to the unit vector `direction`, and meanwhile brings the row that starts
/// `gap` numbers after it into the cache. The processor would not guess a cyclic share's next row.
#[pulp::with_simd(remove_component = Arch::new())]
#[inline(always)]
pub fn remove_component_with<S: Simd>(simd: S, row: &mut [f64], direction: &[f64], gap: usize) {
    const LINE: usize = 8;
    let component = dot_with(simd, row, direction);
    let ((lines, rest), (direction, direction_rest)) =
        (row.as_chunks_mut::<LINE>(), direction.as_chunks::<LINE>());
    for (line, direction) in lines.iter_mut().zip(direction) {
        prefetch_line(line.as_ptr().wrapping_add(gap));
        let vectors = S::as_mut_simd_f64s(line).0.iter_mut().zip(S::as_simd_f64s(direction).0);
        for (value, &direction) in vectors {
            *value = simd.sub_f64s(*value, simd.mul_f64s(simd.splat_f64s(component), direction));
        }
    }
    rest.iter_mut()
        .zip(direction_rest)
        .for_each(|(value, direction)| *value -= component * direction);
}

#[inline(always)]
#[allow(unsafe_code, unused_variables)]
fn prefetch_line(address: *const f64) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, whatever the address, and every such processor has it.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(address.cast());
    }
}

#[pulp::with_simd(divide = Arch::new())]
#[inline(always)]
pub fn divide_with<S: Simd>(_simd: S, row: &mut [f64], divisor: f64) {
    row.iter_mut().for_each(|value| *value /= divisor);
}

/// Makes each inner point of a row the mean of its four old neighbours.
#[pulp::with_simd(relax = Arch::new())]
#[inline(always)]
pub fn relax_with<S: Simd>(
    _simd: S,
    new: &mut [f64],
    above: &[f64],
    middle: &[f64],
    below: &[f64],
) {
    let n = new.len();
    let (above, middle, below) = (&above[..n], &middle[..n], &below[..n]);
    for j in 1..n - 1 {
        new[j] = 0.25 * (above[j] + below[j] + middle[j - 1] + middle[j + 1]);
    }
}

/// The larger of `largest` and the magnitude of `value`. Unlike `f64::max`, it does not hide a NaN.
pub fn max_magnitude(largest: f64, value: f64) -> f64 {
    if value.abs() > largest || value.is_nan() { value.abs() } else { largest }
}

/// A number in [-1, 1) that looks random but depends on its arguments alone (SplitMix64).
pub fn noise(seed: u64, row: usize, column: usize) -> f64 {
    let position = (seed << 60) ^ ((row as u64) << 30) ^ column as u64;
    let mut bits = position.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    ((bits ^ (bits >> 31)) >> 11) as f64 * f64::EPSILON - 1.0
}

/// A matrix inside a slice.
#[derive(Clone, Copy)]
pub struct MatrixView<'a> {
    values: &'a [f64],
    rows: usize,
    columns: usize,
    row_step: usize,
    column_step: usize,
}

fn assert_fits(values: &[f64], rows: usize, columns: usize, stride: usize) {
    assert!(columns <= stride && rows.checked_mul(stride).is_some_and(|end| end <= values.len()));
}

impl<'a> MatrixView<'a> {
    pub fn new(Rows { values, rows, columns, stride }: Rows<'a>) -> Self {
        assert_fits(values, rows, columns, stride);
        Self { values, rows, columns, row_step: stride, column_step: 1 }
    }

    pub fn columns(self, range: Range<usize>) -> Self {
        assert!(range.start < range.end && range.end <= self.columns && self.rows > 0);
        let values = &self.values[range.start * self.column_step..];
        Self { values, columns: range.len(), ..self }
    }

    pub fn transposed(self) -> Self {
        let Self { values, rows, columns, row_step, column_step } = self;
        Self { values, rows: columns, columns: rows, row_step: column_step, column_step: row_step }
    }
}

/// Puts `left`·`right` in `product`, whose rows are `stride` apart, or `adds` it to what is there.
#[allow(unsafe_code)]
pub fn multiply(
    left: MatrixView,
    right: MatrixView,
    product: &mut [f64],
    stride: usize,
    adds: bool,
) {
    assert_eq!(left.columns, right.rows);
    assert_fits(product, left.rows, right.columns, stride);
    // The kernel prefers a product that is stored by columns, so it computes rightᵀ·leftᵀ.
    let (left, right, column_step, row_step) = if stride > 1 {
        (right.transposed(), left.transposed(), stride, 1)
    } else {
        (left, right, 1, stride)
    };
    // SAFETY: each of the three matrices was checked to lie inside its slice, and the product's
    // rows do not overlap.
    unsafe {
        gemm_f64::gemm::f64::get_gemm_fn()(
            left.rows,
            right.columns,
            left.columns,
            product.as_mut_ptr(),
            column_step.cast_signed(),
            row_step.cast_signed(),
            adds,
            left.values.as_ptr(),
            left.column_step.cast_signed(),
            left.row_step.cast_signed(),
            right.values.as_ptr(),
            right.column_step.cast_signed(),
            right.row_step.cast_signed(),
            1.0,
            1.0,
            false,
            false,
            false,
            gemm_common::Parallelism::None,
        );
    }
}
