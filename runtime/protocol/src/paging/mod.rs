//! Paging: which pages a node has in memory, and how it stays within its budget with the help of
//! other nodes' memory and of its disk.
//!
//! Nothing here knows how pages are kept coherent. A coherence protocol uses paging in these ways:
//!
//! - It brackets each fetch with [`Cache::begin_fetch`] and [`Cache::end_fetch`], and charges the
//!   copies that it keeps outside the cache with [`Cache::add_aside`].
//! - It is given the victim that [`Evictions::choose_victim`] returns, decides which of those pages
//!   must be saved, and says so with [`Evictions::carry_out`]. It gets an [`EvictionResult`] back.
//! - It reads pages from disk with [`Storage::load`], and gets them back as [`Loaded`].

mod cache;
mod eviction;
mod holds;
mod injection;
mod residency;
mod restripe;
mod storage;

pub(crate) use self::cache::{Cache, headroom};
pub(crate) use self::eviction::{EvictionResult, Evictions};
pub(crate) use self::holds::Holds;
pub(crate) use self::residency::ResidentPages;
pub(crate) use self::restripe::Restripe;
pub(crate) use self::storage::{DiskLoad, DiskResult, Loaded, Storage};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Paging {
    pub cache: Cache,
    pub holds: Holds,
    pub evictions: Evictions,
    pub storage: Storage,
}
