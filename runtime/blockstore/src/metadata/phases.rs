//! A store's phases, and going down to a save.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use pagemesh_blockstore_client::{CALL_TIMEOUT, GroupId, ProviderId};
use serde::{Deserialize, Serialize};

use super::{GroupRecord, NodeRecord, StoreMetadata};
use crate::save::{CompletedSave, SaveId};

const NOT_SAVED: &str = "the store was not saved, and stays up: ";
const SLOWEST_BYTES_PER_SECOND: usize = 5 << 20;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum StorePhase {
    /// The nodes load their saves. `lost` has the groups that were lost before the last save was
    /// made.
    Starting {
        lacks_listing: bool,
        /// Each lost group, with its [`newest_copy`](crate::save::ListedGroup::newest_copy).
        lost: BTreeMap<GroupId, Option<u64>>,
    },
    #[default]
    Serving,
    /// The groups are frozen, and their copies become equal. `lost` counts those that were lost
    /// before. When a signal has forced it, what cannot be saved is given up.
    Closing {
        is_forced: bool,
        lost: usize,
    },
    Saving {
        save: SaveId,
        awaited: BTreeSet<ProviderId>,
        done: BTreeSet<ProviderId>,
        /// The groups that were lost when the writing began. Every file lists the same.
        lost: BTreeSet<GroupId>,
        /// The groups out of reach, which are saved as lost. They are whole again if the store
        /// stays up and their nodes come back.
        given_up: BTreeSet<GroupId>,
    },
    Closed(CompletedSave),
    /// The store cannot come up, and has changed nothing.
    Failed(String),
}

impl StorePhase {
    pub fn is_going_down(&self) -> bool {
        matches!(self, Self::Closing { .. } | Self::Saving { .. })
    }
}

/// After this long, going down counts as stuck.
pub fn time_to_save(bytes: usize) -> Duration {
    CALL_TIMEOUT + Duration::from_secs((bytes / SLOWEST_BYTES_PER_SECOND) as u64)
}

impl StoreMetadata {
    fn out_of_reach(&self) -> impl Iterator<Item = GroupId> {
        let kept = self.entries.iter().filter(|(_, entry)| !entry.is_lost());
        kept.filter(|(_, entry)| !self.is_in_reach(entry)).map(|(&id, _)| id)
    }

    fn lost(&self) -> impl Iterator<Item = GroupId> {
        self.entries.iter().filter(|(_, entry)| entry.is_lost()).map(|(&id, _)| id)
    }

    pub(super) fn close(&mut self, is_forced: bool) {
        if let StorePhase::Closing { is_forced: was_forced, .. } = &mut self.phase {
            *was_forced |= is_forced;
        }
        if self.phase != StorePhase::Serving {
            return;
        }
        Vec::from_iter(self.drafts.keys().copied()).into_iter().for_each(|id| self.remove(id));
        (self.phase, self.troubles) =
            (StorePhase::Closing { is_forced, lost: self.lost().count() }, Vec::new());
        self.set_frozen(true);
    }

    fn set_frozen(&mut self, is_frozen: bool) {
        for id in Vec::from_iter(self.entries.keys().copied()) {
            self.repair_with(id, |config, _| {
                (config.is_frozen, config.is_settled, config.learners) =
                    (is_frozen, false, Vec::new())
            });
        }
    }

    pub(crate) fn used_bytes(&self) -> usize {
        self.nodes.values().map(|record| record.used).sum()
    }

    pub(super) fn give_up_closing(&mut self) {
        self.reopen("some of its nodes or disks did not answer in time".to_owned());
    }

    fn reopen(&mut self, reason: String) {
        if self.phase.is_going_down() {
            (self.phase, self.troubles) =
                (StorePhase::Serving, vec![format!("{NOT_SAVED}{reason}")]);
            self.set_frozen(false);
        }
    }

    /// Why the store is still up, if it has tried to go down.
    pub fn save_failure(&self) -> Option<&str> {
        self.troubles.first()?.strip_prefix(NOT_SAVED)
    }

    pub(super) fn on_saved(
        &mut self,
        provider: ProviderId,
        saved: SaveId,
        result: Result<(), String>,
    ) {
        if let StorePhase::Saving { save, awaited, done, .. } = &mut self.phase
            && *save == saved
            && awaited.remove(&provider)
        {
            done.extend(result.is_ok().then_some(provider));
            if let Err(reason) = result {
                let reason = format!("node {}: {reason}", provider.place);
                if self.may_spare_a_disk() {
                    self.troubles.push(format!("{reason}. The other disks have everything"));
                } else {
                    self.reopen(reason);
                }
            }
        }
    }

    /// Whether the disks that have not failed take a copy of everything.
    fn may_spare_a_disk(&self) -> bool {
        let StorePhase::Saving { awaited, done, lost, given_up, .. } = &self.phase else {
            return false;
        };
        let writers = awaited | done;
        let is_covered = |(id, entry): (&GroupId, &GroupRecord)| {
            lost.contains(id) || entry.config.members.iter().any(|member| writers.contains(member))
        };
        given_up.is_empty() && !writers.is_empty() && self.entries.iter().all(is_covered)
    }

    /// Describes the save that the nodes in `done` have written.
    fn saved(&self, done: &BTreeSet<ProviderId>) -> Option<CompletedSave> {
        let (descriptor, _) = self.node_save_plan(*done.first()?)?;
        let warnings =
            [self.troubles.clone(), self.describe_unsaved(&descriptor, |_| false)].concat();
        let writers = done.iter().map(|node| node.place).collect();
        Some(CompletedSave { summary: descriptor.summary(), writers, warnings })
    }

    pub(super) fn advance_phase(&mut self) {
        let mut given_up = BTreeSet::new();
        if let StorePhase::Closing { is_forced, lost } = self.phase {
            let stuck = Vec::from_iter(self.out_of_reach());
            match stuck.first().and_then(|&id| self.trouble(id)) {
                _ if is_forced => given_up.extend(stuck),
                Some(trouble) => self.reopen(trouble.message),
                None if self.lost().count() > lost => {
                    self.reopen("a node has just failed with the last copy of something".to_owned())
                }
                None => {}
            }
        }
        let mut kept =
            self.entries.iter().filter(|(id, entry)| !entry.is_lost() && !given_up.contains(id));
        match &self.phase {
            StorePhase::Starting { lacks_listing, lost }
                if self.nodes.values().all(NodeRecord::is_serving) =>
            {
                self.finish_starting(*lacks_listing, &lost.clone())
            }
            StorePhase::Closing { .. } if kept.all(|(_, entry)| entry.config.is_settled) => {
                self.save.number += 1;
                self.phase = StorePhase::Saving {
                    save: self.save,
                    lost: self.lost().collect(),
                    awaited: self.providers_in_service(),
                    done: BTreeSet::new(),
                    given_up,
                };
            }
            StorePhase::Saving { awaited, done, .. }
                if awaited.iter().all(|&provider| self.is_gone(provider)) =>
            {
                // A node that failed may have had the only copy of something that the listing promises.
                match self.saved(done).filter(|_| awaited.is_empty()) {
                    Some(saved) => self.phase = StorePhase::Closed(saved),
                    None => self.reopen("a node failed meanwhile. Try again".to_owned()),
                }
            }
            _ => {}
        }
    }
}
