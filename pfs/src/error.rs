//! What can go wrong with a store, in the words that the user reads.

use std::io::{self, ErrorKind};

use crate::FolderId;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Disk(DiskError),

    #[error("cannot list the store's folder: {0}")]
    Listing(io::Error),

    /// The source of an import or the sink of an export has failed.
    #[error(transparent)]
    Stream(io::Error),

    #[error(
        "{folder} has storage format {version}, which a newer pagemesh wrote. Upgrade this one"
    )]
    NewerFormat { folder: FolderId, version: u32 },

    #[error(
        "{odd} belongs to another store than {usual}. Move it away, or put the right \
         folder back"
    )]
    ForeignFolder { odd: FolderId, usual: FolderId },

    #[error(
        "{found_at} is the folder of node {}. Give each folder its own name back",
        belongs_to.0
    )]
    MisplacedFolder { found_at: FolderId, belongs_to: FolderId },

    #[error(
        "{0} and {1} come from copies of the store that were changed separately. Put the \
         folders of one copy together"
    )]
    Diverged(FolderId, FolderId),

    #[error(
        "the folders hold pages, but none has a readable catalogue. Restore them from a backup, or \
         remove them to start afresh"
    )]
    NoCatalogue,

    #[error(
        "the folders {} are missing, and the store can spare only one. Put them back. To give up \
         their pages instead, make empty folders of those names",
        .0.iter().map(FolderId::to_string).collect::<Vec<_>>().join(", ")
    )]
    FoldersMissing(Vec<FolderId>),

    #[error(
        "{folder}/catalogue-{commit}.committed is damaged or cannot be read, and the other folders are older. Check its permissions, or restore it \
         from a backup; or remove it, which gives up all that was stored since"
    )]
    NewestUnreadable { folder: FolderId, commit: u64 },

    #[error("the store has no file named {0:?}. `pagemesh fs ls` lists its files")]
    NoSuchFile(String),

    #[error("a file's name must have 1 to {limit} bytes, not {length}")]
    BadName { length: usize, limit: usize },

    #[error("a file's name must not start with a NUL character")]
    ReservedName,

    #[error("{0} has lost its index of a file")]
    IndexLost(FolderId),

    #[error(
        "{0}. The file's pages have been removed, but it is still listed: remove it again then"
    )]
    RemovalUnfinished(DiskError),

    #[error("a store can hold at most {0} files. Remove some")]
    TooManyFiles(usize),

    #[error("a file can have at most {0} bytes")]
    FileTooLarge(usize),

    #[error(
        "every copy of the {} is damaged or missing at offset {offset}. Make it again, or restore the \
         store's folders from a backup",
        crate::file_table::describe_file(name)
    )]
    Lost { name: String, offset: usize },
}

/// A call to one folder's disk has failed.
#[derive(Debug, thiserror::Error)]
#[error("{}. {}", self.cause(), self.remedy())]
pub struct DiskError {
    pub folder: FolderId,
    pub error: io::Error,
}

impl DiskError {
    pub fn is_full(&self) -> bool {
        matches!(
            self.error.kind(),
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge
        )
    }

    pub fn cause(&self) -> String {
        let Self { folder, error } = self;
        if self.is_full() {
            format!("the disk of {folder} is full: {error}")
        } else {
            format!("cannot use the folder {folder}: {error}")
        }
    }

    pub fn remedy(&self) -> &'static str {
        if self.is_full() {
            "Free some space or raise the quota, and try again"
        } else {
            "Check its disk, and the owner and permissions of it and its files. If it is beyond \
             repair, move it away: the store can spare one folder"
        }
    }
}

impl Error {
    pub(crate) fn on_disk(folder: FolderId, error: io::Error) -> Self {
        Self::Disk(DiskError { folder, error })
    }
}
