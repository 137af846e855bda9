//! Internal to pagemesh, with no stable interface: the logic of a standing store, without I/O.
//!
//! The agents keep the [`Catalogue`] through Raft: the nodes, and which of them have copies of what.
//! Each agent is a [`Manager`], and each node a [`Provider`]. The copies of one block, or of one
//! class of a tuple space, form a replicated group, which orders its updates without the agents.

mod answers;
mod block;
mod catalogue;
mod class;
mod group;
mod machine;
mod manager;
mod provider;
pub mod save;

pub use catalogue::{
    Applicant, BlockView, Catalogue, ClassSpec, GroupView, NodeState, NodeView, Overview, Phase,
    Restored, Settings, SpaceView, Spec,
};
pub use manager::{Duty, Ending, Manager, ManagerMessage};
pub use provider::{Envelope, Notice, Order, Provider, ProviderMessage};
