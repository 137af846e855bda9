//! The leader's work, which is Paxos's second phase: ordering updates, and bringing every other
//! copy up to its own.

use std::collections::BTreeMap;
use std::time::Duration;

use pagemesh_blockstore_client::{Answer, Attachment, Priority, ProviderId};

use super::log::{LogEntry, Update};
use super::{
    CommitProgress, FIRST_RETRY, LossProbe, Replica, ReplicaContext, ReplicaMessage, ReplicaReport,
    ReplicaRole, Retry, Version,
};

/// No more updates go to a follower that has this much unacknowledged.
const WINDOW_BYTES: usize = 4 << 20;
/// How much of a time without a leader, or without a quorum, counts against clients' leases.
const MAX_STALL: Duration = Duration::from_millis(500);
const REPORT_AGAIN: Duration = Duration::from_millis(300);

#[derive(Clone, Default, Hash)]
struct FollowerProgress {
    /// The version of the follower's copy. `None` until it has promised.
    has: Option<Version>,
    sent: Version,
    is_installing: bool,
    /// How often a probe has shown that messages to the follower were lost.
    attempt: u64,
    /// The progress that the follower is known to have heard of.
    informed: CommitProgress,
    probed: CommitProgress,
    retry: Option<Retry>,
}

#[derive(Clone, Hash)]
pub(super) struct Leadership {
    followers: BTreeMap<ProviderId, FollowerProgress>,
    /// How many reports were last sent to the metadata, and when they are due again.
    reported: Option<(usize, Duration)>,
}

impl Leadership {
    pub fn on_state(
        &mut self,
        from: ProviderId,
        version: Version,
        probe: Option<LossProbe>,
        now: Duration,
    ) {
        let Some(follower) = self.followers.get_mut(&from) else { return };
        let probe = probe.filter(|probe| probe.attempt == follower.attempt);
        let is_lost = probe.is_some_and(|probe| probe.sent > version);
        if follower.has < Some(version) {
            follower.retry = Some(Retry::after(FIRST_RETRY, now));
        }
        if follower.has.is_none() || is_lost || version >= follower.sent {
            (follower.sent, follower.is_installing) =
                (version.max(follower.has.unwrap_or(version)), false);
            follower.attempt += u64::from(is_lost);
        }
        follower.has = follower.has.max(Some(version));
        if probe.is_some() && !is_lost {
            follower.informed = follower.probed;
        }
    }

    pub fn deadline(&self) -> Option<Duration> {
        let retries = self.followers.values().filter_map(|follower| Some(follower.retry?.at));
        retries.chain(self.reported.map(|(_, again)| again)).min()
    }
}

impl Replica {
    pub(super) fn take_the_lead(
        &mut self,
        promises: &BTreeMap<ProviderId, Version>,
        now: Duration,
    ) {
        let follower = |member| {
            let has = promises.get(&member).copied();
            let sent = has.unwrap_or_default();
            (member, FollowerProgress { has, sent, ..FollowerProgress::default() })
        };
        let followers =
            self.config.followers().filter(|&member| member != self.own).map(follower).collect();
        self.role = ReplicaRole::Leader(Leadership { followers, reported: None });
        (self.updated_at, self.progressed_at) =
            (self.updated_at.max(now.saturating_sub(MAX_STALL)), now);
        // Start with an empty update. A quorum that has it has all earlier ones too, under a ballot
        // that outranks other copies.
        self.order(None, Attachment::new(), now);
    }

    /// The node's time from which the group's clock stands still. It stops because clients can
    /// neither learn of their leases nor renew them while updates are not committed.
    pub(super) fn stall(&self) -> Duration {
        if self.committed == self.log.version {
            Duration::MAX
        } else {
            self.progressed_at + MAX_STALL
        }
    }

    pub(super) fn order(
        &mut self,
        update: Option<Update>,
        attachment: Attachment,
        now: Duration,
    ) -> Answer {
        let time = self.log.time + now.min(self.stall()).saturating_sub(self.updated_at);
        if self.committed == self.log.version {
            self.progressed_at = now;
        }
        self.updated_at = now;
        self.log.apply(LogEntry { ballot: self.promised, time, update, attachment })
    }

