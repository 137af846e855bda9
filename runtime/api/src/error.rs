//! The library's error type.

use std::fmt;

/// The result of a call to this library.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong. The message names the cause and the remedy.
#[derive(Clone)]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// The broad cause of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The program was not started by `pagemesh run`.
    NotInJob,
    /// The kernel, a container or a limit stands in the way; see `pagemesh doctor`.
    Unsupported,
    /// The call or its arguments are wrong. Nothing was done.
    InvalidUse,
    /// The job cannot do what was asked, for instance for lack of room. Nothing was done.
    Refused,
    /// The rank cannot talk to its node.
    Disconnected,
    /// The store has nothing of that name or id.
    NotFound,
    /// The store already has something of that name.
    AlreadyExists,
    /// The store took this client for dead, and has released what it held. Nothing was done.
    LeaseLost,
    /// More copies were lost at once than the data could stand.
    DataLost,
    /// The store is down or out of reach. An update may or may not have been made.
    Unavailable,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        Self { kind, message: message.to_string() }
    }

    pub(crate) fn invalid_use(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::InvalidUse, message)
    }

    /// The broad cause.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.message)
    }
}

// This is what the user reads when `main` returns the error.
impl fmt::Debug for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

impl std::error::Error for Error {}
