//! Many gets at once, shared out among the copies.

use std::collections::BTreeMap;

use bytemuck::Pod;
use pagemesh_blockstore_client::{ProviderId, choose_copies};

use super::block::Block;
use super::connection::{Store, StoreResult, unavailable};
use crate::Result;
use crate::collective::bytes_of_mut;

/// The most threads that one batch uses. Each needs connections of its own.
const MAX_THREADS: usize = 16;

impl Store {
    /// Like [`Block::get_at`] for each block, byte offset and buffer, from several nodes at once.
    ///
    /// Each get goes to one of its block's nearest copies, chosen so that no node serves much more
    /// than its share. Each is atomic, but the batch is not. If one fails, others may have been made.
    pub fn get_all<'a, T: Pod>(
        &self,
        gets: impl IntoIterator<Item = (&'a Block, usize, &'a mut [T])>,
    ) -> Result<()> {
        let gets = gets.into_iter().map(|(block, offset, values)| {
            let buffer = bytes_of_mut(values);
            Ok((block, block.range(offset, buffer.len())?, buffer))
        });
        let gets = gets.collect::<StoreResult<Vec<_>>>()?;
        let copies = choose_copies(gets.iter().map(|(block, ..)| &block.location));
        let mut by_node = BTreeMap::<Option<ProviderId>, Vec<_>>::new();
        for (get, copy) in gets.into_iter().zip(copies) {
            by_node.entry(copy).or_default().push(get);
        }

        let threads = by_node.len().min(MAX_THREADS);
        let (sender, queue) = crossbeam_channel::bounded(by_node.len());
        by_node.into_iter().for_each(|gets| sender.try_send(gets).expect("there is room for all"));
        let work = || {
            for (copy, gets) in queue.try_iter() {
                for (block, range, buffer) in gets {
                    let read = block.read(copy, vec![range], buffer);
                    read.inspect_err(|_| queue.try_iter().for_each(drop))?;
                }
            }
            Ok(())
        };
        Ok(std::thread::scope(|scope| {
            // A thread that cannot be started only makes the batch slower.
            let start = |_| std::thread::Builder::new().spawn_scoped(scope, work).ok();
            let helpers = Vec::from_iter((1..threads).filter_map(start));
            let failed = |_| Err(unavailable("a thread has panicked. This is a bug in pagemesh"));
            helpers.into_iter().fold(work(), |result: StoreResult<()>, helper| {
                result.and(helper.join().unwrap_or_else(failed))
            })
        })?)
    }
}
