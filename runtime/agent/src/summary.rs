//! Where a job's time and traffic went, put together from what its nodes have seen.

use std::cmp::Reverse;

use pagemesh_membership::{Activity, Bounce, Elements, MemberReport, RankTime};
use pagemesh_protocol::{ArrayName, StripeUse};
use serde::{Deserialize, Serialize};

const MAX_RANGES: usize = 12;

#[derive(Clone, Serialize, Deserialize)]
pub struct ActivitySummary {
    /// Each rank's time, in rank order from zero.
    pub ranks: Vec<RankTime>,
    pub traffic: Vec<LinkTraffic>,
    pub memory_checkpoints_at_seconds: Vec<f64>,
    pub permanent_checkpoints_at_seconds: Vec<f64>,
    /// The pages that moved between nodes most often, those with the most moves first.
    pub bounced: Vec<BouncedRange>,
    /// Which nodes used which parts of the arrays. Counted only if a report was asked for.
    #[serde(default)]
    pub uses: Vec<StripeUse>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct LinkTraffic {
    pub from: usize,
    pub to: usize,
    pub bytes: usize,
}

/// Neighbouring pages that moved for the same reason.
#[derive(Clone, Serialize, Deserialize)]
pub struct BouncedRange {
    pub name: String,
    pub is_file: bool,
    pub element_bytes: usize,
    /// The indices of the first and the last element on these pages.
    pub first: Vec<usize>,
    pub last: Vec<usize>,
    pub pages: usize,
    /// The most moves of any one of these pages.
    pub moves: u64,
    pub cause: BounceCause,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum BounceCause {
    /// Nodes write different elements.
    FalseSharing,
    /// Nodes write the same elements.
    SeveralWriters,
    /// One node writes, while another reads with no collective call in between.
    ReadWhileWritten,
    /// One node writes, and another reads after a collective call.
    Exchange,
}

impl BounceCause {
    fn of(bounce: &Bounce) -> Self {
        // A sole writer loses a page now and then too, to a neighbour's read-ahead.
        let has_writers = bounce.rewrites > 1 && 8 * bounce.rewrites > bounce.moves;
        match (has_writers, bounce.is_contended) {
            (true, true) => Self::SeveralWriters,
            (true, false) => Self::FalseSharing,
            _ if 2 * bounce.repeats > bounce.moves => Self::ReadWhileWritten,
            _ => Self::Exchange,
        }
    }
}

impl ActivitySummary {
    pub fn new<'a>(
        reports: impl Iterator<Item = &'a MemberReport> + Clone,
        page_bytes: usize,
    ) -> Self {
        let mut all = Activity::default();
        reports.clone().for_each(|report| all.add(&report.activity, true));
        let times = |level: usize| {
            let most = reports
                .clone()
                .map(|report| &report.checkpoint_times[level])
                .max_by_key(|times| times.count);
            most.map(|times| times.seconds.clone()).unwrap_or_default()
        };
        let links = all.bytes_sent.iter();
        let ranks = 0..all.ranks.last_key_value().map_or(0, |(rank, _)| rank + 1);
        Self {
            ranks: ranks.map(|rank| all.ranks.get(&rank).copied().unwrap_or_default()).collect(),
            traffic: links.map(|(&(from, to), &bytes)| LinkTraffic { from, to, bytes }).collect(),
            memory_checkpoints_at_seconds: times(0),
            permanent_checkpoints_at_seconds: times(1),
            bounced: ranges(&all, page_bytes),
            uses: all.uses,
        }
    }
}

fn ranges(activity: &Activity, page_bytes: usize) -> Vec<BouncedRange> {
    let pages = Vec::from_iter(&activity.bounced);
    let runs = pages.chunk_by(|((name, page), bounce), ((next_name, next_page), next)| {
        let is_alike = BounceCause::of(bounce) == BounceCause::of(next)
            && bounce.moves.max(next.moves) <= 2 * bounce.moves.min(next.moves);
        (name, page + 1) == (next_name, *next_page) && is_alike
    });
    let range = |run: &[(&(ArrayName, usize), &Bounce)]| {
        let ((name, page), bounce) = run[0];
        let (ArrayName::Array(text) | ArrayName::File(text)) = name;
        BouncedRange {
            name: text.clone(),
            is_file: matches!(name, ArrayName::File(_)),
            element_bytes: bounce.elements.element_bytes.max(1),
            first: index_at(page * page_bytes, &bounce.elements),
            last: index_at((page + run.len()) * page_bytes - 1, &bounce.elements),
            pages: run.len(),
            moves: run.iter().map(|(_, bounce)| bounce.moves).max().unwrap_or(0),
            cause: BounceCause::of(bounce),
        }
    };
    let mut ranges: Vec<_> = runs.map(range).collect();
    ranges.sort_by_key(|range| Reverse(range.moves));
    ranges.truncate(MAX_RANGES);
    ranges
}

/// The element that has this byte of the array, or the nearest.
fn index_at(byte: usize, Elements { offset, element_bytes, shape }: &Elements) -> Vec<usize> {
    let count = shape.iter().fold(1, |count: usize, &length| count.saturating_mul(length));
    if shape.is_empty() || count == 0 || *element_bytes == 0 {
        return vec![byte / element_bytes.max(&1)];
    }
    let mut rest = (byte.saturating_sub(*offset) / element_bytes).min(count - 1);
    let mut index = shape.clone();
    for place in index.iter_mut().rev() {
        (*place, rest) = (rest % *place, rest / *place);
    }
    index
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_halo_that_its_writer_seldom_loses_is_no_false_sharing() {
        let halo = Bounce { moves: 261, rewrites: 3, written: [0, 64].into(), ..Bounce::default() };
        assert_eq!(BounceCause::of(&halo), BounceCause::Exchange);
        assert_eq!(BounceCause::of(&Bounce { rewrites: 250, ..halo }), BounceCause::FalseSharing);
    }

    #[test]
    fn bytes_become_indices_within_the_array() {
        let matrix = Elements { offset: 128, element_bytes: 8, shape: vec![10, 100] };
        assert_eq!([0, 4096, 8191].map(|byte| index_at(byte, &matrix)), [[0, 0], [4, 96], [9, 99]]);
        assert_eq!(index_at(4096, &Elements::default()), [4096]);
    }
}
