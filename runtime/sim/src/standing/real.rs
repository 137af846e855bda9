//! Makes random calls on a real store, and checks them against the simulator's model of a block.

use std::time::{Duration, Instant};

use fastrand::Rng;
use pagemesh::{Block, BlockOptions, ErrorKind, Protocol, Store};

use super::model::{BlockCall, CELLS, check_block};
use crate::linearizability::Timed;

const THREADS_PER_BLOCK: usize = 3;
/// The shortest client time-out that a store can be given.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(2);
/// A cell is large enough to span pieces, so that a torn put would show.
const WORDS_PER_CELL: usize = 9000;

type History = Vec<Timed<BlockCall>>;

fn call(block: &Block, fence: Option<u64>, rng: &mut Rng) -> pagemesh::Result<BlockCall> {
    let (first, value) = (rng.usize(..CELLS), rng.u64(..));
    let cells = if rng.bool() { 0..CELLS } else { first..rng.usize(first + 1..=CELLS) };
    let (offset, mut words) =
        (8 * WORDS_PER_CELL * cells.start, vec![value; WORDS_PER_CELL * cells.len()]);
    if rng.u8(..3) == 0 {
        return block.put_at(offset, &words).map(|()| BlockCall::Put { cells, value, fence });
    }
    block.get_at(offset, &mut words)?;
    // A cell that is not all of one put gets a value that no put has.
    let value_of =
        |cell: &[u64]| if cell.iter().all(|&word| word == cell[0]) { cell[0] } else { 1 };
    let values = words.chunks(WORDS_PER_CELL).map(value_of).collect();
    Ok(BlockCall::Get { cells, values, fence })
}

fn use_block(
    mut block: Block,
    zero: Instant,
    should_stop: &(impl Fn() -> bool + Sync),
) -> pagemesh::Result<History> {
    let (mut rng, mut history) = (Rng::new(), History::new());
    let mut record = |start, fence: Option<u64>, outcome: pagemesh::Result<BlockCall>| {
        let call = match (outcome, fence) {
            (Err(error), Some(token)) if error.kind() == ErrorKind::LeaseLost => {
                BlockCall::Fenced(token)
            }
            (outcome, _) => outcome?,
        };
        history.push(Timed { start, end: Some(zero.elapsed()), call });
        Ok::<_, pagemesh::Error>(())
    };
    while !should_stop() {
        std::thread::sleep(Duration::from_micros(rng.u64(..8000)));
        if rng.u8(..8) > 0 {
            record(zero.elapsed(), None, call(&block, None, &mut rng))?;
            continue;
        }
        let (start, token) = (zero.elapsed(), rng.u64(..));
        let guard = block.lock()?;
        record(start, None, Ok(BlockCall::Lock(token)))?;
        record(zero.elapsed(), Some(token), call(&guard, Some(token), &mut rng))?;
        record(zero.elapsed(), Some(token), guard.unlock().map(|()| BlockCall::Unlock(token)))?;
    }
    Ok(history)
}

/// Uses a block of each protocol, with three copies, until `should_stop`. No call may fail, and both
/// histories must be linearizable. Returns the number of calls.
pub fn exercise(store: &Store, should_stop: impl Fn() -> bool + Sync) -> Result<usize, String> {
    let (zero, bytes) = (Instant::now(), 8 * WORDS_PER_CELL * CELLS);
    let alloc = |protocol| store.alloc(bytes, &BlockOptions::new().protocol(protocol).copies(3));
    let blocks: pagemesh::Result<Vec<_>> =
        [Protocol::WriteAll, Protocol::Majority].map(alloc).into_iter().collect();
    let blocks = blocks.map_err(|error| error.to_string())?;
    std::thread::scope(|scope| {
        let spawn = |block: Block| scope.spawn(|| use_block(block, zero, &should_stop));
        let start = |block: &Block| [(); THREADS_PER_BLOCK].map(|()| spawn(block.clone()));
        let mut calls = 0;
        for (block, threads) in blocks.iter().zip(Vec::from_iter(blocks.iter().map(start))) {
            let mut history = History::new();
            for thread in threads {
                let part = thread.join().expect("it does not panic");
                history.extend(part.map_err(|error| error.to_string())?);
            }
            check_block(&history, CLIENT_TIMEOUT)
                .map_err(|error| format!("{:?}: {error}", block.protocol()))?;
            calls += history.len();
        }
        Ok(calls)
    })
}
