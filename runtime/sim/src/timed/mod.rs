//! Runs the real protocol on virtual time, with up to thousands of nodes.
//!
//! Each node has one rank, with which it shares one processor, and ample memory. Pages have no
//! contents here; [`World`](crate::World) checks those. Agents are left out, so a recovery starts
//! when the nodes are given their plan.

mod engine;
mod network;
mod workload;

use std::time::Duration;

use pagemesh_protocol::{Arrangement, StripeUse};

pub use self::network::{Fabric, Wire};
pub use self::workload::Workload;
use crate::Violation;

pub const PAGE_BYTES: usize = 4096;

/// The processor time that each kind of work takes.
#[derive(Clone, Copy, Debug)]
pub struct Costs {
    /// From a rank to its node and back, for a fault or a call.
    pub switch: Duration,
    /// For a message, at its sender and again at its receiver.
    pub message: Duration,
    /// For a message's page, at each end, and for a page that is copied within a node.
    pub page: Duration,
    /// For a page that nobody has touched.
    pub fresh_page: Duration,
    /// For each number that the workload's kernel updates, or each product in matmul.
    pub element_seconds: f64,
}

#[derive(Clone, Debug)]
pub struct Experiment {
    pub nodes: usize,
    pub workload: Workload,
    pub arrangement: Arrangement,
    pub fabric: Fabric,
    pub costs: Costs,
    /// Whether the work is followed by a memory checkpoint, and the death of a node.
    pub recovers: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Load {
    /// Leaves out the messages of collective calls, which the access trees do not change.
    pub messages: usize,
    pub bytes: usize,
}

/// All fields but the last two measure the work between the set-up and the checkpoint.
#[derive(Clone, Debug, Default)]
pub struct Outcome {
    pub time: Duration,
    /// The most messages and the most bytes that a node has sent and received, perhaps not the same
    /// node.
    pub busiest_node: Load,
    /// The most bytes that crossed a link in one direction.
    pub busiest_link_bytes: usize,
    pub messages: usize,
    /// The most other nodes that one has sent to.
    pub most_peers: usize,
    pub uses: Vec<StripeUse>,
    pub checkpoint_time: Duration,
    pub recovery_time: Duration,
}

impl Experiment {
    pub fn run(&self) -> Result<Outcome, Violation> {
        let mut engine = engine::Engine::new(self);
        engine.run(|rank| self.workload.set_up(rank, self.nodes))?;
        engine.forget_loads();
        let time = engine.run(|rank| self.workload.work(rank, self.nodes))?;
        let mut outcome = Outcome { time, ..engine.loads() };
        if self.recovers {
            outcome.checkpoint_time =
                engine.run(|_| Box::new([workload::RankOp::Checkpoint].into_iter()))?;
            outcome.recovery_time = engine.restart(self.nodes / 2)?;
        }
        Ok(outcome)
    }
}
