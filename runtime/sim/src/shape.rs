//! The size and the settings of a simulated job.

use fastrand::Rng;
use pagemesh_pfs::Striping;
use pagemesh_protocol::{ManagerMap, NodePosition, StripeUse, Topology};

use crate::Bug;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Shape {
    pub nodes: usize,
    pub pages: usize,
    pub stripe_pages: usize,
    pub budget_pages: usize,
    pub injects: bool,
    pub prefers_background: bool,
    pub tree_fan_out: Option<usize>,
    /// Decides the nodes' groups and the stripes' managers. Without it, there is one group, and the
    /// modulo function.
    pub layout_seed: Option<u64>,
    pub bug: Option<Bug>,
}

impl Shape {
    /// With ample memory, and no bug.
    pub fn new(nodes: usize, pages: usize, stripe_pages: usize) -> Self {
        Self {
            nodes,
            pages,
            stripe_pages,
            budget_pages: 1 << 32,
            injects: true,
            prefers_background: false,
            tree_fan_out: None,
            layout_seed: None,
            bug: None,
        }
    }

    pub(crate) fn striping(&self) -> Striping {
        Striping::new(self.stripe_pages)
    }

    pub(crate) fn positions_and_managers(&self, nodes: usize) -> (Vec<NodePosition>, ManagerMap) {
        let Some(mut rng) = self.layout_seed.map(Rng::with_seed) else {
            return (Topology::Flat.positions(0..nodes), ManagerMap::default());
        };
        let positions =
            Topology::Groups((0..nodes).map(|_| rng.usize(..2)).collect()).positions(0..nodes);
        let random_use = |_| {
            let (node, first_stripe, stripes) =
                (rng.usize(..nodes), rng.usize(..4), rng.usize(1..9));
            StripeUse { node, first_stripe, stripes, reads: 1, writes: 1 }
        };
        let managers = ManagerMap::new(&Vec::from_iter((0..2).map(random_use)), &positions);
        (positions, managers)
    }
}
