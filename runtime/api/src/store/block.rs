//! Blocks, and their locks.

use std::fmt;
use std::ops::{Deref, Range};
use std::time::Duration;

use bytemuck::Pod;
use pagemesh_blockstore_client::{
    Answer, BlockKey, Cause, GroupId, GroupOp, Location, MARKER_LIFE, MetadataRequest, ProviderId,
    StoreCall,
};

use super::connection::{
    Renewable, Store, StoreResult, is_interrupted, out_of_turn, random, unavailable,
};
use super::options::{BlockOptions, Protocol};
use super::renewal::Renewal;
use crate::collective::bytes_of_mut;
use crate::session::type_label;
use crate::{Error, Result};

/// Finds a block from anywhere, through [`Store::map`]. It is shown as 16 hexadecimal digits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockId(pub(super) GroupId);

impl fmt::Display for BlockId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl fmt::Debug for BlockId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// A handle on bytes that a [`Store`] keeps copies of. Each put and get is atomic, whatever its length.
///
/// Dropping the handle leaves the block in the store. A clone does not hold the original's lock.
pub struct Block {
    store: Store,
    pub(super) location: Location,
    /// The fencing token of the block's lock, while this handle holds it. Each put and get carries
    /// it, so that the store refuses them once the lock has been lost.
    pub(super) fence: Option<u64>,
    renewal: Option<Renewal>,
}

/// Holds a block's lock until it is dropped. Calls through it fail with
/// [`ErrorKind::LeaseLost`](crate::ErrorKind::LeaseLost) if the store has taken this process for dead.
#[derive(Debug)]
#[must_use = "the lock is released as soon as the guard is dropped"]
pub struct BlockGuard<'a>(&'a mut Block);

impl Store {
    /// Makes a block of zeros.
    pub fn alloc(&self, bytes: usize, options: &BlockOptions) -> Result<Block> {
        Ok(self.make(bytes, options, false)?)
    }

    /// Makes a block or a draft. A draft has no name until it is published, and is freed unless it
    /// is renewed.
    pub(super) fn make(
        &self,
        bytes: usize,
        options: &BlockOptions,
        is_draft: bool,
    ) -> StoreResult<Block> {
        let (id, request) = (GroupId(random()?), options.to_request(bytes));
        self.locate(MetadataRequest::Alloc { id, request, is_draft })
    }

    /// Finds a block by its name, or by its id.
    pub fn map(&self, name_or_id: impl fmt::Display) -> Result<Block> {
        Ok(self.find(name_or_id.to_string())?)
    }

    pub(super) fn find(&self, text: String) -> StoreResult<Block> {
        let key = GroupId::parse(&text).map_or_else(
            || pagemesh_blockstore_client::check_name(&text).map(|()| BlockKey::Name(text)),
            |id| Ok(BlockKey::Id(id)),
        )?;
        self.locate(MetadataRequest::Open(key))
    }

    fn locate(&self, request: MetadataRequest) -> StoreResult<Block> {
        match self.request_metadata(request)? {
            Answer::Found(location) => Ok(Block::new(self, location)),
            other => Err(out_of_turn(&other)),
        }
    }
}

impl Block {
    fn new(store: &Store, location: Location) -> Self {
        Self { store: store.clone(), location, fence: None, renewal: None }
    }

    /// The block's id, which stays the same when the store goes down and comes up.
    pub fn id(&self) -> BlockId {
        BlockId(self.location.id)
    }

    /// The block's name, as it was when this handle was made.
    pub fn name(&self) -> Option<&str> {
        self.location.name.as_deref()
    }

    /// The number of bytes.
    pub fn len(&self) -> usize {
        self.location.bytes
    }

    /// Whether there are no bytes.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// How many copies the store tries to keep.
    pub fn copies(&self) -> usize {
        self.location.copies
    }

    /// How the copies are kept consistent.
    pub fn protocol(&self) -> Protocol {
        match self.location.protocol {
            pagemesh_blockstore_client::Protocol::WriteAll => Protocol::WriteAll,
            pagemesh_blockstore_client::Protocol::Majority => Protocol::Majority,
        }
    }

    /// Replaces the whole block. `values` must be as long as it.
    pub fn put<T: Pod>(&self, values: &[T]) -> Result<()> {
        if size_of_val(values) != self.len() {
            return Err(Error::invalid_use(format!(
                "the block has {} bytes, and {} are given. Use put_at for a part of it",
                self.len(),
                size_of_val(values)
            )));
        }
        self.put_at(0, values)
    }

    /// Replaces a part of the block.
    pub fn put_at<T: Pod>(&self, byte_offset: usize, values: &[T]) -> Result<()> {
        let bytes = if size_of::<T>() == 0 { &[] } else { bytemuck::cast_slice(values) };
        Ok(self.write(byte_offset, bytes)?)
    }

    /// Reads the whole block.
    pub fn get<T: Pod>(&self) -> Result<Vec<T>> {
        let mut values = vec![T::zeroed(); self.count::<T>()?];
        self.get_at(0, &mut values).map(|()| values)
    }

