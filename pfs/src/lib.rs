//! Internal to pagemesh, with no stable interface: the parallel file store.
//!
//! A [`Folder`] is one node's checksummed pages and its copy of the [`Catalogue`]. During a job,
//! each node runs [`DiskTask`]s on its own. A [`Store`] is all the folders together, while no job
//! runs. Both reach the disk only through [`Disk`], so the simulator can cut the power at any call.
//! `docs/storage.md` has the byte layout.

mod catalogue;
pub mod collision;
mod disk;
mod error;
mod file_table;
mod folder;
mod index;
mod local_disk;
mod names;
mod page_file;
mod pages;
mod payload;
mod placement;
pub mod record;
mod slots;
mod store;
mod task;

pub use catalogue::{Catalogue, MAX_FILES, check_name, resize_folders};
pub use disk::{Disk, Disks, commit_file, prepare_file};
pub use error::{DiskError, Error, Result};
pub use file_table::{FileEntry, FileId, FileTable, describe_file};
pub use folder::{Area, Folder};
pub use local_disk::{LocalDisk, LocalDisks};
pub use names::FolderId;
pub use page_file::Layer;
pub use pages::{PageMask, Pages, Striping};
pub use payload::Payload;
pub use placement::{Layout, NodeId};
pub use store::{CheckReport, CheckScope, FolderSummary, Import, Store};
pub use task::{DiskOutput, DiskTask};
