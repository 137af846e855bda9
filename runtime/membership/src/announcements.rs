//! What the user is told as the job goes.

use std::borrow::Borrow;
use std::collections::BTreeSet;

use pagemesh_checkpoint::{EpochPlan, NodeChange};

use crate::record::{Fallback, Pause, Recovery};
use crate::{Assignment, JobStage, NodeError, Record, Verdict};

impl Record {
    /// The names of the hosts at these places.
    pub fn hosts(&self, places: impl IntoIterator<Item = impl Borrow<usize>>) -> String {
        let names: BTreeSet<_> =
            places.into_iter().map(|place| self.members[*place.borrow()].host.as_str()).collect();
        Vec::from_iter(names).join(", ")
    }

    pub(crate) fn announcements_since(&self, old: &Self) -> Vec<String> {
        let mut announcements = Vec::new();
        if self.pause == Some(Pause::Suspend) && old.pause != self.pause {
            announcements.push(
                "SIGTERM: stopping at the next safe point, with a permanent checkpoint".to_owned(),
            );
        }
        if self.stage == JobStage::OpeningStore
            && matches!(old.stage, JobStage::Listening(_) | JobStage::Restoring { .. })
        {
            let reason =
                old.recovery.as_ref().and_then(|recovery| describe(recovery.causes.last()?));
            announcements
                .extend(reason.map(|reason| format!("{reason}, and recovery was cut short")));
        }
        if let Some(last) =
            self.rollback_log.last().filter(|&last| Some(last) != old.rollback_log.last())
        {
            announcements.push(format!("{}, in {:.2} s", last.description, last.recovery_seconds));
        }
        if self.has_used_up_retries() && !old.has_used_up_retries() && self.rollbacks > 0 {
            announcements.push(
                "the job keeps failing without reaching a new checkpoint; giving up (see --retries)".to_owned(),
            );
        }
        announcements
    }
}

/// Describes a failure that the job has survived. The text names no remedy, since none is needed.
fn describe(cause: &Verdict) -> Option<String> {
    match cause {
        // Which link broke first says little.
        Verdict::Error(NodeError::LinkLost { peer, .. }) => {
            Some(format!("the connection to node {peer} broke"))
        }
        Verdict::Resource(failure) => Some(failure.cause.clone()),
        _ => cause.reason(),
    }
}

fn explain(fallback: Fallback) -> &'static str {
    match fallback {
        Fallback::SeveralAtOnce => {
            "several nodes failed at once, and may have had both copies of a page"
        }
        Fallback::NoOtherNode => "the job's only node had its only copy",
        Fallback::DuringRecovery => {
            "a failure came during recovery, when some of its pages had only one copy"
        }
    }
}

pub(crate) fn describe_recovery(
    recovery: &Recovery,
    plan: &EpochPlan,
    assignments: &[Assignment],
) -> String {
    let mut parts: Vec<_> = recovery.causes.iter().filter_map(describe).collect();
    let (target, counts) = match plan.checkpoint() {
        Some((level, mut manifest)) => {
            (format!("{level} checkpoint {}", manifest.counts.of(level)), manifest.counts)
        }
        None => ("the start".to_owned(), Default::default()),
    };
    let newest = recovery.newest.memory;
    if let Some(fallback) = recovery.fallback.filter(|_| newest > counts.memory) {
        parts.push(format!("passed over memory checkpoint {newest}, since {}", explain(fallback)));
    }
    let lost = plan.layout().lost.iter().map(|node| format!("node {node}"));
    let lost = Vec::from_iter(lost).join(", ");
    parts.push(match plan.reconfiguration.as_ref().map(|reconfiguration| reconfiguration.change) {
        Some(NodeChange::Restarted(_)) => format!("restarted it and went back to {target}"),
        Some(NodeChange::Lost(node)) if assignments[node.0].is_rejoining => {
            format!("went back to {target} without node {node}")
        }
        Some(NodeChange::Lost(node)) if assignments[node.0].disk_failure.is_some() => {
            format!("gave up node {node} until `pagemesh rejoin`, and went back to {target}")
        }
        Some(NodeChange::Lost(node)) => {
            format!("gave up node {node}, whose disk is lost, and went back to {target}")
        }
        Some(NodeChange::Returned(node)) => format!("node {node} rejoined at {target}"),
        None if recovery.fallback.is_some() && !lost.is_empty() => {
            format!("went back to {target} without {lost}")
        }
        None => format!("went back to {target}"),
    });
    parts.join("; ")
}
