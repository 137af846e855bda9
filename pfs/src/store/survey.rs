//! Finds a store's last commit from what its folders hold.

use std::collections::BTreeMap;
use std::io;

use serde::{Deserialize, Serialize};

use crate::catalogue::have_diverged;
use crate::disk::read_whole;
use crate::names::Name;
use crate::record::Unreadable;
use crate::{Catalogue, Disk, Error, NodeId, Result};

/// What one folder says of itself.
#[derive(Default)]
pub(super) struct Survey {
    /// Its newest committed catalogue that can be read, and the node that it was written for.
    committed: Option<(NodeId, Catalogue)>,
    /// The highest commit that it has had any part in.
    pub highest: u64,
    /// The highest that it has committed, whether or not that catalogue can be read.
    decided: u64,
    /// Whether it holds anything that a store without a commit would not.
    has_contents: bool,
    newer_format: Option<(u32, bool)>,
}

impl Survey {
    pub fn take(disk: &mut impl Disk) -> io::Result<Self> {
        let mut survey = Self::default();
        for text in disk.list()? {
            let Some(name) = Name::parse(&text) else { continue };
            survey.has_contents |= !matches!(name, Name::Prepared(_) | Name::Swap | Name::Recovery);
            if let Name::Committed(commit)
            | Name::Prepared(commit)
            | Name::Index { version: commit, .. } = name
            {
                survey.highest = survey.highest.max(commit);
            }
            if let Name::Committed(commit) = name {
                survey.decided = survey.decided.max(commit);
            }
            if let Name::Committed(commit) = name
                && let Some(bytes) = read_whole(disk, &text)?
            {
                match Catalogue::decode(&bytes) {
                    Ok(found) if found.1.commit == commit && survey.commit() < Some(commit) => {
                        survey.committed = Some(found)
                    }
                    Err(Unreadable::Newer { version, is_intact }) => {
                        survey.newer_format = Some((version, is_intact))
                    }
                    _ => {}
                }
            }
        }
        Ok(survey)
    }

    pub fn commit(&self) -> Option<u64> {
        self.committed.as_ref().map(|(_, catalogue)| catalogue.commit)
    }
}

/// Enough of a folder to compare it with others.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Glance {
    pub store: [u8; 16],
    pub commit: u64,
    /// The highest commit that the folder has had any part in.
    pub highest: u64,
    /// The store has no file and no checkpoint.
    pub is_empty: bool,
    pub lineage: Vec<(u64, u64)>,
}

impl Glance {
    /// `None` for a folder with no readable catalogue.
    pub fn take(disk: &mut impl Disk) -> Option<Self> {
        let survey = Survey::take(disk).ok()?;
        let Catalogue { store, commit, files, checkpoint, lineage, .. } = survey.committed?.1;
        let is_empty = files.is_empty() && checkpoint.is_empty();
        Some(Self { store, commit, highest: survey.highest, is_empty, lineage })
    }

    /// Whether the two are states of one store, and the one has come from the other.
    pub fn agrees_with(&self, other: &Self) -> bool {
        self.store == other.store && !have_diverged(&self.lineage, &other.lineage)
    }
}

/// The newest catalogue that any node has committed. All nodes had prepared it before that one did.
pub(super) fn decide(surveys: &BTreeMap<NodeId, Survey>) -> Result<Option<Catalogue>> {
    let found: Vec<_> = surveys
        .iter()
        .filter_map(|(&node, survey)| Some((node, survey.committed.as_ref()?)))
        .collect();
    for (&node, survey) in surveys {
        if let Some((version, _)) =
            survey.newer_format.filter(|&(_, is_intact)| is_intact || found.is_empty())
        {
            return Err(Error::NewerFormat { node, version });
        }
    }
    let members_of =
        |store| found.iter().filter(|(_, (_, catalogue))| catalogue.store == store).count();
    let Some(&(usual, (_, newest))) = found
        .iter()
        .rev()
        .max_by_key(|(_, (_, catalogue))| (members_of(catalogue.store), catalogue.commit))
    else {
        return if surveys.values().any(|survey| survey.has_contents) {
            Err(Error::NoCatalogue)
        } else {
            Ok(None)
        };
    };
    for &(node, &(belongs_to, ref catalogue)) in &found {
        if catalogue.store != newest.store {
            return Err(Error::ForeignFolder { odd: node, usual });
        } else if belongs_to != node {
            return Err(Error::MisplacedFolder { found_at: node, belongs_to });
        } else if have_diverged(&catalogue.lineage, &newest.lineage) {
            return Err(Error::Diverged(usual, node));
        }
    }
    match surveys.iter().find(|(_, survey)| survey.decided > newest.commit) {
        Some((&node, survey)) => Err(Error::NewestUnreadable { node, commit: survey.decided }),
        None => Ok(Some(newest.clone())),
    }
}
