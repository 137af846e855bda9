//! Coming up from a save, and going down to one.

use std::collections::BTreeSet;
use std::time::Duration;

use pagemesh_client::{GroupId, PATIENCE, ProviderId};
use serde::{Deserialize, Serialize};

use super::{Catalogue, Entry, Seat};
use crate::group::Config;
use crate::save::{Listed, Listing, SaveId};

const MAX_TROUBLES: usize = 16;
const NOT_SAVED: &str = "the store was not saved, and stays up: ";
const SLOWEST_BYTES_PER_SECOND: usize = 5 << 20;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    /// The nodes load their saves. `lost` has the groups that were lost before those were made.
    Starting {
        lacks_listing: bool,
        lost: BTreeSet<GroupId>,
    },
    #[default]
    Serving,
    /// The groups are frozen, and their copies become equal. `lost` counts those that were lost
    /// before. When it is forced, what cannot be saved is given up.
    Closing {
        is_forced: bool,
        lost: usize,
    },
    Saving {
        save: SaveId,
        is_forced: bool,
        awaited: BTreeSet<ProviderId>,
        done: BTreeSet<ProviderId>,
        /// Saved as lost. They are whole again if the store stays up and their nodes come back.
        given_up: BTreeSet<GroupId>,
    },
    Closed(Saved),
    /// The store cannot come up, and has changed nothing.
    Failed(String),
}

/// A save that counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Saved {
    pub id: SaveId,
    /// Earlier saves may then have the last copy of something.
    pub has_given_up: bool,
}

impl Phase {
    pub fn is_going_down(&self) -> bool {
        matches!(self, Self::Closing { .. } | Self::Saving { .. })
    }
}

/// After this long, going down counts as stuck.
pub fn time_to_save(bytes: usize) -> Duration {
    PATIENCE + Duration::from_secs((bytes / SLOWEST_BYTES_PER_SECOND) as u64)
}

/// What a node has found in the saves that it was given.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Restored {
    pub listing: Option<Listing>,
    pub held: Vec<GroupId>,
    pub troubles: Vec<String>,
}

impl Catalogue {
    pub(super) fn take_in_save(&mut self, provider: ProviderId, restored: Restored) {
        let Phase::Starting { lacks_listing, lost } = &mut self.phase else { return };
        self.troubles.extend(restored.troubles);
        self.troubles.truncate(MAX_TROUBLES);
        if let Some(listing) = restored.listing.filter(|_| std::mem::take(lacks_listing)) {
            lost.extend(listing.iter().filter(|listed| listed.is_lost).map(|listed| listed.id));
            listing.into_iter().for_each(|listed| self.insert(listed.id, listed.spec));
        }
        let held = BTreeSet::from_iter(restored.held);
        for id in Vec::from_iter(self.entries.keys().copied()) {
            let Entry { spec, config, .. } = &self.entries[&id];
            let mut members = config.members.clone();
            members.retain(|member| member.place != provider.place);
            members.extend(
                Some(provider).filter(|_| held.contains(&id) && members.len() < spec.copies),
            );
            if members != config.members {
                self.set_config(id, Config { epoch: self.commands, members, ..Config::default() });
            }
        }
    }

