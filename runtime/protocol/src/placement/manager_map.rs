//! The static strategy: chooses the managers of stripes from what an earlier run has counted.
//!
//! A stripe goes to the centre of gravity of its accesses in the [hierarchy](super::topology),
//! where they cross the fewest edges. A choice that no longer fits the program costs only time.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;

use pagemesh_pfs::NodeId;
use serde::{Deserialize, Serialize};

use super::access_tree::FAN_OUT;
use super::topology::{NodePosition, split};
use crate::Access;

/// Bounds the uses that one node reports.
const MAX_USES: usize = 256;
/// Bounds the map, which all members of a job pass around.
const MAX_RUNS: usize = 4096;
const MAX_MANAGERS_PER_RUN: usize = 16;

/// How often a node's ranks were given pages of some neighbouring stripes of the address space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StripeUse {
    pub node: usize,
    pub first_stripe: usize,
    pub stripes: usize,
    pub reads: u64,
    pub writes: u64,
}

impl StripeUse {
    fn total(&self) -> u64 {
        self.reads.saturating_add(self.writes)
    }

    fn end(&self) -> usize {
        self.first_stripe.saturating_add(self.stripes)
    }

    /// Cuts the list down to the uses with the most accesses.
    pub fn keep_heaviest(uses: &mut Vec<Self>) {
        uses.sort_by_key(|run| Reverse(run.total()));
        uses.truncate(MAX_USES);
    }
}

/// One node's reads and writes, by stripe.
#[derive(Clone, Debug, Default)]
pub struct StripeUseCounter(BTreeMap<usize, [u64; 2]>);

impl StripeUseCounter {
    pub fn count(&mut self, stripe: usize, access: Access) {
        self.0.entry(stripe).or_default()[access as usize] += 1;
    }

    /// The counts as runs of stripes. Neighbours whose counts are within about a factor of two
    /// share a run.
    pub fn uses(&self, node: NodeId) -> Vec<StripeUse> {
        let mut uses: Vec<StripeUse> = Vec::new();
        for (&stripe, &[reads, writes]) in &self.0 {
            let is_alike = |run: &&mut StripeUse| {
                let (ours, theirs) = ((reads + writes) * run.stripes as u64, run.total());
                run.end() == stripe && ours.max(theirs) <= 2 * ours.min(theirs)
            };
            match uses.last_mut().filter(is_alike) {
                Some(run) => {
                    (run.stripes, run.reads, run.writes) =
                        (run.stripes + 1, run.reads + reads, run.writes + writes)
                }
                None => uses.push(StripeUse {
                    node: node.0,
                    first_stripe: stripe,
                    stripes: 1,
                    reads,
                    writes,
                }),
            }
        }
        StripeUse::keep_heaviest(&mut uses);
        uses
    }
}

/// Runs of stripes in ascending order, each with the nodes that take turns to manage them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ManagerMap(Vec<(Range<usize>, Vec<NodeId>)>);

impl ManagerMap {
    /// `positions` is indexed by node. Uses by a node that it lacks are left out.
    pub fn new(uses: &[StripeUse], positions: &[NodePosition]) -> Self {
        let paths = paths(positions);
        let mut uses = Vec::from_iter(uses.iter().filter(|run| run.node < positions.len()));
        uses.sort_by_key(|run| Reverse(run.first_stripe));
        let mut cuts = Vec::from_iter(uses.iter().flat_map(|run| [run.first_stripe, run.end()]));
        cuts.sort_unstable();
        cuts.dedup();

        let (mut runs, mut current) = (Vec::<(Range<usize>, Vec<NodeId>)>::new(), Vec::new());
        for stripes in cuts.windows(2).map(|pair| pair[0]..pair[1]) {
            current.extend(std::iter::from_fn(|| {
                uses.pop_if(|run| run.first_stripe <= stripes.start)
            }));
            current.retain(|run: &&StripeUse| run.end() > stripes.start);
            let mut weights = BTreeMap::new();
            for run in &current {
                *weights.entry(NodeId(run.node)).or_default() +=
                    run.total() as f64 / run.stripes as f64;
            }
            let nodes = centre(weights, &paths);
            match runs.last_mut() {
                // Stripes that many nodes use are spread just as well by the modulo function.
                _ if nodes.is_empty()
                    || nodes.len() > positions.len().div_ceil(2).min(MAX_MANAGERS_PER_RUN) => {}
                Some((last, same)) if last.end == stripes.start && *same == nodes => {
                    last.end = stripes.end
                }
                _ => runs.push((stripes, nodes)),
            }
        }
        runs.sort_by_key(|(stripes, _)| Reverse(stripes.len()));
        runs.truncate(MAX_RUNS);
        runs.sort_by_key(|(stripes, _)| stripes.start);
        Self(runs)
    }

