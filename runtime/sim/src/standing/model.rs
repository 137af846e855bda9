//! What a block must look like to its clients, in the simulator and with real processes.

use std::ops::Range;
use std::time::Duration;

use crate::linearizability::{self, Timed};

/// A block is tried as this many cells. Each put fills some with a value of its own.
pub const CELLS: usize = 4;

#[derive(Clone, Debug)]
pub enum BlockCall {
    Get {
        cells: Range<usize>,
        values: Vec<u64>,
        fence: Option<u64>,
    },
    Put {
        cells: Range<usize>,
        value: u64,
        fence: Option<u64>,
    },
    Lock(u64),
    Unlock(u64),
    /// A call with this token was refused.
    Fenced(u64),
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct BlockModel {
    cells: [u64; CELLS],
    /// The lock holder's token, and when it asked for the lock.
    holder: Option<(u64, Duration)>,
}

/// A lock may be taken from its holder no sooner than `lease` after it was asked for.
pub fn check_block(history: &[Timed<BlockCall>], lease: Duration) -> Result<(), String> {
    let step = |state: &BlockModel, timed: &Timed<BlockCall>| {
        let mut next = state.clone();
        let holds = |token: u64| state.holder.is_some_and(|(holder, _)| holder == token);
        let may_be_free =
            state.holder.is_none_or(|(_, since)| timed.end.is_none_or(|end| end >= since + lease));
        match timed.call {
            BlockCall::Get { ref cells, ref values, fence }
                if fence.is_none_or(holds) && state.cells[cells.clone()] == **values => {}
            BlockCall::Put { ref cells, value, fence } if fence.is_none_or(holds) => {
                next.cells[cells.clone()].fill(value)
            }
            BlockCall::Lock(token) if may_be_free => next.holder = Some((token, timed.start)),
            BlockCall::Unlock(token) if holds(token) => next.holder = None,
            BlockCall::Fenced(token) if !holds(token) => {}
            BlockCall::Fenced(_) if may_be_free => next.holder = None,
            _ => return None,
        }
        Some(next)
    };
    linearizability::check(BlockModel::default(), history, step)
        .map_err(|call| format!("no order of the calls explains {call:?}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(calls: &[(u64, Option<u64>, BlockCall)]) -> bool {
        let timed = |(start, end, call): &(u64, Option<u64>, BlockCall)| Timed {
            start: Duration::from_secs(*start),
            end: end.map(Duration::from_secs),
            call: call.clone(),
        };
        check_block(&Vec::from_iter(calls.iter().map(timed)), Duration::from_secs(10)).is_ok()
    }

    fn put(value: u64, fence: Option<u64>) -> BlockCall {
        BlockCall::Put { cells: 0..2, value, fence }
    }

    fn get(values: [u64; 2]) -> BlockCall {
        BlockCall::Get { cells: 0..2, values: values.into(), fence: None }
    }

    #[test]
    fn stale_torn_and_retracted_reads_are_found() {
        let (slow_put, unanswered_put) = ((0, Some(3), put(7, None)), (0, None, put(7, None)));
        let early = |values| (1, Some(2), get(values));
        let late = |values| (3, Some(4), get(values));
        assert!(check(&[slow_put.clone(), early([0, 0]), early([7, 7])]));
        assert!(check(&[unanswered_put.clone(), early([0, 0]), late([7, 7])]));
        assert!(!check(&[(0, Some(1), put(7, None)), (2, Some(3), get([0, 0]))]));
        assert!(!check(&[slow_put, early([7, 0])]));
        assert!(!check(&[unanswered_put, early([7, 7]), late([0, 0])]));
    }

    #[test]
    fn a_stolen_lock_and_a_late_write_are_found() {
        let (first, second) = ((0, Some(1), BlockCall::Lock(1)), (2, Some(11), BlockCall::Lock(2)));
        assert!(check(&[first.clone(), second.clone(), (12, Some(13), BlockCall::Fenced(1))]));
        assert!(!check(&[first.clone(), second, (12, Some(13), put(7, Some(1)))]));
        assert!(!check(&[first, (2, Some(3), BlockCall::Lock(2))]));
    }
}
