//! Real jobs through the built command: real processes, page faults, sockets and signals.

mod arrays;
mod c;
mod collectives;
mod consistency;
mod disks;
mod drills;
mod ending;
mod examples;
mod files;
mod fs;
mod harness;
mod machine;
mod many_files;
mod mappings;
mod matrices;
mod members;
mod memory;
mod observing;
mod phases;
mod recovery;
mod reports;
mod scale;
mod standing;
mod versions;
