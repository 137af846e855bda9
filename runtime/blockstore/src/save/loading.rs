//! A node's part in coming up: loading the files that it has been assigned.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Read};

use pagemesh_blockstore_client::GroupId;
use serde::{Deserialize, Serialize};

use super::format::read_head;
use super::{ListedGroup, SaveFile, SaveId};
use crate::state_machine::StateMachine;

/// The copies that a node has loaded, each with the number of its save.
pub type LoadedCopies = BTreeMap<GroupId, (Box<dyn StateMachine>, u64)>;

/// The files that one node is to load.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct LoadPlan {
    pub(super) files: Vec<SaveFile>,
    pub(super) last: SaveId,
    /// The groups that the last save lists as lost. Nothing else is taken from earlier saves.
    pub(super) lost: BTreeSet<GroupId>,
}

/// Where a loaded copy is from. All the copies of a group in one save are equal.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct SavedCopy {
    pub save_number: u64,
    /// When the copy was saved, in seconds since 1970.
    pub saved_at: u64,
}

/// What a node has found in its files.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct LoadReport {
    /// The listing of the last save, if the node has read a file of it.
    pub listing: Option<Vec<ListedGroup>>,
    pub held: BTreeMap<GroupId, SavedCopy>,
    pub troubles: Vec<String>,
}

impl LoadPlan {
    /// Loads the wanted copies of one file, and returns how many of them are damaged.
    pub(super) fn load_file(
        &self,
        save: SaveId,
        mut reader: impl Read,
        changed_at: u64,
        loaded: &mut LoadedCopies,
        report: &mut LoadReport,
    ) -> io::Result<usize> {
        let (head, mut damaged) = (read_head(&mut reader, save)?, 0);
        let source =
            SavedCopy { save_number: save.number, saved_at: head.saved_at.unwrap_or(changed_at) };
        for (&ListedGroup { id, ref spec, .. }, snapshot) in head.read_copies(reader) {
            let is_lost = self.lost.contains(&id);
            let has_better =
                report.held.get(&id).is_some_and(|held| held.save_number > save.number);
            if has_better || save != self.last && !is_lost {
                continue;
            }
            let mut machine = spec.blank_state(id);
            if snapshot.and_then(|snapshot| machine.restore(snapshot)).is_none() {
                damaged += 1;
                continue;
            }
            machine.forget_clients();
            if is_lost {
                machine.on_rolled_back(self.last.number);
            }
            loaded.insert(id, (machine, save.number));
            report.held.insert(id, source);
        }
        if save == self.last {
            report.listing = Some(head.descriptor.listing);
        }
        Ok(damaged)
    }
}
