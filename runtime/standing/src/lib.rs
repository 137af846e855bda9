//! Internal to pagemesh, with no stable interface: the logic of a standing store, without I/O.
//!
//! The agents keep the [`Catalogue`] through Raft: the nodes, and which of them have copies of what.
//! Each agent is a [`Manager`], and each node a [`Provider`]. The copies of one block form a
//! replicated group, which orders its updates without the agents.

mod answers;
mod block;
mod catalogue;
mod group;
mod machine;
mod manager;
mod provider;
pub mod save;

pub use catalogue::{
    Applicant, BlockView, Catalogue, GroupView, NodeState, NodeView, Overview, Phase, Restored,
    Settings, Spec,
};
pub use manager::{Duty, Ending, Manager, ManagerMessage};
pub use provider::{Envelope, Notice, Order, Provider, ProviderMessage};
