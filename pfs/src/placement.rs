//! Which nodes are in charge of a stripe.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A node's number, counted from zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub usize);

impl fmt::Display for NodeId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// The modulo function: the node that manages `stripe` and stores its primary copy.
pub fn primary(stripe: usize, nodes: usize) -> NodeId {
    NodeId(stripe % nodes)
}

/// The mirror function. It spreads each node's stripes evenly over all the others, so that they
/// share its load if it is lost. A single node has no mirror.
pub fn mirror(stripe: usize, nodes: usize) -> Option<NodeId> {
    let offset = (stripe / nodes).checked_rem(nodes - 1)?;
    Some(NodeId((primary(stripe, nodes).0 + 1 + offset) % nodes))
}

/// The nodes that store `stripe`, the primary first.
pub fn copies(stripe: usize, nodes: usize) -> impl Iterator<Item = NodeId> + Clone {
    [primary(stripe, nodes)].into_iter().chain(mirror(stripe, nodes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mirrors_are_those_of_the_papers_figure_4() {
        assert_eq!([1, 5, 9, 13].map(|page| mirror(page, 4).unwrap().0), [2, 3, 0, 2]);
        let mirrored_on_node_1 = (0..15).filter(|&page| mirror(page, 4) == Some(NodeId(1)));
        assert!(mirrored_on_node_1.eq([0, 7, 10, 12]));
    }

    #[test]
    fn every_pair_of_distinct_nodes_shares_equally_many_stripes() {
        assert_eq!(mirror(5, 1), None);
        for nodes in 2..20 {
            let pairs: std::collections::BTreeSet<_> = (0..nodes * (nodes - 1))
                .map(|stripe| (primary(stripe, nodes), mirror(stripe, nodes).unwrap()))
                .collect();
            assert_eq!(pairs.len(), nodes * (nodes - 1));
            assert!(pairs.iter().all(|(primary, mirror)| primary != mirror));
        }
    }
}
