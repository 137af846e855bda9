//! Internal to pagemesh, with no stable interface: one node's logic as a state machine.
//!
//! Nothing here opens a socket or a file, reads a clock or starts a thread. A driver gives each
//! [`Event`] to [`Node::handle`] and carries out the resulting [`Action`]s in order. The protocol
//! names pages; the driver moves their bytes. Messages between two nodes must arrive in order.

mod action;
mod arrays;
mod coherence;
mod collective;
mod config;
mod event;
mod failure;
mod locks;
mod message;
mod node;
mod outbox;

pub use action::Action;
pub use collective::{Call, Contribution, Effect, Outcome};
pub use config::{Config, Rank, Thread};
pub use event::{Access, Event};
pub use failure::Failure;
pub use message::{Envelope, Message, Order, Transfer};
pub use node::Node;
