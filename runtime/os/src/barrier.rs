//! A barrier in shared memory, for a job whose ranks are all on one node and have a core each.
//!
//! It is only a short cut. A rank that has waited too long, or finds that the ranks disagree, or
//! has a call that the node must see, calls the round off, and all ranks then call the node instead.

use std::fs::File;
use std::os::fd::BorrowedFd;
use std::os::unix::fs::FileExt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::time::{Duration, Instant};

use crate::shared_words::SharedWords;

/// How long a rank spins before it calls the round off. After this long a wait, going through the
/// node adds a few percent at most.
const PATIENCE: Duration = Duration::from_millis(1);
/// A spinning rank yields this often, since another rank may be waiting for its core.
const SPINS_PER_YIELD: u32 = 256;
/// The state word's upper half is the round. Its lower half counts the ranks that have come, or has
/// this value if the round has been called off.
const CALLED_OFF: u64 = u32::MAX as u64;

/// Keeps the ranks' clocks on different cache lines.
const WORDS_PER_CLOCK: usize = 8;

pub struct SharedBarrier {
    /// The state, and then the call that each rank has made.
    words: &'static [AtomicU64],
    /// Non-zero while the ranks may pass a safe point without calling the node.
    flag: &'static AtomicU64,
    nanoseconds_waited: &'static AtomicU64,
    rank: usize,
    /// This rank's round, shifted as in the state word.
    round: u64,
}

/// Released libraries map the words before the flag, so those must stay where they are.
fn flag_index(ranks: usize) -> usize {
    ranks + 1
}

fn clock_index(rank: usize, ranks: usize) -> usize {
    flag_index(ranks) + (rank + 1) * WORDS_PER_CLOCK
}

fn offset(index: usize) -> u64 {
    (index * size_of::<u64>()) as u64
}

impl SharedBarrier {
    pub fn bytes(ranks: usize) -> usize {
        clock_index(ranks, ranks) * size_of::<u64>()
    }

    /// For the node: says whether ranks may pass safe points without calling it, as they may unless
    /// a checkpoint has been requested.
    pub fn allow_local_safe_points(
        file: &File,
        ranks: usize,
        are_allowed: bool,
    ) -> std::io::Result<()> {
        file.write_all_at(&[u8::from(are_allowed)], offset(flag_index(ranks)))
    }

    /// For the node: how long a rank has waited in this barrier.
    pub fn time_waited(file: &File, rank: usize, ranks: usize) -> Duration {
        let mut word = [0; size_of::<u64>()];
        let _ = file.read_exact_at(&mut word, offset(clock_index(rank, ranks)));
        Duration::from_nanos(u64::from_ne_bytes(word))
    }

    pub fn allows_local_safe_points(&self) -> bool {
        self.flag.load(Relaxed) != 0
    }

    /// `file` has [`bytes`](Self::bytes) of zeros, and stays mapped for good.
    pub fn map(file: BorrowedFd, rank: usize, ranks: usize) -> std::io::Result<Self> {
        let all = &**Box::leak(Box::new(SharedWords::map(file, clock_index(ranks, ranks))?));
        let (flag, nanoseconds_waited) = (&all[flag_index(ranks)], &all[clock_index(rank, ranks)]);
        Ok(Self { words: &all[..flag_index(ranks)], flag, nanoseconds_waited, rank, round: 0 })
    }

    /// Must come before every collective call. `call` is its hash, if the node need not see it.
    /// Returns whether all ranks have made it, so that it is over. If not, the node must be called.
    pub fn meet(&mut self, call: Option<u64>) -> bool {
        let ([state, calls @ ..], round) = (self.words, self.round) else { return false };
        self.round = round.wrapping_add(1 << 32);
        let called_off = round | CALLED_OFF;
        calls[self.rank].store(call.unwrap_or(0), Relaxed);
        let mut entered = 0;
        let _ = state.fetch_update(AcqRel, Acquire, |found| {
            // The round before may have been called off.
            let arrivals = if found & !CALLED_OFF == round { found & CALLED_OFF } else { 0 };
            entered = match call {
                Some(_) if arrivals + 1 < calls.len() as u64 => round | (arrivals + 1),
                Some(call)
                    if arrivals != CALLED_OFF
                        && calls.iter().all(|theirs| theirs.load(Relaxed) == call) =>
                {
                    self.round
                }
                _ => called_off,
            };
            Some(entered)
        });

        let (mut found, start) = (entered, Instant::now());
        for spins in 1u32.. {
            if found & !CALLED_OFF != round || found == called_off {
                break;
            }
            std::hint::spin_loop();
            if spins.is_multiple_of(SPINS_PER_YIELD) {
                std::thread::yield_now();
                if start.elapsed() > PATIENCE {
                    let _ = state.compare_exchange(found, called_off, AcqRel, Acquire);
                }
            }
            found = state.load(Acquire);
        }
        self.nanoseconds_waited
            .fetch_add(start.elapsed().as_nanos().try_into().unwrap_or(0), Relaxed);
        found & !CALLED_OFF == self.round
    }
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsFd;
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn all_ranks_take_the_short_cut_or_none_does_and_never_if_they_disagree() {
        const RANKS: usize = 3;
        const ROUNDS: u64 = 3000;
        let file = crate::create_memory(SharedBarrier::bytes(RANKS)).unwrap();
        let (node, arrivals) = (Barrier::new(RANKS), AtomicU64::new(0));
        let run = |rank| {
            let mut barrier = SharedBarrier::map(file.as_fd(), rank, RANKS).unwrap();
            let meet = |round: u64| {
                let is_odd_one = round % RANKS as u64 == rank as u64;
                if is_odd_one && round.is_multiple_of(100) {
                    std::thread::sleep(2 * PATIENCE);
                }
                arrivals.fetch_add(1, Relaxed);
                let is_over = barrier.meet(match round % 7 {
                    0 if is_odd_one => None,
                    1 if is_odd_one => Some(0),
                    _ => Some(round + 1),
                });
                if !is_over {
                    node.wait();
                }
                assert!(arrivals.load(Relaxed) >= (round + 1) * RANKS as u64);
                assert!(!is_over || round % 7 > 1);
                is_over
            };
            (0..ROUNDS).map(meet).collect::<Vec<_>>()
        };
        let outcomes = std::thread::scope(|scope| {
            [0, 1, 2].map(|rank| scope.spawn(move || run(rank))).map(|rank| rank.join().unwrap())
        });
        assert!(outcomes.iter().all(|outcome| *outcome == outcomes[0]));
    }
}
