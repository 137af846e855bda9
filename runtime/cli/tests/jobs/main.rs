//! Real jobs through the built command: real processes, page faults, sockets and signals.

mod arrays;
mod collectives;
mod consistency;
mod ending;
mod examples;
mod harness;
mod machine;
mod observing;
