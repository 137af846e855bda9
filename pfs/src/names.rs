//! The names of the files in a node's folder. Users' names never appear in them.

use std::fmt;

use crate::FileId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Name {
    /// The catalogue of a commit that is decided.
    Committed(u64),
    /// The catalogue of a commit that this node is ready for.
    Prepared(u64),
    Pages(FileId),
    Index {
        file: FileId,
        version: u64,
    },
    /// An index on its way to replacing another.
    Draft,
    Swap,
    Recovery,
}

impl fmt::Display for Name {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Committed(commit) => write!(formatter, "catalogue-{commit}.committed"),
            Self::Prepared(commit) => write!(formatter, "catalogue-{commit}.prepared"),
            Self::Pages(FileId(file)) => write!(formatter, "file-{file}.pages"),
            Self::Index { file: FileId(file), version } => {
                write!(formatter, "file-{file}-{version}.index")
            }
            Self::Draft => write!(formatter, "draft.index"),
            Self::Swap => write!(formatter, "swap.pages"),
            Self::Recovery => write!(formatter, "recovery.pages"),
        }
    }
}

impl Name {
    /// `None` for a file that is not ours, which is then left alone.
    pub fn parse(text: &str) -> Option<Self> {
        let mut numbers = text.split(['-', '.']).filter_map(|part| part.parse().ok());
        let (first, second) = (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0));
        let file = FileId(first);
        let candidates = [
            Self::Committed(first),
            Self::Prepared(first),
            Self::Pages(file),
            Self::Index { file, version: second },
            Self::Draft,
            Self::Swap,
            Self::Recovery,
        ];
        candidates.into_iter().find(|name| name.to_string() == text)
    }
}
