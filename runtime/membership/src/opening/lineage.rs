//! Checks, before anything is written, that the folders on a job's hosts are states of one store.
//! Node-local disks keep whatever earlier jobs left on them.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Result, bail, ensure};
use pagemesh_pfs::{FolderId, FolderSummary};

use super::disk_calls::FolderFacts;
use crate::Record;

/// Finds the empty folders that conflict with others, each with its place. Fails if two folders
/// that hold data conflict.
pub fn find_empty_strays(
    seen: &[&[FolderFacts]],
    record: &Record,
    root: &Path,
) -> Result<Vec<(usize, FolderId)>> {
    let folders = seen.iter().enumerate().flat_map(|(place, folders)| {
        folders.iter().filter_map(move |folder| Some((place, folder.id, folder.summary.as_ref()?)))
    });
    let states: BTreeSet<&FolderSummary> = folders.clone().map(|(.., summary)| summary).collect();
    let folders_in = |state| folders.clone().filter(move |&(.., summary)| summary == state);
    let hosts_of = |state| record.hosts(folders_in(state).map(|(place, ..)| place));
    let mut strays = Vec::new();
    for &state in &states {
        let mut rivals = states.iter().filter(|other| !state.agrees_with(other));
        if state.is_empty && rivals.clone().next().is_some() {
            strays.extend(folders_in(state).map(|(place, id, _)| (place, id)));
        } else if let Some(rival) = rivals.find(|rival| !rival.is_empty) {
            bail!(
                "the folders in {root:?} on {} and on {} belong to different stores, or to copies that \
                 were changed separately. Leave one set of hosts out, or move its folders away",
                hosts_of(state),
                hosts_of(rival)
            );
        }
    }
    Ok(strays)
}

/// Fails if more than one of the `chosen` folders is missing or out of date. A store can rebuild
/// one folder. With more, it would give up pages that a host outside the job may well have.
pub fn check_complete<'a>(
    chosen: impl Iterator<Item = (FolderId, Option<&'a FolderFacts>)>,
    commit: u64,
    root: &Path,
) -> Result<()> {
    let is_behind = |folder: &FolderFacts| {
        folder.summary.as_ref().is_some_and(|summary| summary.highest < commit)
    };
    let lacking = chosen.filter(|(_, folder)| folder.is_none_or(is_behind));
    let lacking: Vec<_> = lacking.map(|(id, _)| id.to_string()).collect();
    ensure!(
        lacking.len() < 2,
        "the folders {} in {root:?} are missing or out of date on these hosts, and the store can spare \
         only one. Add the hosts that last ran those nodes. To give up their pages instead, make empty \
         folders of those names",
        lacking.join(", ")
    );
    Ok(())
}
