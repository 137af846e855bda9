//! Plans a save: which groups it lists, which nodes write them, and which are saved as lost.

use std::collections::{BTreeMap, BTreeSet};

use pagemesh_blockstore_client::{GroupId, Protocol, ProviderId};

use super::{Backup, GroupRecord, GroupSpec, StoreMetadata, StorePhase};
use crate::group::{Ballot, CopyStates, Quorum};
use crate::save::{ListedGroup, SaveDescriptor, SaveId, SaveLineage};

/// A warning names this many groups, and counts the rest.
const MAX_NAMED: usize = 8;

/// The nodes that are to write each group that has a surviving copy.
type Writers = BTreeMap<GroupId, Vec<ProviderId>>;

impl GroupRecord {
    /// Whether no update can have been answered that all these halted members lack. The agents that
    /// are missing may have started later epochs, but a leader of one needs promises from this
    /// epoch's members: under write-all from at least one, and otherwise from half.
    fn is_pinned_by(&self, is_halted: impl Fn(ProviderId) -> bool) -> bool {
        let protocol = self.spec.protocol;
        let current = self.config.promise_quorum(protocol);
        !self.is_lost()
            && self.config.former.iter().chain([&current]).all(|Quorum { of, .. }| {
                let halted = of.iter().filter(|&&member| is_halted(member)).count();
                match protocol {
                    Protocol::WriteAll => halted == of.len(),
                    Protocol::Majority => halted > of.len() / 2,
                }
            })
    }
}

impl StoreMetadata {
    /// Lists the groups for a save. `lost` has those without a current copy. If such a block has no
    /// copy at all, and has taken the name of a saved block, the saved one is listed in its place,
    /// and so comes back.
    fn descriptor(
        &self,
        lineage: SaveLineage,
        id: SaveId,
        lost: &BTreeSet<GroupId>,
        has_copy: impl Fn(GroupId) -> bool,
    ) -> SaveDescriptor {
        let mut listing = BTreeMap::new();
        let own_number = id.number;
        for (&id, entry) in &self.entries {
            let is_lost = lost.contains(&id);
            let newest_copy = match entry.backup {
                _ if !is_lost => None,
                _ if has_copy(id) => Some(own_number),
                Backup::Saved { save_number, .. } => Some(save_number),
                Backup::None | Backup::Missing => None,
            };
            let listed =
                |id, spec: &GroupSpec| ListedGroup { id, spec: spec.clone(), is_lost, newest_copy };
            match entry.replaced.as_deref().filter(|_| is_lost && !has_copy(id)) {
                Some((id, spec)) => _ = listing.insert(*id, listed(*id, spec)),
                None => _ = listing.entry(id).or_insert(listed(id, &entry.spec)),
            }
        }
        let (lineage, listing) = (lineage.followed_by(id), listing.into_values().collect());
        SaveDescriptor { id, lineage, is_partial: false, listing }
    }

    /// The descriptor of the save that is being written, and the copies that `node` is to write.
    pub(crate) fn node_save_plan(
        &self,
        node: ProviderId,
    ) -> Option<(SaveDescriptor, Vec<GroupId>)> {
        let StorePhase::Saving { save, lost, given_up, .. } = &self.phase else { return None };
        let lost = lost | given_up;
        let held = self.entries.iter().filter(|(_, entry)| entry.config.members.contains(&node));
        let copies = held.map(|(&id, _)| id).filter(|id| !lost.contains(id)).collect();
        Some((self.descriptor(self.lineage.clone(), *save, &lost, |_| false), copies))
    }

    /// Only the newest copies of a group are written, so that all in one save are equal. Drafts are
    /// saved too, because the missing agents may have published one.
    pub(crate) fn plan_forced_save(
        &self,
        nodes: &BTreeMap<ProviderId, CopyStates>,
        is_partial: bool,
        run: u64,
    ) -> Result<(SaveDescriptor, Writers), String> {
        if self.roster == 0
            || matches!(self.phase, StorePhase::Starting { .. } | StorePhase::Failed(_))
        {
            return Err(
                "it has not come up, so its last save has everything. End it with --without-saving"
                    .to_owned(),
            );
        }
        let (mut lost, mut writers) = (BTreeSet::new(), Writers::new());
        for (&id, entry) in &self.entries {
            let copies = BTreeMap::from_iter(
                nodes.iter().filter_map(|(&node, copies)| Some((node, copies.get(&id)?))),
            );
            let is_current = entry.is_pinned_by(|member| copies.contains_key(&member))
                && copies.values().all(|copy| copy.epoch <= entry.config.epoch);
            lost.extend((!is_current).then_some(id));
            // A copy that no leader has updated is blank, or as an earlier save has it.
            let newest = copies.values().map(|copy| copy.version).max();
            if let Some(newest) =
                newest.filter(|newest| is_current || newest.ballot != Ballot::default())
            {
                let holders = copies.iter().filter(|(_, copy)| copy.version == newest);
                writers.insert(id, holders.map(|(&node, _)| node).collect());
            }
        }
        let id = SaveId { number: self.save.number + 1, run, ..self.save };
        let lineage = self.lineage.clone().followed_by(self.save);
        let descriptor = self.descriptor(lineage, id, &lost, |id| writers.contains_key(&id));
        Ok((SaveDescriptor { is_partial, ..descriptor }, writers))
    }

    /// Warnings about the groups for which a save has no current copy.
    pub(crate) fn describe_unsaved(
        &self,
        descriptor: &SaveDescriptor,
        has_copy: impl Fn(GroupId) -> bool,
    ) -> Vec<String> {
        let mut titles = BTreeMap::<_, BTreeSet<_>>::new();
        for ListedGroup { id, spec, .. } in
            descriptor.listing.iter().filter(|listed| listed.is_lost)
        {
            // A block that the metadata lacks is listed in place of one that has replaced it.
            let fate = match self.entries.get(id).map(|entry| entry.backup) {
                _ if has_copy(*id) => "saved from a copy that may lack the last updates",
                None | Some(Backup::Saved { .. }) => {
                    "lost, and the next `up` brings back what an earlier save has"
                }
                Some(Backup::None | Backup::Missing) => "saved as lost",
            };
            titles.entry(fate).or_default().insert(spec.title(*id));
        }
        let warning = |(fate, titles): (&str, BTreeSet<String>)| {
            let more = titles.len().saturating_sub(MAX_NAMED);
            let named = titles.into_iter().take(MAX_NAMED);
            let all = Vec::from_iter(named.chain((more > 0).then(|| format!("and {more} more"))));
            format!("{fate}: {}", all.join(", "))
        };
        titles.into_iter().map(warning).collect()
    }
}
