//! Internal to pagemesh, with no stable interface: what passes between a rank and its node.
//!
//! That is the messages, the socket that carries them, and the shared mapping with its
//! userfaultfd.

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
compile_error!("pagemesh needs 64-bit Linux");

mod board;
pub mod codec;
mod message;
mod obstacle;
mod socket;
mod space;
mod uffd;

pub use board::Board;
pub use message::{
    Answer, Effect, JobInfo, Level, MAX_EXCHANGE_BYTES, MAX_RANKS, Operation, Request, VERSION,
    environment,
};
pub use obstacle::Obstacle;
pub use socket::{Listener, Socket};
pub use space::{Space, create_memory, page_bytes, probe};
pub use uffd::{Fault, Uffd};
