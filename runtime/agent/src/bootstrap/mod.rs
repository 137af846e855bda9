//! How agents come to run on their hosts, for jobs and standing stores alike.
//!
//! Either a command starts each agent as an `AgentProcess`, here or through ssh, and sends it a
//! bootstrap message; or an [`ExternalLauncher`] such as mpirun starts them.

pub(crate) mod address;
pub(crate) mod agent_process;
mod config;
mod external_launcher;
pub(crate) mod hosts;
pub(crate) mod message;
mod ssh;

pub use self::config::{ClusterConfig, RendezvousConfig};
pub use self::external_launcher::ExternalLauncher;
