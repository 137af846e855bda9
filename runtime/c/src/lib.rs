//! The C library. Its interface is `include/pagemesh.h`; as a Rust crate it is internal to pagemesh.
//!
//! # Safety
//!
//! Each pointer must be null, which is checked, or lead to what the header says.
#![allow(unsafe_code, clippy::missing_safety_doc)]

mod arrays;
mod blocks;
mod boundary;
mod checkpoints;
mod handles;
mod io;
mod job;
mod synchronisation;
mod tuples;
