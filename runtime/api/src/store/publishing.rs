//! Copying a job's array to a block of the store, and back.

use std::ops::Range;

use bytemuck::Pod;
use pagemesh_blockstore_client::{
    Answer, Cause, GroupId, MAX_RANGES, MetadataRequest, PIECE_BYTES,
};
use pagemesh_os::{NodeAnswer, Operation, codec};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::block::Block;
use super::connection::{Renewable, Store, StoreResult, out_of_turn, unavailable};
use super::options::BlockOptions;
use crate::session::expect_done;
use crate::{Array, Error, ErrorKind, Job, Result, Share, Split};

/// The most that a rank puts or gets in one call, which bounds what a node buffers for it.
const CALL_BYTES: usize = 64 * PIECE_BYTES;
/// How often `attach` reads a block that keeps changing before it gives up.
const ATTEMPTS: usize = 8;

/// Gives every rank the values of all ranks, or the error of the lowest rank that failed. The outer
/// error is a failure of the exchange itself.
fn gather_results<T: Serialize + DeserializeOwned>(
    job: Job,
    label: &str,
    own: &StoreResult<T>,
) -> Result<StoreResult<Vec<T>>> {
    let mut bytes = Vec::new();
    codec::encode(own, &mut bytes);
    let all = job.all_gather(label, &bytes)?;
    Ok(all.iter().map(|bytes| codec::decode(bytes).map_err(unavailable)?).collect())
}

/// Rank 0 finds or makes the block with `first`, and every rank gets its id.
fn agree_on_block(
    job: Job,
    label: &str,
    first: impl FnOnce(&Store) -> StoreResult<Block>,
) -> Result<StoreResult<(Store, GroupId)>> {
    let store = Store::of_job();
    let id = store
        .clone()
        .and_then(|store| (job.rank() == 0).then(|| Ok(first(&store)?.id().0)).transpose());
    Ok(gather_results(job, label, &id)?
        .and_then(|ids| Ok((store?, ids[0].expect("rank 0 has one")))))
}

impl<T: Pod> Array<T> {
    /// Copies the array to a block of the job's [store](Job::store), in place of any of that name.
    /// *Collective.*
    ///
    /// Others see the old block or the whole new one. The old one is then freed, so a handle on it
    /// fails with [`ErrorKind::NotFound`]: map the name again. A rollback does not undo it. The store
    /// needs room for both blocks, and ignores any name in `options`.
    pub fn publish(&mut self, name: &str, options: &BlockOptions) -> Result<Block> {
        let job = self.job();
        let bytes: &[u8] = bytemuck::cast_slice(self.read()?);
        publish(job, bytes.len(), |range| &bytes[range], name, options)
    }
}

/// Publishes `len` bytes, of which `part` gives the ranges that this rank is to write.
pub(super) fn publish<Part: AsRef<[u8]>>(
    job: Job,
    len: usize,
    part: impl Fn(Range<usize>) -> Part,
    name: &str,
    options: &BlockOptions,
) -> Result<Block> {
    let label = format!("publish({name:?}, {len} bytes)");
    let draft = options.clone().name(name);
    let (store, id) = agree_on_block(job, &label, |store| store.make(len, &draft, true))??;
    let (is_first, find) = (job.rank() == 0, || store.find(id.to_string()));
    let renewal = is_first.then(|| store.keep_renewed(Renewable::Draft(id))).transpose();
    let fill = |block: Block| {
        let pieces = job.block(len.div_ceil(PIECE_BYTES));
        let end = len.min(pieces.end * PIECE_BYTES);
        (pieces.start * PIECE_BYTES..end).step_by(CALL_BYTES).try_for_each(|start| {
            block.write(start, part(start..end.min(start + CALL_BYTES)).as_ref())
        })?;
        Ok(block)
    };
    let block = renewal.as_ref().map_err(Clone::clone).and_then(|_| find()).and_then(fill);
    let filled = gather_results(job, &label, &block.as_ref().map(drop).map_err(Clone::clone))?;
    let name_it = || {
        filled?;
        match store.request_metadata(MetadataRequest::Publish { id, name: name.to_owned() })? {
            // If freeing fails, the store frees the old block a little later.
            Answer::Replaced(Some(old)) => _ = store.map(old).and_then(Block::free),
            Answer::Replaced(None) => {}
            other => return Err(out_of_turn(&other)),
        }
        Ok(())
    };
    gather_results(job, &label, &if is_first { name_it() } else { Ok(()) })??;
    let mut block = block?;
    block.location.name = Some(name.to_owned());
    Ok(block)
}

