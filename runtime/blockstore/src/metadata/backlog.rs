//! Paces repair, so that a call never waits behind the repair of other groups.
//!
//! A node's death can leave tens of thousands of groups to repair. Starting them all at once would
//! fill every queue between the agents and the nodes. So they wait in a backlog, only a few are under
//! way at a time, and one that a client needs is repaired out of turn.

use std::collections::BTreeSet;

use pagemesh_blockstore_client::GroupId;
use serde::{Deserialize, Serialize};

use super::{GroupRecord, StoreMetadata, StorePhase};

/// A call waits for about this many repairs on its node. Fewer would leave the nodes idle while the
/// agents agree on the next.
pub(super) const REPAIRS_PER_NODE: usize = 8;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Backlog {
    pub waiting: BTreeSet<GroupId>,
    under_way: BTreeSet<GroupId>,
    /// The groups that lack copies for want of room.
    short: BTreeSet<GroupId>,
    /// How many repairs have had their turn, so that the leader can tell when none ends.
    pub started: u64,
}

impl Backlog {
    pub(super) fn forget(&mut self, id: GroupId) {
        for set in [&mut self.waiting, &mut self.under_way, &mut self.short] {
            set.remove(&id);
        }
    }

    pub(super) fn on_room_freed(&mut self) {
        self.waiting.extend(std::mem::take(&mut self.short));
    }
}

impl StoreMetadata {
    /// Records where a group stands, just after `repair` has done all that it can for it.
    pub(super) fn track_repair(&mut self, id: GroupId) {
        self.backlog.forget(id);
        let entry = &self.entries[&id];
        if entry.is_lost() {
            return;
        }
        if !entry.is_steady() && self.is_in_reach(entry) {
            self.backlog.under_way.insert(id);
        }
        if entry.is_short() {
            self.backlog.short.insert(id);
        }
    }

    /// Finds the groups that a change of the nodes has affected.
    pub(super) fn schedule_repairs(&mut self) {
        let is_affected = |entry: &GroupRecord| {
            !entry.is_lost()
                && (entry.is_short()
                    || !entry.is_steady()
                    || entry.config.holders().any(|holder| self.is_gone(holder)))
        };
        let affected = self.entries.iter().filter(|(_, entry)| is_affected(entry));
        // These cannot wait: a loss must show at once, and classes pass results to each other with
        // no client to ask for their repair.
        let (urgent, rest): (Vec<_>, Vec<_>) = affected.map(|(&id, _)| id).partition(|id| {
            let entry = &self.entries[id];
            self.phase != StorePhase::Serving
                || entry.spec.class.is_some()
                || self.backlog.under_way.contains(id)
                || self.is_beyond_repair(entry)
        });
        self.backlog.waiting.extend(rest);
        urgent.into_iter().for_each(|id| self.repair(id));
    }

    /// Repairs a group out of turn, if it is in the backlog.
    pub(super) fn expedite(&mut self, id: GroupId) {
        if self.backlog.waiting.contains(&id) {
            self.repair(id);
        }
    }

    pub(super) fn start_repairs(&mut self) {
        while self.backlog.under_way.len() < self.repairs_per_node * self.nodes.len()
            && self.start_next_repair()
        {}
    }

    /// Lets the backlog move on past the repairs under way, which are stuck or slow.
    pub(super) fn pass_stuck_repairs(&mut self) {
        self.backlog.under_way.clear();
        self.start_next_repair();
    }

    /// Starts the repair of the first waiting group. Returns false if none waits.
    fn start_next_repair(&mut self) -> bool {
        let Some(id) = self.backlog.waiting.pop_first() else { return false };
        self.backlog.started += 1;
        self.repair(id);
        true
    }
}
