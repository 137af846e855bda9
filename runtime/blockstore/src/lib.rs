//! Internal to pagemesh, with no stable interface: the logic of a standing store. It uses no socket
//! or clock, and reaches disks only through `pagemesh_pfs::Disks`.
//!
//! The agents keep the [`StoreMetadata`] through Raft: the nodes, and which of them have copies of
//! what. Each agent is a [`ClusterManager`], and each node a [`Provider`]. The copies of one block,
//! or of one class of a tuple space, form a replicated group, which orders its updates without the
//! agents.

mod answer_cache;
mod block;
mod class;
mod forced_save;
mod group;
mod manager;
mod metadata;
mod provider;
pub mod save;
mod spec;
mod state_machine;

pub use answer_cache::CallId;
pub use forced_save::{AgentReply, AgentRpc, ForcedSave, force_save};
pub use group::{
    Ballot, GroupConfig, ProviderEnvelope, ProviderMessage, ReplicaReport, ReplicaStatus,
};
pub use manager::{AgentExit, ClusterManager, ManagerAction, ManagerMessage};
pub use metadata::{
    Availability, BlockView, GroupView, MetadataCommand, NodeProfile, NodeState, NodeView,
    Overview, ProviderProcess, SpaceView, StoreMetadata, StorePhase, StoreSettings, peer_id,
    time_to_save,
};
pub use provider::{Provider, ProviderCommand, ProviderEvent};
pub use spec::{ClassSpec, GroupSpec};
