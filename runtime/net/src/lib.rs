//! Internal to pagemesh, with no stable interface: authenticated connections between its processes.
//!
//! There are two kinds, which share their secrets, framing, buffers and TCP layer:
//!
//! - A [`Mesh`] carries messages between processes that come and go: agents, and a standing store's
//!   providers and clients. It may lose a message, and calls again when a connection breaks.
//! - `PageLinks` carry a job's pages between its nodes, in order, over TLS, QUIC or plain TCP. A
//!   broken link ends the epoch. They need the feature `page-links`, so a program's library builds
//!   no QUIC.

mod binding;
mod buffer;
mod framing;
#[cfg(feature = "page-links")]
mod links;
mod mesh;
mod secret;
mod tcp;
pub mod tls;

pub use binding::Binding;
pub use buffer::Buffer;
pub use framing::WireFrame;
#[cfg(feature = "page-links")]
pub use links::{BULK_BYTES, LinkLost, NetworkSetup, PageLinks, TransportKind, quic_settings};
pub use mesh::{Attachment, Greeting, Mesh, MeshEvent, PIECE_BYTES, Priority, Privacy};
pub use secret::{Secret, random_bytes, random_number};