impl Job {
    /// Makes an array of the same name with the contents of a block of the job's
    /// [store](Self::store). *Collective.*
    ///
    /// Each rank loads the rows that `split` gives it, all from one version of the block. The array
    /// is a copy: [publish](Array::publish) it to keep its changes. After a
    /// [rollback](Self::restored), an array that the checkpoint has is opened instead.
    pub fn attach<T: Pod>(&self, name_or_id: &str, split: Split) -> Result<Array<T>> {
        match self.session.call(Operation::ArrayBytes(name_or_id.to_owned()))? {
            NodeAnswer::Array { bytes, .. } => {
                return self.array(name_or_id, bytes / size_of::<T>().max(1));
            }
            other => expect_done(other)?,
        }
        for _ in 0..ATTEMPTS {
            if let Some(array) = self.try_to_attach(name_or_id, &split)? {
                return Ok(array);
            }
        }
        let message = format!(
            "the block {name_or_id:?} was changed each of the {ATTEMPTS} times that it was read. Hold its lock, or publish it anew instead"
        );
        Err(Error::new(ErrorKind::Refused, message))
    }

    /// Loads the block once. Returns `None` if it was changed or replaced meanwhile.
    fn try_to_attach<T: Pod>(&self, name: &str, split: &Split) -> Result<Option<Array<T>>> {
        let label = format!("attach({name:?})");
        let (store, id) = agree_on_block(*self, &label, |store| store.find(name.to_owned()))??;
        let block = store.find(id.to_string());
        let own_len = block.as_ref().map_err(Clone::clone).and_then(Block::count::<T>);
        let len = match gather_results(*self, &label, &own_len)? {
            Err(refusal) if refusal.cause == Cause::NotFound => return Ok(None),
            lens => lens?[0],
        };
        split.partition(len, self.size())?;
        let mut array = self.array::<T>(name, len)?;
        let versions =
            load(&block?, array.write(split.for_loading(self.page_size() / size_of::<T>()))?);
        match gather_results(*self, &label, &versions)?.map(|versions| versions.concat()) {
            Ok(versions) if versions.iter().all(|&version| version == versions[0]) => {
                Ok(Some(array))
            }
            Err(refusal) if refusal.cause != Cause::NotFound => {
                array.free().and(Err(refusal.into()))
            }
            _ => array.free().map(|()| None),
        }
    }
}

/// Fills this rank's share from the block. Returns the versions of the block that were read.
fn load<T: Pod>(block: &Block, mut share: Share<T>) -> StoreResult<Vec<u64>> {
    let runs = share.blocks_mut().flat_map(|(rows, elements)| {
        let bytes: &mut [u8] = bytemuck::cast_slice_mut(elements);
        let start = bytes.len() / rows.len() * rows.start;
        (start..).step_by(CALL_BYTES).zip(bytes.chunks_mut(CALL_BYTES))
    });
    let (mut runs, mut versions, mut buffer) = (runs.peekable(), Vec::new(), Vec::new());
    while runs.peek().is_some() {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while let Some(run) =
            runs.next_if(|(_, run)| batch.len() < MAX_RANGES && bytes + run.len() <= CALL_BYTES)
        {
            bytes += run.1.len();
            batch.push(run);
        }
        let ranges = batch.iter().map(|(start, run)| *start..start + run.len()).collect();
        buffer.resize(bytes, 0);
        versions.push(block.read(None, ranges, &mut buffer)?);
        versions.dedup();
        batch.into_iter().fold(&buffer[..], |rest, (_, run)| {
            run.copy_from_slice(&rest[..run.len()]);
            &rest[run.len()..]
        });
    }
    Ok(versions)
}
