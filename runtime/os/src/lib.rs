//! Internal to pagemesh, with no stable interface: what it needs of Linux, for ranks, nodes and agents.
//!
//! - Memory: a node's memfd ([`create_memory`]), a rank's mapping of it ([`SharedSpace`]), and the
//!   fault back end between them, whose node side is a [`PageTable`].
//! - The channel from a rank to its node: the [`Socket`], the messages on it, which released
//!   programs fix, the lifeline that ends a rank with its node, and in shared memory a barrier, the
//!   [`Mailbox`] and the [`RevocationList`].
//! - Processes: starting and reaping them ([`process`]), and their cores ([`scheduling`]).
//! - The [`Poller`] under every event loop, and [`Output`], which replaces a file atomically.

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
compile_error!("pagemesh needs 64-bit Linux");

mod barrier;
pub mod codec;
mod diagnosis;
mod faults;
mod frame_access;
mod kernel_error;
mod lifeline;
mod mailbox;
mod mapping;
mod memory_file;
mod message;
#[cfg(feature = "output")]
mod output;
mod poller;
pub mod process;
mod revocation_list;
pub mod scheduling;
mod shared_words;
mod socket;
mod space;

pub use barrier::SharedBarrier;
pub use faults::{AddressRuns, Fault, PageTable, open_page_table};
pub use frame_access::FrameAccess;
pub use kernel_error::KernelError;
pub use lifeline::NodeAddress;
pub use mailbox::Mailbox;
pub use mapping::Mapping;
pub use memory_file::{check_not_removed, create_memory, page_bytes};
pub use message::{
    Effect, JobInfo, MAX_EXCHANGE_BYTES, MAX_RANKS, NodeAnswer, Operation, RankRequest, VERSION,
    VERSION_WITHOUT_MAPPING_CHANGES, VERSION_WITHOUT_SHORT_CUTS, WireLevel, environment,
};
#[cfg(feature = "output")]
pub use output::Output;
pub use poller::{Interest, Poller, Ready, wait_readable};
pub use revocation_list::{Revocation, RevocationList};
pub use socket::{Listener, Socket};
pub use space::{SharedSpace, probe};
