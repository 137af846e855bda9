//! The pages that a node asks a rank to unmap on its way into its next collective call.
//!
//! A node can take a page from a rank only by freeing its frame. The rank itself can drop just the
//! entry of its page table, and the frame can then be refilled. Unmapping a page is always harmless,
//! since the next access faults, so the list needs no order against the coherence protocol.
//!
//! The list is a ring in shared memory. The node counts the runs that it has posted, and the rank
//! those that it has unmapped.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::create_memory;
use crate::mapping::Mapping;
use crate::shared_words::SharedWords;

// Released libraries depend on this layout.
const POSTED: usize = 0;
const UNMAPPED: usize = 1;
const FIRST_RUN: usize = 2;
/// Each run is two words: its first and its end offset in the shared space.
const CAPACITY: u64 = 4095;
const WORDS: usize = FIRST_RUN + 2 * CAPACITY as usize;

pub struct UnmapList(SharedWords);

impl UnmapList {
    /// For the node: a new list, and the file that the rank maps it from.
    pub fn create() -> anyhow::Result<(Self, File)> {
        let file = create_memory(WORDS * size_of::<u64>())?;
        Ok((Self::map(file.as_fd())?, file))
    }

    pub fn map(file: BorrowedFd) -> io::Result<Self> {
        SharedWords::map(file, WORDS).map(Self)
    }

    fn run(&self, number: u64) -> &[AtomicU64] {
        let slot = usize::try_from(number % CAPACITY).expect("the ring is short");
        &self.0[FIRST_RUN + 2 * slot..][..2]
    }

    /// For the node: adds runs of offsets, and returns how many have now been posted in all. Returns
    /// `None`, and adds none, if they do not fit.
    pub fn post(&self, runs: impl Iterator<Item = Range<usize>>) -> Option<u64> {
        let (mut posted, limit) = (self.0[POSTED].load(Relaxed), self.unmapped() + CAPACITY);
        for run in runs {
            let words = (posted < limit).then(|| self.run(posted))?;
            words[0].store(run.start as u64, Relaxed);
            words[1].store(run.end as u64, Relaxed);
            posted += 1;
        }
        self.0[POSTED].store(posted, Release);
        Some(posted)
    }

    /// For the node: how many runs the rank has unmapped, each at some time after it was posted.
    pub fn unmapped(&self) -> u64 {
        self.0[UNMAPPED].load(Acquire)
    }

    /// For the rank: unmaps the runs that have been posted. If the kernel refuses, as it does for
    /// locked memory, they stay in the list, and the node goes on freeing frames.
    pub fn carry_out(&self, mapping: &Mapping) -> nix::Result<()> {
        let posted = self.0[POSTED].load(Acquire);
        let offset = |word: &AtomicU64| usize::try_from(word.load(Relaxed)).unwrap_or(usize::MAX);
        let runs = (self.unmapped()..posted).map(|number| self.run(number));
        let mut runs = Vec::from_iter(runs.map(|words| offset(&words[0])..offset(&words[1])));
        runs.sort_unstable_by_key(|run| run.start);
        for joined in runs.chunk_by(|run, next| run.end == next.start) {
            mapping.drop_entries(joined[0].start..joined[joined.len() - 1].end)?;
        }
        self.0[UNMAPPED].store(posted, Release);
        Ok(())
    }
}
