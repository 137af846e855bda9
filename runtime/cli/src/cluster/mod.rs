//! What differs when a job spans hosts: their names and addresses, and the launchers that users have.

pub mod address;
pub mod hosts;
pub mod letter;
mod options;
pub mod outer;
pub mod rendezvous;
pub mod ssh;

pub use self::options::{ClusterOptions, Reach};