    pub(super) fn lead(&mut self, context: &mut ReplicaContext) {
        let ReplicaRole::Leader(leadership) = &mut self.role else { return };
        let mut followers = std::mem::take(&mut leadership.followers);
        let progress = self.measure(&followers);
        if progress.committed > self.committed {
            self.updated_at =
                if context.now > self.stall() { context.now } else { self.updated_at };
            (self.committed, self.progressed_at) = (progress.committed, context.now);
        }
        self.log.forget_through(progress.replicated);
        for (&member, follower) in &mut followers {
            self.replicate_to(member, follower, progress, context);
        }
        let reports = self.reports(&followers);
        let ReplicaRole::Leader(leadership) = &mut self.role else { return };
        leadership.followers = followers;
        leadership
            .reported
            .take_if(|&mut (count, again)| count != reports.len() || again <= context.now);
        if leadership.reported.is_none() && !reports.is_empty() {
            leadership.reported = Some((reports.len(), context.now + REPORT_AGAIN));
            let tagged = reports.into_iter().map(|report| (self.id, self.config.epoch, report));
            context.outbox.reports.extend(tagged);
        }
    }

    /// A member's version, if its last update is of this leader's ballot.
    fn in_step(
        &self,
        followers: &BTreeMap<ProviderId, FollowerProgress>,
        member: &ProviderId,
    ) -> Option<Version> {
        let version = followers.get(member).map_or(Some(self.log.version), |follower| follower.has);
        version.filter(|version| version.ballot == self.promised)
    }

    fn measure(&self, followers: &BTreeMap<ProviderId, FollowerProgress>) -> CommitProgress {
        let mut versions: Vec<_> =
            self.config.members.iter().map(|member| self.in_step(followers, member)).collect();
        versions.sort();
        let committed = versions[versions.len() - self.config.write_quorum(self.protocol)];
        let needed = followers.values().map(|follower| match follower.has {
            Some(_) if follower.is_installing => follower.sent.updates,
            has => has.map_or(0, |version| version.updates),
        });
        CommitProgress {
            committed: committed.unwrap_or(self.committed),
            replicated: needed.fold(self.log.version.updates, u64::min),
        }
    }

    fn reports(&self, followers: &BTreeMap<ProviderId, FollowerProgress>) -> Vec<ReplicaReport> {
        let is_in_step = |member: &ProviderId| self.in_step(followers, member).is_some();
        let is_settled = !self.config.is_settled && self.config.members.iter().all(is_in_step);
        let has_learned =
            !self.config.learners.is_empty() && self.config.learners.iter().all(is_in_step);
        let settled = is_settled.then_some(ReplicaReport::Settled);
        settled.into_iter().chain(has_learned.then_some(ReplicaReport::Learned)).collect()
    }

    fn replicate_to(
        &self,
        member: ProviderId,
        follower: &mut FollowerProgress,
        progress: CommitProgress,
        context: &mut ReplicaContext,
    ) {
        let (now, version) = (context.now, self.log.version);
        while let Some(has) =
            follower.has.filter(|_| follower.sent < version && !follower.is_installing)
        {
            let unacknowledged = || self.log.weight_between(has, follower.sent);
            if has != follower.sent && unacknowledged().is_none_or(|bytes| bytes >= WINDOW_BYTES) {
                break;
            }
            match self.send_updates(member, follower.sent, progress, context) {
                Some(reached) => follower.sent = reached,
                None => {
                    self.send_state(member, context);
                    (follower.sent, follower.is_installing) = (version, true);
                }
            }
        }
        if follower.has == Some(version) && follower.informed == progress {
            follower.retry = None;
        } else if follower.retry.get_or_insert(Retry::after(FIRST_RETRY, now)).is_due(now) {
            let probe = LossProbe { attempt: follower.attempt, sent: follower.sent };
            let priority =
                if follower.is_installing { Priority::Background } else { Priority::Foreground };
            follower.probed = progress;
            let message = ReplicaMessage::Probe { ballot: self.promised, probe, progress };
            context.outbox.tell_member(member, priority, self.id, message, Attachment::new());
        }
    }
}
