//! Chooses the save that a store comes up from, and assigns its files to the nodes.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind, Read};

use serde::{Deserialize, Serialize};

use super::format::read_head;
use super::{LoadPlan, SaveFile, SaveId, SaveLineage, SaveStage, SaveSummary};

/// The saves in the folders that one agent can reach.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct SaveInventory {
    files: Vec<SaveFile>,
    /// The summary of each save that has a file whose head can be read.
    summaries: BTreeMap<SaveId, SaveSummary>,
    /// Why a file that seems to be of a newer release cannot be read.
    too_new: BTreeMap<SaveId, String>,
    /// Why each folder that may have a save cannot be listed.
    pub unlisted: Vec<String>,
}

impl SaveInventory {
    pub(super) fn add<R: Read>(&mut self, file: SaveFile, open: impl FnOnce() -> io::Result<R>) {
        self.files.push(file);
        if self.summaries.contains_key(&file.save) {
            return;
        }
        match open().and_then(|mut reader| read_head(&mut reader, file.save)) {
            Ok(head) => drop(self.summaries.insert(file.save, head.descriptor.summary())),
            Err(error) if error.kind() == ErrorKind::Unsupported => {
                self.too_new.insert(file.save, format!("cannot read {file}: {error}"));
            }
            // The node that is assigned the file reports the damage.
            Err(_) => {}
        }
    }

    /// How many of the folders have a file of the last save.
    pub fn count_last(&self) -> usize {
        let last = last_save(&self.files).ok().flatten();
        self.files.iter().filter(|file| Some(file.save) == last).count()
    }
}

/// How a store comes up.
#[derive(Default)]
pub struct StartupPlan {
    /// The newest save that is whole.
    pub last: Option<SaveId>,
    /// The id that the next save follows: this run's, with the highest number that any folder has.
    pub(crate) next: SaveId,
    pub(crate) lineage: SaveLineage,
    /// What each node is to load, in the order of the inventories.
    pub load_plans: Vec<LoadPlan>,
    pub warnings: Vec<String>,
}

fn last_save(files: &[SaveFile]) -> Result<Option<SaveId>, String> {
    let committed = files.iter().filter(|file| file.stage == SaveStage::Committed);
    let Some(last) = committed.clone().max_by_key(|file| file.save) else { return Ok(None) };
    let is_rival = |other: &&SaveFile| {
        other.save != last.save
            && (other.save.store != last.save.store || other.save.number == last.save.number)
    };
    match committed.clone().find(is_rival) {
        Some(rival) if rival.save.store == last.save.store => Err(format!(
            "some of the store's agents went on after `down --force` and saved too, so there are two last saves, such as {last} and {rival}. Either may have changes that the other lacks. Move all files with one of those names away; the forced save is the earlier one"
        )),
        Some(rival) => Err(format!(
            "the nodes' folders have the saves of two different stores, such as {last} and {rival}. Move one store's save-* files away"
        )),
        None => Ok(Some(last.save)),
    }
}

/// Gives each wanted file to one of the agents that can read it.
fn assign_files(
    inventories: &[SaveInventory],
    is_wanted: impl Fn(SaveId) -> bool,
) -> Vec<Vec<SaveFile>> {
    let mut readers = BTreeMap::<_, Vec<_>>::new();
    for (place, inventory) in inventories.iter().enumerate() {
        for &file in inventory.files.iter().filter(|file| is_wanted(file.save)) {
            readers.entry(file).or_default().push(place);
        }
    }
    let mut assigned = vec![Vec::new(); inventories.len()];
    for (file, readers) in readers {
        let best = readers.into_iter().min_by_key(|&at| (at != file.folder, assigned[at].len()));
        best.into_iter().for_each(|place| assigned[place].push(file));
    }
    assigned
}

impl StartupPlan {
    /// `inventories` are in the order of the nodes, and `run` is a random number.
    pub fn plan(
        inventories: &[SaveInventory],
        accepts_loss: bool,
        run: u64,
    ) -> Result<Self, String> {
        let files = Vec::from_iter(inventories.iter().flat_map(|found| &found.files).copied());
        let summary_of = |save| inventories.iter().find_map(|found| found.summaries.get(&save));
        // If another file of the save can be read, this one's format number is merely damaged.
        let mut too_new = inventories.iter().flat_map(|found| &found.too_new);
        if let Some((_, reason)) = too_new.find(|(save, _)| summary_of(**save).is_none()) {
            return Err(reason.clone());
        }
        let last = last_save(&files)?;
        let unlisted = BTreeSet::from_iter(inventories.iter().flat_map(|found| &found.unlisted));
        let is_past_last = |file: &&SaveFile| {
            last.is_none_or(|last| file.save.store == last.store && file.save.number >= last.number)
        };
        let superseded =
            files.iter().filter(is_past_last).find(|file| file.stage == SaveStage::Kept);
        match (unlisted.first(), superseded) {
            _ if accepts_loss => {}
            (Some(reason), _) if last.is_none() => return Err(reason.to_string()),
            (_, Some(file)) => {
                return Err(format!(
                    "the store's last save is missing: {file} shows that there was a later one. Put back the node folders or hosts that it had when it went down, or come up without that with --accept-loss"
                ));
            }
            _ => {}
        }

        let SaveSummary { lineage, lost, is_partial, .. } =
            last.and_then(summary_of).cloned().unwrap_or_default();
        let mut warnings = Vec::from_iter(unlisted.into_iter().cloned());
        warnings.extend(is_partial.then(|| {
            "the last save was forced without some of the agents. If those went on alone for a while, it lacks what they made, freed or published".to_owned()
        }));
        let passed_over =
            files.iter().filter(|file| Some(file.save) != last && !lineage.includes(file.save));
        warnings.extend(passed_over.max_by_key(|file| file.save.number).map(|file| {
            if file.stage == SaveStage::Prepared && last.is_none_or(|last| file.save.number > last.number) {
                format!("{file} is of a later save that was never marked as whole, and is passed over. To have what it holds instead, run `down --without-saving`, rename it to end in .committed, and run `up` again")
            } else {
                format!("{file} is of a save that the store's contents do not come from. It may have the only copy of something, so its files stay until you remove them")
            }
        }));
        let is_wanted = |save| Some(save) == last || !lost.is_empty() && lineage.includes(save);
        let load_plan =
            |files| LoadPlan { files, last: last.unwrap_or_default(), lost: lost.clone() };
        let load_plans = assign_files(inventories, is_wanted).into_iter().map(load_plan).collect();
        let next = SaveId {
            number: files.iter().map(|file| file.save.number).max().unwrap_or(0),
            store: last.map_or(run, |save| save.store),
            run,
        };
        Ok(Self { last, next, lineage, load_plans, warnings })
    }
}