    fn finish_starting(&mut self, lacks_listing: bool, lost: &BTreeSet<GroupId>) {
        let missing =
            self.entries.iter().filter(|(id, entry)| entry.is_lost() && !lost.contains(id));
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
            Some(loss) if !self.settings.accepts_loss => Phase::Failed(format!(
                "{loss}. Put back the node folders or hosts that it had when it went down, or come up without that with --accept-loss"
            )),
            loss => {
                self.troubles.extend(loss);
                Phase::Serving
            }
        };
        let lost = lost
            .iter()
            .map(|&id| format!("{} was lost before the store went down", self.title(id)));
        self.troubles.extend(BTreeSet::from_iter(lost).into_iter().take(MAX_TROUBLES));
        self.news.is_all_changed = true;
        self.repair_where(|_| true);
    }

    fn out_of_reach(&self) -> impl Iterator<Item = GroupId> {
        self.entries
            .iter()
            .filter(|(_, entry)| !entry.is_lost() && !self.is_in_reach(entry))
            .map(|(&id, _)| id)
    }

    fn count_lost(&self) -> usize {
        self.entries.values().filter(|entry| entry.is_lost()).count()
    }

    pub(super) fn close(&mut self, is_forced: bool) {
        if let Phase::Closing { is_forced: was_forced, .. }
        | Phase::Saving { is_forced: was_forced, .. } = &mut self.phase
        {
            *was_forced |= is_forced;
        }
        if self.phase != Phase::Serving {
            return;
        }
        Vec::from_iter(self.drafts.keys().copied()).into_iter().for_each(|id| self.remove(id));
        (self.phase, self.troubles) =
            (Phase::Closing { is_forced, lost: self.count_lost() }, Vec::new());
        self.set_frozen(true);
    }

    fn set_frozen(&mut self, is_frozen: bool) {
        for id in Vec::from_iter(self.entries.keys().copied()) {
            self.repair(id, |config, _| {
                (config.is_frozen, config.is_settled, config.learners) =
                    (is_frozen, false, Vec::new())
            });
        }
    }

    pub(crate) fn time_to_save(&self) -> Duration {
        time_to_save(self.seats.values().map(|seat| seat.used).sum())
    }

    pub(super) fn give_up_closing(&mut self) {
        self.reopen("some of its nodes or disks did not answer in time".to_owned());
    }

    fn reopen(&mut self, reason: String) {
        if self.phase.is_going_down() {
            (self.phase, self.troubles) = (Phase::Serving, vec![format!("{NOT_SAVED}{reason}")]);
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
        if let Phase::Saving { save, awaited, done, .. } = &mut self.phase
            && *save == saved
            && awaited.remove(&provider)
        {
            done.extend(result.is_ok().then_some(provider));
            if let Err(reason) = result
                && !self.may_spare_a_disk()
            {
                self.reopen(format!("node {}: {reason}", provider.place));
            }
        }
    }

    /// A forced save may get no second chance, so it goes on if the other disks take everything.
    fn may_spare_a_disk(&self) -> bool {
        let Phase::Saving { is_forced: true, awaited, done, given_up, .. } = &self.phase else {
            return false;
        };
        let writers = awaited | done;
        let is_covered = |entry: &Entry| {
            entry.is_lost() || entry.config.members.iter().any(|member| writers.contains(member))
        };
        given_up.is_empty() && !writers.is_empty() && self.entries.values().all(is_covered)
    }

    /// The first of what the save that is being written leaves out.
    pub fn given_up(&self) -> Vec<String> {
        let Phase::Saving { given_up, .. } = &self.phase else { return Vec::new() };
        given_up.iter().take(MAX_TROUBLES).map(|&id| self.title(id)).collect()
    }

    pub(crate) fn listing(&self) -> Listing {
        let listed = |(&id, entry): (&GroupId, &Entry)| Listed {
            id,
            spec: entry.spec.clone(),
            is_lost: entry.is_lost()
                || matches!(&self.phase, Phase::Saving { given_up, .. } if given_up.contains(&id)),
        };
        self.entries.iter().map(listed).collect()
    }

    pub(super) fn advance_phase(&mut self) {
        let mut given_up = BTreeSet::new();
        if let Phase::Closing { is_forced, lost } = self.phase {
            let stuck = Vec::from_iter(self.out_of_reach());
            match stuck.first().and_then(|&id| self.trouble(id)) {
                _ if is_forced => given_up.extend(stuck),
                Some(trouble) => self.reopen(trouble.message),
                None if self.count_lost() > lost => {
                    self.reopen("a node has just failed with the last copy of something".to_owned())
                }
                None => {}
            }
        }
        let mut kept =
            self.entries.iter().filter(|(id, entry)| !entry.is_lost() && !given_up.contains(id));
        match &self.phase {
            Phase::Starting { lacks_listing, lost }
                if self.seats.values().all(Seat::is_serving) =>
            {
                self.finish_starting(*lacks_listing, &lost.clone())
            }
            &Phase::Closing { is_forced, .. } if kept.all(|(_, entry)| entry.config.is_settled) => {
                self.save.number += 1;
                let awaited = self
                    .seats
                    .values()
                    .map(|seat| seat.provider)
                    .filter(|&provider| !self.is_gone(provider));
                self.phase = Phase::Saving {
                    save: self.save,
                    is_forced,
                    awaited: awaited.collect(),
                    done: BTreeSet::new(),
                    given_up,
                };
            }
            Phase::Saving { save, awaited, done, given_up, .. }
                if awaited.iter().all(|&provider| self.is_gone(provider)) =>
            {
                // A node that failed may have had the only copy of something that the listing promises.
                if awaited.is_empty() && !done.is_empty() {
                    self.phase =
                        Phase::Closed(Saved { id: *save, has_given_up: !given_up.is_empty() });
                } else {
                    self.reopen("a node failed meanwhile. Try again".to_owned());
                }
            }
            _ => {}
        }
    }
}
