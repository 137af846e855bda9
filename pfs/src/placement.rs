//! Which node is in charge of a stripe.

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

/// The modulo function: the node that manages `stripe`.
pub fn primary(stripe: usize, nodes: usize) -> NodeId {
    NodeId(stripe % nodes)
}
