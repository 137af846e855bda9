//! The access that a node asks a rank to give up on its way into its next barrier.
//!
//! A rank does this more cheaply than its node. It can unmap a page and leave the frame to be
//! refilled, where the node would have to free the frame. And the kernel then flushes single entries
//! of the TLB, where a change from another process flushes all of the rank's.
//!
//! Giving up access is always harmless, since the next use merely faults. So the list needs no order
//! against the coherence protocol. It is a ring in shared memory: the node counts the runs that it has
//! posted, and the rank those that it has dealt with.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::shared_words::SharedWords;
use crate::{SharedSpace, create_memory};

// Released libraries depend on this layout.
const POSTED: usize = 0;
const DONE: usize = 1;
const FIRST_RUN: usize = 2;
/// Each run is three words: its [`Revocation`], and its first and end offset in the shared space.
const RUN_WORDS: usize = 3;
const CAPACITY: usize = 4096;
const WORDS: usize = FIRST_RUN + RUN_WORDS * CAPACITY;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Revocation {
    Unmap = 0,
    WriteProtect = 1,
}

pub struct RevocationList(SharedWords);

impl RevocationList {
    /// For the node: a new list, and the file that the rank maps it from.
    pub fn create() -> anyhow::Result<(Self, File)> {
        let file = create_memory(WORDS * size_of::<u64>())?;
        Ok((Self::map(file.as_fd())?, file))
    }

    pub fn map(file: BorrowedFd) -> io::Result<Self> {
        SharedWords::map(file, WORDS).map(Self)
    }

    fn run(&self, number: u64) -> &[AtomicU64; RUN_WORDS] {
        let slot = usize::try_from(number % CAPACITY as u64).expect("the ring is short");
        &self.0[FIRST_RUN..].as_chunks().0[slot]
    }

    /// For the node: adds runs of offsets, and returns how many have now been posted in all. Returns
    /// `None`, and adds none, if they do not fit.
    pub fn post(&self, kind: Revocation, runs: impl Iterator<Item = Range<usize>>) -> Option<u64> {
        let (mut posted, done) = (self.0[POSTED].load(Relaxed), self.done());
        for run in runs {
            let words = (posted.wrapping_sub(done) < CAPACITY as u64).then(|| self.run(posted))?;
            for (word, value) in words.iter().zip([kind as usize, run.start, run.end]) {
                word.store(value as u64, Relaxed);
            }
            posted += 1;
        }
        self.0[POSTED].store(posted, Release);
        Some(posted)
    }

    /// For the node: how many runs the rank has dealt with, each at some time after it was posted.
    pub fn done(&self) -> u64 {
        self.0[DONE].load(Acquire)
    }

    /// For the rank: deals with the runs that have been posted. If the kernel refuses, as it does for
    /// locked memory, the list is of no more use, and the node revokes all access by itself.
    pub fn carry_out(&self, space: &SharedSpace) -> nix::Result<()> {
        let posted = self.0[POSTED].load(Acquire);
        let read = |word: &AtomicU64| usize::try_from(word.load(Relaxed)).unwrap_or(usize::MAX);
        let runs = (self.done()..posted).map(|number| self.run(number).each_ref().map(read));
        let mut runs = Vec::from_iter(runs);
        runs.sort_unstable();
        for joined in runs.chunk_by(|[kind, _, end], [next, start, _]| (kind, end) == (next, start))
        {
            let ([kind, start, _], [.., end]) = (joined[0], joined[joined.len() - 1]);
            if kind == Revocation::WriteProtect as usize {
                space.write_protect(start..end)?;
            } else {
                space.mapping().drop_entries(start..end)?;
            }
        }
        self.0[DONE].store(posted, Release);
        Ok(())
    }
}
