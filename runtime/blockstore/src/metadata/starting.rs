//! Coming up: makes groups of the copies that the nodes have loaded.

use std::collections::{BTreeMap, BTreeSet};

use pagemesh_blockstore_client::{GroupId, ProviderId};

use super::{Backup, StoreMetadata, StorePhase};
use crate::save::{LoadReport, SavedCopy};

const MAX_TROUBLES: usize = 16;

impl StoreMetadata {
    pub(super) fn take_in_save(&mut self, place: usize, restored: LoadReport) {
        let StorePhase::Starting { lacks_listing, lost } = &mut self.phase else { return };
        self.troubles.extend(restored.troubles);
        self.troubles.truncate(MAX_TROUBLES);
        self.loaded.insert(place, restored.held);
        if let Some(listing) = restored.listing.filter(|_| std::mem::take(lacks_listing)) {
            let lost_before = listing.iter().filter(|listed| listed.is_lost);
            lost.extend(lost_before.map(|listed| (listed.id, listed.newest_copy)));
            listing.into_iter().for_each(|listed| self.insert(listed.id, listed.spec));
        }
    }

    /// Gives each group as its members the nodes whose copy is from the newest save.
    fn create_loaded_groups(&mut self, lost: &BTreeMap<GroupId, Option<u64>>) {
        let mut copies = BTreeMap::<GroupId, Vec<(ProviderId, SavedCopy)>>::new();
        for (place, held) in std::mem::take(&mut self.loaded) {
            for (id, copy) in held {
                copies.entry(id).or_default().push((self.nodes[&place].provider, copy));
            }
        }
        for id in Vec::from_iter(self.entries.keys().copied()) {
            let copies = copies.remove(&id).unwrap_or_default();
            let newest = copies.iter().map(|&(_, copy)| copy).max_by_key(|copy| copy.save_number);
            let entry = self.entries.get_mut(&id).expect("it was just listed");
            let Some(SavedCopy { save_number, saved_at }) = newest else {
                entry.backup = Backup::Missing;
                continue;
            };
            entry.backup =
                Backup::Saved { save_number, saved_at, is_stale: lost.contains_key(&id) };
            let holders = copies.iter().filter(|(_, copy)| copy.save_number == save_number);
            let members = holders.map(|&(node, _)| node).take(entry.spec.copies).collect();
            self.set_first_members(id, members);
        }
    }

    pub(super) fn finish_starting(
        &mut self,
        lacks_listing: bool,
        lost: &BTreeMap<GroupId, Option<u64>>,
    ) {
        self.create_loaded_groups(lost);
        let missing =
            self.entries.iter().filter(|(id, entry)| match (lost.get(id), entry.backup) {
                (None, _) => entry.is_lost(),
                // A newer copy is missing. The next save would count the older one as current, and
                // remove the newer one's file.
                (Some(&newest), Backup::Saved { save_number, .. }) => Some(save_number) < newest,
                (Some(_), Backup::None | Backup::Missing) => false,
            });
        let missing: Vec<_> = missing.map(|(&id, _)| self.title(id)).collect();
        let loss = match &missing[..] {
            _ if lacks_listing => Some("the store's save cannot be read".to_owned()),
            [] => None,
            [only] => Some(format!("the store's save has no good copy of {only}")),
            [first, rest @ ..] => Some(format!(
                "the store's save has no good copy of {first}, and of {} more",
                rest.len()
            )),
        };
        self.phase = match loss {
            Some(loss) if !self.settings.accepts_loss => StorePhase::Failed(format!(
                "{loss}. Put back the node folders or hosts that it had when it went down, or come up without that with --accept-loss"
            )),
            loss => {
                self.troubles.extend(loss);
                StorePhase::Serving
            }
        };
        let still_lost = lost.keys().filter(|id| self.entries[id].is_lost());
        let titles = BTreeSet::from_iter(still_lost.map(|&id| self.title(id)));
        let warning = |title| {
            format!("{title} was lost before the store went down, and no save has a copy of it")
        };
        self.troubles.extend(titles.into_iter().take(MAX_TROUBLES).map(warning));
        self.effects.is_all_changed = true;
        self.repair_all();
    }
}
