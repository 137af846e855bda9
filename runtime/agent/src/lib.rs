//! Internal to pagemesh, with no stable interface: the agents of jobs and of standing stores.
//!
//! An agent is the process beside each node. It agrees with the other agents on who the members
//! are, and starts, watches and replaces its node. The decisions are made by logic without I/O in
//! other crates, and this one gives that logic its sockets, processes, clocks and disks.
//!
//! - [`bootstrap`] starts agents, here or through ssh, and chooses their addresses.
//! - `event_loop` is the loop that every agent runs.
//! - [`job`] launches a job, and drives a `pagemesh_membership::Member` with that loop.
//! - [`standing`] starts and manages a standing store, and drives its `ClusterManager`.
//!
//! Agents and nodes are copies of the running executable, which must pass these first arguments on:
//!
//! | Argument | Function |
//! | --- | --- |
//! | `agent` | [`job::run_launched_agent`] |
//! | `node` | `pagemesh_node::run` |
//! | `standing-agent` | [`standing::run_agent`] |
//! | `provider` | `pagemesh_node::provider::run` |
//! | `run --only-restripe` | [`job::run`] |

mod atomic_file;
pub mod bootstrap;
pub mod console;
mod event_loop;
pub mod job;
pub mod job_folder;
pub mod local_store;
mod lock_file;
pub mod machine;
mod node_process;
pub mod overwrite;
pub mod standing;
pub mod status;
pub mod summary;
