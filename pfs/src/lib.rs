//! Internal to pagemesh, with no stable interface: how pages are named and where they are placed.

mod pages;
pub mod placement;

pub use pages::{PageMask, Pages, Striping};
pub use placement::NodeId;
