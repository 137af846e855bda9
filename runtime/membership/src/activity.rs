//! What the nodes have seen of the program, for the job's report.

use std::collections::{BTreeMap, BTreeSet};

use pagemesh_protocol::{ArrayName, StripeUse};
use serde::{Deserialize, Serialize};

/// The most bouncing pages that one node reports.
pub const MAX_BOUNCED_PAGES: usize = 64;
/// The most links that one node reports. Without a limit, the leader would hear of N² links at
/// every beat.
const MAX_LINKS: usize = 64;
const MAX_MARKS: usize = 256;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Activity {
    pub ranks: BTreeMap<usize, RankTime>,
    /// The bytes sent on each link, by sender and receiver.
    pub bytes_sent: BTreeMap<(usize, usize), usize>,
    /// The pages that move between writers, by array and by the page's number within it.
    pub bounced: BTreeMap<(ArrayName, usize), Bounce>,
    pub uses: Vec<StripeUse>,
}

/// Where a rank's time went. A rank counts as stopped while any of its threads is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RankTime {
    pub computing_seconds: f64,
    pub fault_seconds: f64,
    pub waiting_seconds: f64,
    pub checkpoint_seconds: f64,
}

/// The size of an array's elements, and where they begin.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Elements {
    /// The number of bytes before the first element.
    pub offset: usize,
    pub element_bytes: usize,
    pub shape: Vec<usize>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bounce {
    /// How often a node had to give the page up to a writer.
    pub moves: u64,
    /// How many of those moves came with no collective call since the move before.
    pub repeats: u64,
    /// How many of those moves were followed by another write on the node that lost the page.
    pub rewrites: u64,
    /// Some of the offsets in the page at which those writes fell.
    pub written: BTreeSet<u16>,
    /// Two nodes wrote at one offset.
    pub is_contended: bool,
    pub elements: Elements,
}

impl Activity {
    /// Adds what another node has seen, or another process of this one.
    pub fn add(&mut self, other: &Self, is_other_node: bool) {
        for (&rank, theirs) in &other.ranks {
            let time = self.ranks.entry(rank).or_default();
            time.computing_seconds += theirs.computing_seconds;
            time.fault_seconds += theirs.fault_seconds;
            time.waiting_seconds += theirs.waiting_seconds;
            time.checkpoint_seconds += theirs.checkpoint_seconds;
        }
        self.uses.extend(&other.uses);
        for (&link, bytes) in &other.bytes_sent {
            *self.bytes_sent.entry(link).or_default() += bytes;
        }
        for (page, theirs) in &other.bounced {
            let bounce = self.bounced.entry(page.clone()).or_default();
            bounce.moves += theirs.moves;
            bounce.repeats += theirs.repeats;
            bounce.rewrites += theirs.rewrites;
            bounce.is_contended |= is_other_node && !bounce.written.is_disjoint(&theirs.written);
            bounce.written.extend(&theirs.written);
            bounce.elements.clone_from(&theirs.elements);
        }
    }

    /// Cuts one node's activity down to its busiest pages and links.
    pub(crate) fn trim(&mut self) {
        keep_highest(&mut self.bounced, MAX_BOUNCED_PAGES, |bounce| bounce.moves);
        keep_highest(&mut self.bytes_sent, MAX_LINKS, |&bytes| bytes as u64);
        StripeUse::keep_heaviest(&mut self.uses);
    }
}

fn keep_highest<K: Ord, V>(table: &mut BTreeMap<K, V>, count: usize, score: fn(&V) -> u64) {
    let mut entries = Vec::from_iter(std::mem::take(table));
    entries.sort_by_key(|(_, value)| std::cmp::Reverse(score(value)));
    table.extend(entries.into_iter().take(count));
}

/// When checkpoints were committed. A long series is thinned out evenly.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct CheckpointTimes {
    pub count: usize,
    pub seconds: Vec<f64>,
    halvings: u32,
}

impl CheckpointTimes {
    pub(crate) fn push(&mut self, seconds: f64) {
        if self.count.is_multiple_of(1 << self.halvings) {
            self.seconds.push(seconds);
        }
        self.count += 1;
        if self.seconds.len() > MAX_MARKS {
            self.seconds = self.seconds.iter().copied().step_by(2).collect();
            self.halvings += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_series_of_checkpoints_is_thinned_out_evenly() {
        let mut times = CheckpointTimes::default();
        (0..1000).for_each(|number| times.push(number.into()));
        assert!(times.seconds.into_iter().eq((0..1000).step_by(4).map(f64::from)));
    }
}