    pub(crate) fn of(&self, stripe: usize) -> Option<NodeId> {
        let (stripes, nodes) = self.0.get(self.0.partition_point(|(run, _)| run.end <= stripe))?;
        stripes.contains(&stripe).then(|| nodes[stripe % nodes.len()])
    }
}

/// For each node, which part it is in at each split.
fn paths(positions: &[NodePosition]) -> Vec<Vec<usize>> {
    let mut paths = vec![Vec::new(); positions.len()];
    let mut clusters = vec![Vec::from_iter((0..positions.len()).map(NodeId))];
    while let Some(cluster) = clusters.pop() {
        for (index, part) in split(&cluster, positions, FAN_OUT).into_iter().enumerate() {
            part.iter().for_each(|node| paths[node.0].push(index));
            clusters.extend((part.len() > 1).then_some(part));
        }
    }
    paths
}

/// The busiest nodes of the smallest cluster that has most of the weight.
fn centre(mut weights: BTreeMap<NodeId, f64>, paths: &[Vec<usize>]) -> Vec<NodeId> {
    let total: f64 = weights.values().sum();
    for level in 0.. {
        let is_in = |node: &NodeId, part| paths[node.0].get(level) == Some(&part);
        let weight = |part| -> f64 {
            weights.iter().filter(|(node, _)| is_in(node, part)).map(|(_, weight)| weight).sum()
        };
        match (0..FAN_OUT).find(|&part| 2.0 * weight(part) > total) {
            Some(part) => weights.retain(|node, _| is_in(node, part)),
            None => break,
        }
    }
    let most = weights.values().copied().fold(0.0, f64::max);
    weights.into_iter().filter(|&(_, weight)| 2.0 * weight > most).map(|(node, _)| node).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Topology;

    #[test]
    fn a_stripe_goes_to_its_main_user_or_its_main_group_and_one_that_all_use_stays() {
        let topology = Topology::Groups((0..16).map(|place| place / 4).collect());
        let positions = topology.positions(0..16);
        let run = |node, first_stripe, reads| StripeUse {
            node,
            first_stripe,
            stripes: 4,
            reads,
            writes: 0,
        };
        let mut uses = vec![run(9, 0, 100), run(2, 2, 30), run(15, 20, 50), run(99, 0, 1000)];
        uses.extend(
            (4..8).map(|node| run(node, 20, 20)).chain((0..16).map(|node| run(node, 40, 7))),
        );
        let map = ManagerMap::new(&uses, &positions);
        let of = |stripes: Range<usize>| {
            Vec::from_iter(stripes.map(|stripe| map.of(stripe).map(|node| node.0)))
        };
        assert_eq!(of(0..7), [Some(9), Some(9), Some(9), Some(9), Some(2), Some(2), None]);
        assert_eq!(of(20..24), [4, 5, 6, 7].map(Some));
        assert_eq!(of(40..44), [None; 4]);
    }

    #[test]
    fn neighbours_that_are_used_alike_are_reported_together() {
        let mut usage = StripeUseCounter::default();
        (0..1000).chain([999; 50]).for_each(|stripe| usage.count(stripe, Access::Write));
        let uses = usage
            .uses(NodeId(3))
            .into_iter()
            .map(|run| (run.first_stripe, run.stripes, run.writes));
        assert!(uses.eq([(0, 999, 999), (999, 1, 51)]));
    }
}
