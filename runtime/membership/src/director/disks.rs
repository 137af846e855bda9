//! What becomes of a node whose disk damages data, is full, cannot be used, or hangs.
//!
//! A node whose disk has damaged something, or that has run out of memory or descriptors, is
//! restarted. If that happens again, or if the disk cannot be used, the job goes on without the node
//! until the user asks for it to rejoin.

use std::time::Duration;

use pagemesh_pfs::NodeId;

use super::Director;
use crate::{ResourceFailure, Verdict};

impl Director<'_> {
    /// Restarts or gives up a node whose disk has failed. Call it once for each process that has
    /// stopped for that reason, and any number of times for a hung disk.
    pub(super) fn on_resource_failure(&mut self, node: NodeId, failure: &ResourceFailure) {
        let is_alone = self.record.layout.live_count() == 1;
        let assignment = &mut self.record.assignments[node.0];
        let is_repeated = std::mem::replace(&mut assignment.has_had_resource_failure, true);
        if assignment.disk_failure.is_none() && (failure.is_unusable || is_repeated && !is_alone) {
            assignment.disk_failure = Some(failure.clone());
            self.record.disk_probes += 1;
        }
    }

    /// Ends the job if the disks at all of these places hang, since they have been waited for
    /// already. Returns whether it has.
    pub(super) fn end_if_disks_hang(&mut self, places: &[usize]) -> bool {
        let failure_at = |&place: &usize| self.report_at(place)?.hung_disk.clone();
        let failures: Option<Vec<_>> = places.iter().map(failure_at).collect();
        let Some(failure) = failures.and_then(|mut failures| failures.pop()) else { return false };
        self.conclude(Verdict::Resource(failure), Duration::ZERO);
        true
    }

    /// Call it while the job stops. The nodes may share the disk that hangs, and tidying the store
    /// would then wait out the time-out on one host after another. Probes wait on all at once.
    pub(super) fn probe_all_if_a_disk_hangs(&mut self) {
        let has_hung_disk = self.view.all_reports().any(|report| report.hung_disk.is_some());
        if has_hung_disk && !std::mem::replace(&mut self.record.has_probed_to_stop, true) {
            self.record.disk_probes += 1;
        }
    }

    /// Whether the node's disk took a write at the latest probe. `None` until its agent has said.
    pub(super) fn has_passed_probe(&self, node: NodeId) -> Option<bool> {
        let report = self.report_of(node)?;
        (report.disk_probes == self.record.disk_probes).then_some(!report.has_failed_probe)
    }

    /// Whether the other nodes are known to be able to take over from those whose disks have
    /// failed. Ends the job if they are not: when all nodes share a disk that is full, giving one
    /// node up would cost the files their second copy, and gain nothing.
    pub(super) fn can_cover_failed_disks(&mut self) -> bool {
        let failure_of = |node: NodeId| self.record.assignments[node.0].disk_failure.clone();
        let Some(failure) = self.record.layout.live().find_map(failure_of) else { return true };
        let others = self.record.layout.live().filter(|&node| {
            failure_of(node).is_none() && self.is_present(self.record.place_of(node))
        });
        let probes: Option<Vec<_>> = others.map(|node| self.has_passed_probe(node)).collect();
        let Some(probes) = probes else { return false };
        // A folder that is given up may keep an old state of the store. Were those the majority,
        // they could later pass for the whole store.
        let failed = self.record.layout.live().filter_map(failure_of).count();
        let can_cover = probes.len() >= failed && !probes.contains(&false);
        if !can_cover {
            self.conclude(Verdict::Resource(failure), Duration::ZERO);
        }
        can_cover
    }
}
