//! Example programs for pagemesh, written on its public interface alone. They are meant to be
//! copied, and are no stable interface themselves.
//!
//! [`mgs`] and [`matmul`] are the parallel algorithms. [`command`] wraps them with input, output
//! and checks, as `pagemesh mgs` and `pagemesh matmul`.

pub mod command;
mod formats;
mod kernels;
pub mod matmul;
mod matrix;
pub mod mgs;

pub use formats::Output;
pub use matrix::{Matrix, Rows};
