//! What can go wrong with a store, in the words that the user reads.

use std::io::{self, ErrorKind};

use crate::NodeId;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}", describe_disk_error(*.node, .error))]
    Disk { node: NodeId, error: io::Error },

    #[error("cannot list the store's folder: {0}")]
    Listing(io::Error),

    /// The caller's own input or output.
    #[error(transparent)]
    Stream(io::Error),

    #[error(
        "node-{node} has storage format {version}, which a newer pagemesh wrote. Upgrade this one"
    )]
    NewerFormat { node: NodeId, version: u32 },

    #[error(
        "node-{odd} belongs to another store than node-{usual}. Move it away, or put the right \
         folder back"
    )]
    ForeignFolder { odd: NodeId, usual: NodeId },

    #[error(
        "node-{found_at} is the folder of node {belongs_to}. Give each folder its own name back"
    )]
    MisplacedFolder { found_at: NodeId, belongs_to: NodeId },

    #[error(
        "node-{0} and node-{1} come from copies of the store that were changed separately. Put the \
         folders of one copy together"
    )]
    Diverged(NodeId, NodeId),

    #[error(
        "the folders hold pages, but none has a readable catalogue. Restore them from a backup, or \
         remove them to start afresh"
    )]
    NoCatalogue,

    #[error(
        "the folders {} are missing, and the store can spare only one. Put them back. To give up \
         their pages instead, make empty folders of those names",
        .0.iter().map(|node| format!("node-{node}")).collect::<Vec<_>>().join(", ")
    )]
    FoldersMissing(Vec<NodeId>),

    #[error(
        "node-{node}/catalogue-{commit}.committed is damaged, and the other folders are older. Restore it \
         from a backup; or remove it, which gives up all that was stored since"
    )]
    NewestUnreadable { node: NodeId, commit: u64 },

    #[error("the store has no file named {0:?}. `pagemesh fs ls` lists its files")]
    NoSuchFile(String),

    #[error("a file's name must have 1 to {limit} bytes, not {length}")]
    BadName { length: usize, limit: usize },

    #[error("a file's name must not start with a NUL character")]
    ReservedName,

    #[error(
        "node-{0} has lost its index of a file, so it cannot fill another node. Put back any folder that is \
         gone, and run `pagemesh fs check`; or restore the store's folders from a backup"
    )]
    IndexLost(NodeId),

    #[error("a store can hold at most {0} files. Remove some")]
    TooManyFiles(usize),

    #[error("a file can have at most {0} bytes")]
    FileTooLarge(usize),

    #[error(
        "every copy of the {} is damaged or missing at offset {offset}. Make it again, or restore the \
         store's folders from a backup",
        crate::catalogue::describe_file(name)
    )]
    Lost { name: String, offset: usize },
}

fn describe_disk_error(node: NodeId, error: &io::Error) -> String {
    match error.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => format!(
            "the disk of node-{node} is full: {error}. Free some space or raise the quota, and try again"
        ),
        _ => format!(
            "cannot use the folder node-{node}: {error}. Check its disk, and the owner and permissions of it and its files. If it is beyond repair, move it away: the store can spare one folder"
        ),
    }
}
