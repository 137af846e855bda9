//! What every rank of `pagemesh mgs` and `pagemesh matmul` runs around the algorithm.

mod checkpoints;
mod input;
mod matmul;
mod mgs;
mod program;
mod progress;
mod ranks;
mod result;

pub use self::matmul::MatmulOptions;
pub use self::mgs::MgsOptions;
pub use self::program::{Operands, Program};