    /// Reads a part of the block. If it fails, `values` may have been changed.
    pub fn get_at<T: Pod>(&self, byte_offset: usize, values: &mut [T]) -> Result<()> {
        let buffer = bytes_of_mut(values);
        Ok(self.read(None, vec![self.range(byte_offset, buffer.len())?], buffer).map(drop)?)
    }

    /// Waits for the block's lock. It excludes other holders, but not calls that are made without it.
    ///
    /// A thread of the library renews the lock. The store releases it when this process has been
    /// silent for the store's `--client-timeout`.
    pub fn lock(&mut self) -> Result<BlockGuard<'_>> {
        self.acquire(None).map(|_| BlockGuard(self))
    }

    /// Removes the block from the store.
    pub fn free(self) -> Result<()> {
        Ok(self.store.remove(&[self.location.id])?)
    }

    /// The block's length in elements of type `T`.
    pub(super) fn count<T>(&self) -> StoreResult<usize> {
        let (bytes, element) = (self.len(), size_of::<T>());
        bytes.checked_div(element).filter(|count| count * element == bytes).ok_or_else(|| {
            Cause::Invalid.because(format_args!(
                "the block has {bytes} bytes, which are no whole number of {}",
                type_label::<T>()
            ))
        })
    }

    pub(super) fn range(&self, offset: usize, bytes: usize) -> StoreResult<Range<usize>> {
        let end = offset.checked_add(bytes).filter(|&end| end <= self.len());
        end.map(|end| offset..end).ok_or_else(|| {
            Cause::Invalid.because(format_args!(
                "the block has {} bytes, so it has no {bytes} at offset {offset}",
                self.len()
            ))
        })
    }

    fn call(&self, op: GroupOp, wait: Duration, attachment: &[u8]) -> StoreResult<Answer> {
        self.store.call(StoreCall::Group(self.location.id, op, wait), attachment)
    }

    pub(super) fn write(&self, offset: usize, bytes: &[u8]) -> StoreResult<()> {
        let put = GroupOp::Put { range: self.range(offset, bytes.len())?, fence: self.fence };
        self.call(put, Duration::ZERO, bytes).map(drop)
    }

    /// Reads `ranges` into `buffer`, one after the other, and asks `copy` first. Returns the version
    /// that was read.
    pub(super) fn read(
        &self,
        copy: Option<ProviderId>,
        ranges: Vec<Range<usize>>,
        buffer: &mut [u8],
    ) -> StoreResult<u64> {
        let get = GroupOp::Get { ranges, fence: self.fence };
        let answer = self.store.with_caller(|caller| {
            caller.preferred = copy;
            caller.call(StoreCall::Group(self.location.id, get, Duration::ZERO), &[], buffer)
        });
        match answer? {
            Answer::Data { version, .. } => Ok(version),
            other => Err(out_of_turn(&other)),
        }
    }

    /// Waits for the lock, and returns its token. With a `lease`, the lock is not renewed, and
    /// lasts that long even if this process ends.
    pub(super) fn acquire(&mut self, lease: Option<Duration>) -> Result<u64> {
        if self.fence.is_some() {
            return Err(Error::invalid_use(
                "this handle already holds the block's lock, and would wait for itself. Unlock it first",
            ));
        }
        let token = random()?;
        let term = lease.unwrap_or(self.store.0.credentials.client_timeout);
        let lock = GroupOp::Lock { token, lease: term };
        // The first attempt must be answered at once, so that a silent replica is noticed sooner.
        let mut wait = Duration::ZERO;
        while self.call(lock.clone(), wait, &[])? == Answer::NotYet {
            if is_interrupted() {
                return Err(unavailable("the call was interrupted").into());
            }
            wait = MARKER_LIFE;
        }
        let renew = || self.store.keep_renewed(Renewable::Lease(self.location.id, token));
        self.renewal = lease.is_none().then(renew).transpose()?;
        Ok(*self.fence.insert(token))
    }

    pub(super) fn release(&mut self) -> Result<()> {
        let Some(token) = self.fence.take() else {
            return Err(Error::invalid_use("this handle does not hold the block's lock"));
        };
        let _until_released = self.renewal.take();
        Ok(self.call(GroupOp::Unlock { token }, Duration::ZERO, &[]).map(drop)?)
    }
}

impl Clone for Block {
    fn clone(&self) -> Self {
        Self::new(&self.store, self.location.clone())
    }
}

impl fmt::Debug for Block {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Block")
            .field("id", &self.id())
            .field("name", &self.name())
            .field("len", &self.len())
            .finish()
    }
}

impl BlockGuard<'_> {
    /// Like dropping the guard, but fails if the lock had been lost.
    pub fn unlock(self) -> Result<()> {
        self.0.release()
    }
}

impl Deref for BlockGuard<'_> {
    type Target = Block;

    fn deref(&self) -> &Block {
        self.0
    }
}

impl Drop for BlockGuard<'_> {
    fn drop(&mut self) {
        // If this fails, the lease runs out by itself.
        let _ = self.0.release();
    }
}
