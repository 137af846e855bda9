//! Shared arrays across the machines of a cluster, as plain memory.
//!
//! A job is a number of processes, its *ranks*, started by `pagemesh run`. They share named
//! [`Array`]s. A rank uses an array as an ordinary slice, and the pages that it touches come to
//! its machine as it needs them. Files of the job's store are [mapped](Job::map) and used the
//! same way, and both may be larger than memory. With [checkpoints](Job::checkpoint), the job
//! survives crashes, lost nodes and power cuts.
#![cfg_attr(feature = "store", doc = "A standing [`Store`] keeps data in memory between jobs.")]
//!
//! ```no_run
//! use pagemesh::Split;
//!
//! # fn main() -> pagemesh::Result<()> {
//! let job = pagemesh::init()?;
//! let mut squares = job.array::<u64>("squares", 1000)?;
//!
//! for (index, square) in squares.write(Split::block())?.iter_mut() {
//!     *square = (index * index) as u64;
//! }
//!
//! let sum: u64 = squares.read()?.iter().sum();
//! println!("rank {} of {} sees {sum}", job.rank(), job.size());
//! # Ok(())
//! # }
//! ```
//!
//! # Collective calls
//!
//! Every rank must make the calls marked *collective*, with the same arguments, in the same order,
//! and from one thread at a time. Each is also a barrier. If ranks disagree, or one exits while
//! another waits for it, the job ends with a message that names them.
//!
//! # Features
//!
//! `store`, on by default, adds the client of the standing store: `Store`, `Block`, `Space`,
//! `Job::attach` and `Array::publish`. With `default-features = false` a program still has arrays,
//! mapped files, collective calls, locks and checkpoints, and builds no TLS library. Traffic
//! between nodes is encrypted all the same, since the `pagemesh` command carries it.

#![warn(missing_docs)]

mod array;
#[doc(hidden)]
pub mod binding;
mod checkpoint;
mod collective;
mod error;
mod fork;
pub mod io;
mod job;
mod lock;
mod process;
mod session;
mod short_cuts;
mod split;
#[cfg(feature = "store")]
mod store;

pub use array::{Array, Guarded, GuardedSlice, HasAtomic, Share};
pub use bytemuck::Pod;
pub use checkpoint::Level;
pub use collective::{Number, Reduce};
pub use error::{Error, ErrorKind, Result};
pub use job::{Job, init};
pub use lock::LockGuard;
pub use split::Split;
#[cfg(feature = "store")]
pub use store::{
    Block, BlockGuard, BlockId, BlockOptions, Field, Lease, Pattern, Protocol, Space, SpaceOptions,
    Store,
};

#[cfg(doctest)]
#[doc = include_str!("../../../docs/programming.md")]
struct ProgrammingGuide;

#[cfg(doctest)]
#[doc = include_str!("../../../docs/recovery.md")]
struct RecoveryGuide;
