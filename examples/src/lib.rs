//! Example programs for pagemesh, written on its public interface alone. They are meant to be
//! copied, and are no stable interface themselves.
//!
//! [`mgs`], [`matmul`] and [`jacobi`] are the parallel algorithms. [`command`] wraps the first two with input, output
//! and checks, as `pagemesh mgs` and `pagemesh matmul`.

pub mod command;
mod formats;
pub mod jacobi;
pub mod kernels;
pub mod matmul;
mod matrix;
pub mod mgs;

pub use formats::Output;
pub use matrix::{Matrix, Rows};
