//! Internal to pagemesh, with no stable interface: one node's logic as a state machine.
//!
//! Nothing here opens a socket or a file, reads a clock or starts a thread. A driver gives each
//! [`Event`] to [`Node::handle`] and carries out the resulting [`Action`]s in order. The protocol
//! names pages; the driver moves their bytes. An action that needs bytes names their
//! [`PayloadSource`]. Messages between two nodes must arrive in order, and disk tasks must be done
//! in order.
//!
//! Each part owns its state and uses only the parts below it. What a higher part must do next, a
//! lower one returns.
//!
//! | Part | Its job | Uses |
//! | --- | --- | --- |
//! | `node` | Owns the parts, and routes each event to them | all |
//! | `procedure` | The stages of a checkpoint, a rollback or the freeing of an array | `checkpointing`, `synchronisation` |
//! | `coherence` | The write-invalidate protocol | the next three |
//! | `checkpointing` | Recovery copies, commits and rollback | `paging` |
//! | `prediction` | Proposes pages to fetch before they are touched | `paging`, read-only |
//! | `paging` | Which pages are in memory; the budget, eviction and the disk | |
//! | `synchronisation` | Collective calls and locks | |
//!
//! The other modules are the vocabulary that the parts share.

mod action;
mod arrays;
mod call;
mod checkpointing;
mod coherence;
mod config;
mod counters;
mod event;
mod failure;
mod message;
mod node;
mod outbox;
mod paging;
mod placement;
mod prediction;
mod procedure;
mod rank;
mod stride;
mod synchronisation;

pub use action::{Action, PayloadSource, SnapshotKind};
pub use call::{ArrayName, CollectiveCall, CollectiveOp, CollectiveResult, Contribution, OpenMode};
use config::EpochConfig;
pub use config::{Arrangement, Config};
pub use counters::{Counters, Metric};
pub use event::Event;
pub use failure::Failure;
pub use message::{CoherenceMessage, Envelope, Message, PageReply, Transfer, TransferOrder};
pub use node::Node;
pub use placement::{FAN_OUT, ManagerMap, NodePosition, StripeUse, StripeUseCounter, Topology};
pub use rank::{Access, Rank, Thread};
pub use stride::StridePattern;
