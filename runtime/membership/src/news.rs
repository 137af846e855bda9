//! What the user is told as the job goes.

use std::borrow::Borrow;
use std::collections::BTreeSet;

use pagemesh_checkpoint::{Change, Plan};

use crate::record::Pause;
use crate::{Problem, Record, Seat, Step, Verdict};

impl Record {
    /// The names of the hosts at these places.
    pub fn hosts(&self, places: impl IntoIterator<Item = impl Borrow<usize>>) -> String {
        let names: BTreeSet<_> =
            places.into_iter().map(|place| self.members[*place.borrow()].host.as_str()).collect();
        Vec::from_iter(names).join(", ")
    }

    pub(crate) fn news_since(&self, old: &Self) -> Vec<String> {
        let mut news = Vec::new();
        if self.pause == Some(Pause::Suspend) && old.pause != self.pause {
            news.push(
                "SIGTERM: stopping at the next safe point, with a permanent checkpoint".to_owned(),
            );
        }
        if self.step == Step::Clearing
            && matches!(old.step, Step::Listening(_) | Step::Restoring { .. })
        {
            let reason =
                old.recovery.as_ref().and_then(|recovery| recovery.cause.as_ref()?.reason());
            news.extend(reason.map(|reason| format!("{reason}, and recovery was cut short")));
        }
        if let Some(last) =
            self.rollback_log.last().filter(|&last| Some(last) != old.rollback_log.last())
        {
            news.push(format!("{}, in {:.2} s", last.description, last.recovery_seconds));
        }
        if self.has_struck_out() && !old.has_struck_out() && self.rollbacks > 0 {
            news.push(
                "the job keeps failing without reaching a new checkpoint; giving up (see --retries)".to_owned(),
            );
        }
        news
    }
}

pub(crate) fn describe_recovery(cause: Option<&Verdict>, plan: &Plan, seats: &[Seat]) -> String {
    let failure = match cause {
        // Which link broke first says little.
        Some(Verdict::Problem(Problem::LinkLost { peer, .. })) => {
            format!("the connection to node {peer} broke; ")
        }
        _ => cause.and_then(Verdict::reason).map_or(String::new(), |reason| reason + "; "),
    };
    let target = match plan.checkpoint() {
        Some((level, mut manifest)) => format!("{level} checkpoint {}", manifest.counts.of(level)),
        None => "the start".to_owned(),
    };
    match plan.reconfiguration.as_ref().map(|reconfiguration| reconfiguration.change) {
        Some(Change::Restarted(_)) => format!("{failure}restarted it and went back to {target}"),
        Some(Change::Lost(node)) if seats[node.0].is_awaited => {
            format!("{failure}went back to {target} without node {node}")
        }
        Some(Change::Lost(node)) => {
            format!("{failure}gave up node {node}, whose disk is lost, and went back to {target}")
        }
        Some(Change::Returned(node)) => format!("{failure}node {node} rejoined at {target}"),
        None => format!("{failure}went back to {target}"),
    }
}
